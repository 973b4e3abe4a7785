import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json
from gridtwin.cli._tables import print_table
from gridtwin.errors import InputError

if TYPE_CHECKING:
    from gridtwin.api.stress import Stress

STEPS = {
    "Rate": ("rate_hz", ",d"),
    "Held": ("verdict", ""),
    "p50 ms": ("p50", ",.1f"),
    "p99 ms": ("p99", ",.1f"),
    "Waited": ("waited", ".1%"),
    "p99 of the others": ("others", ",.1f"),
    "Late frames": ("late", ".2%"),
    "Lost": ("lost", ",d"),
    "CPU busy": ("machine_busy", ".0%"),
}
STAGES = {"Stage": ("stage", ""), "p50 ms": ("p50", ",.1f"), "p99 ms": ("p99", ",.1f")}
PROCESSES = {
    "Process": ("name", ""),
    "Cores": ("cores", ".2f"),
    "Peak MB": ("peak_mb", ",.0f"),
    "Growth MB": ("growth_mb", "+,.1f"),
}
STAGE_NAMES = {
    "wait": "Wait for missing PMUs",
    "deliver": "Due to aligned",
    "send": "  of which due to in Kafka",
    "estimate": "Estimate and check",
    "publish": "Publish",
    "store": "Store, after the estimate",
}


def command(
    context: typer.Context,
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    estimator: flags.EstimatorsFlag = None,
    start: Annotated[
        int | None, typer.Option(help="The rate at which the search starts.", show_default="60")
    ] = None,
    rate: Annotated[int | None, typer.Option(help="Hold this one rate; do not search.")] = None,
    duration: Annotated[float, typer.Option(min=2, help="Seconds to measure each rate.")] = 20,
    limit_ms: Annotated[float, typer.Option(min=1, help="The highest p99 that holds.")] = 250,
    workers: Annotated[int, typer.Option(min=1, help="How many `process` workers to run.")] = 1,
    pin: Annotated[bool, typer.Option("--pin", help="Give each worker a core of its own.")] = False,
    connections: Annotated[
        bool,
        typer.Option("--connections", help="Send through a gateway, one connection for each PMU."),
    ] = False,
    no_watch: Annotated[
        bool, typer.Option("--no-watch", help="Leave out `watch`, to time the fast path alone.")
    ] = False,
    wait_ms: Annotated[
        float | None,
        flags.sets("aligner.wait_ms", help="A fixed wait for a missing PMU.", default="fitted"),
    ] = None,
    scenario: flags.ScenarioFlag = None,
    device: flags.DeviceFlag = None,
    model: flags.ModelFlag = None,
    kafka: flags.KafkaFlag = None,
    influx: flags.InfluxFlag = None,
    plot: Annotated[Path | None, typer.Option(help="Draw into this .png, .svg or .pdf.")] = None,
    json: JsonOption = False,
) -> None:
    """Find the highest rate held through Kafka and InfluxDB, and what limits it."""
    stop = flags.start_service()
    from gridtwin.api.stress import Plan, stress

    if start is not None and rate is not None:
        raise InputError("--start begins a search and --rate holds one rate. Give only one.")
    if not math.isfinite(duration + limit_ms):
        raise InputError("--duration and --limit-ms must be finite numbers.")
    settings = flags.settings(context, settings_file, rate_hz=start if rate is None else rate)
    plan = Plan(duration, limit_ms, workers, rate is None, pin, connections, not no_watch)
    result = stress(settings, plan, plot, stop)
    _print(result)
    if json:
        print_json(result.as_dict())


def _print(result: "Stress") -> None:
    rows = [
        asdict(step)
        | dict(step.latency_ms)
        | {
            "verdict": "yes" if step.held else f"no: {step.bottleneck}",
            "others": step.unwaited_latency_ms["p99"],
        }
        for step in result.steps
    ]
    print_table("From when a snapshot's last frame was due to its published estimate", STEPS, rows)
    print("p50 and p99 count every snapshot, also those that waited for a missing PMU.\n")
    shown = result.shown
    at = f"at {shown.rate_hz:,} a second"
    stages = [{"stage": name, **shown.stage_ms[key]} for key, name in STAGE_NAMES.items()]
    print_table(f"Stages {at}", STAGES, stages)
    processes = [{"name": name, **asdict(usage)} for name, usage in shown.processes.items()]
    print_table(f"Processes {at}", PROCESSES, processes)
    if best := result.best:
        print(
            f"Held {best.rate_hz:,} snapshots a second, storing every check, and every bus "
            f"at {best.storage_rate_hz:g} Hz."
        )
    if limit := result.limit:
        print(f"Did not hold {limit.rate_hz:,} a second. {limit.reason}")
