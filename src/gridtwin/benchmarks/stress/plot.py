"""A stress run as a picture: every rate tried, and the course of one step."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from gridtwin.benchmarks.stress.step import INPUTS
from gridtwin.benchmarks.stress.usage import UsageSample
from gridtwin.benchmarks.stress.verdict import StressStep


def plot(
    path: Path,
    title: str,
    steps: Sequence[StressStep],
    limit_ms: float,
    shown: StressStep,
    samples: Sequence[UsageSample],
) -> None:
    """`samples` are those of the step `shown`."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    latency, cpu, backlog, memory = figure.subplots(2, 2).flat
    steps = sorted(steps, key=lambda step: step.rate_hz)
    _plot_latency(latency, steps, limit_ms)
    _plot_cpu(cpu, steps)
    for service in INPUTS:
        if not (answered := [sample for sample in samples if service in sample.backlog_s]):
            continue
        backlog.plot(
            [sample.time_s for sample in answered],
            [sample.backlog_s[service] for sample in answered],
            color=f"C{_row(shown, service)}",
            label=service,
        )
    for name in shown.processes:
        alive = [sample for sample in samples if name in sample.memory_mb]
        memory.plot([s.time_s for s in alive], [s.memory_mb[name] for s in alive], label=name)
    at = f"at {shown.rate_hz:,} a second"
    backlog.set(title=f"Backlog {at}", ylabel="Seconds not committed", xlabel="Seconds")
    memory.set(title=f"Memory {at}", ylabel="MB", xlabel="Seconds")
    for axes in (backlog, memory):
        axes.set_ylim(bottom=0)
    for axes in (latency, cpu, backlog, memory):
        axes.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def _plot_latency(axes: Axes, steps: Sequence[StressStep], limit_ms: float) -> None:
    rates = [_label(step) for step in steps]
    axes.plot(rates, [step.latency_ms["p99"] for step in steps], "o-", label="p99")
    axes.plot(rates, [s.after_wait_ms["p99"] for s in steps], "s-", label="p99, less any wait")
    axes.plot(rates, [step.latency_ms["p50"] for step in steps], "^-", label="p50")
    axes.axhline(limit_ms, color="grey", linestyle="--", label="Limit of p99")
    axes.set(title="Last frame due to estimate published", ylabel="ms", yscale="log")
    axes.set_xlabel("Snapshots a second")
    axes.set_ylim(bottom=1)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_minor_locator(NullLocator())


def _plot_cpu(axes: Axes, steps: Sequence[StressStep]) -> None:
    below = [0.0] * len(steps)
    for name in steps[0].processes:
        cores = [step.processes[name].cores if name in step.processes else 0 for step in steps]
        axes.bar([_label(step) for step in steps], cores, 0.6, bottom=below, label=name)
        below = [under + own for under, own in zip(below, cores, strict=True)]
    axes.set(title="CPU", ylabel="Cores", xlabel="Snapshots a second")


def _label(step: StressStep) -> str:
    return f"{step.rate_hz:,}" + ("" if step.held else "\nnot held")


def _row(step: StressStep, service: str) -> int:
    return next((row for row, name in enumerate(step.processes) if name.startswith(service)), 0)
