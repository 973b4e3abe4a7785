"""Whether a step's rate was held, and if not, what was in the way."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.benchmarks.stress.step import INPUTS, Observed
from gridtwin.benchmarks.stress.usage import UsageSample

STAGES = ("wait", "send", "deliver", "estimate", "publish")
_GROWTH_S = 1.0
"""Services commit twice a second, so less than this says nothing."""
_HOPELESS_S = 3.0
_SATURATED = 0.95

Percentiles = Mapping[str, float]


@dataclass(frozen=True)
class Usage:
    cores: float
    peak_mb: float
    growth_mb: float
    """From the step's second quarter to its last."""


@dataclass(frozen=True)
class StressStep:
    """docs/performance.md describes each field."""

    rate_hz: int
    held: bool
    bottleneck: str | None
    reason: str | None
    snapshots: int
    lost: int
    lost_frames: int
    late: float
    latency_ms: Percentiles
    waited: float
    unwaited_latency_ms: Percentiles
    after_wait_ms: Percentiles
    stage_ms: Mapping[str, Percentiles]
    generator_lag_ms: float
    storage_rate_hz: float
    processes: Mapping[str, Usage]
    machine_busy: float


def hopeless(samples: Sequence[UsageSample]) -> bool:
    """The backlog is past saving, and more load would only make it longer to drain."""
    return _growth_s(samples, "process") > _HOPELESS_S


def judge(
    observed: Observed,
    *,
    rate_hz: int,
    storage_rate_hz: float,
    checks_stored: int,
    limit_ms: float,
    cores: int,
) -> StressStep:
    ledger, samples = observed.ledger, observed.samples
    times = {
        name: _percentiles(ledger.times_ms[name])
        for name in ("all", "unwaited", "after_wait", *STAGES)
    }
    store = {rank: math.nan if ms is None else ms for rank, ms in observed.storing_ms.items()}
    lost = ledger.slots_unanswered + max(ledger.estimates - checks_stored, 0)
    sent = ledger.frames_sent if observed.frames_delivered is None else observed.frames_delivered
    lost_frames = sent - sum(ledger.frames.as_dict().values())
    busy = 1 - _slope([(sample.time_s, sample.idle_s) for sample in samples]) / cores
    bottleneck, reason = _obstacle(observed, times, limit_ms)
    if lost or lost_frames:
        bottleneck = "process" if ledger.slots_unanswered or lost_frames else "write"
        bottleneck = "gateway" if sent != ledger.frames_sent else bottleneck
        reason = f"{lost:,} snapshots and {lost_frames:,} frames were lost."
    if reason and busy >= _SATURATED:
        reason += f" The machine's {cores} cores were {busy:.0%} busy, so it may only lack CPU."
    measured = len(ledger.times_ms["all"])
    return StressStep(
        rate_hz=rate_hz,
        held=reason is None,
        bottleneck=bottleneck,
        reason=reason,
        snapshots=ledger.estimates,
        lost=lost,
        lost_frames=lost_frames,
        late=ledger.frames.late / max(ledger.frames_sent, 1),
        latency_ms=times["all"],
        waited=1 - len(ledger.times_ms["unwaited"]) / measured if measured else math.nan,
        unwaited_latency_ms=times["unwaited"],
        after_wait_ms=times["after_wait"],
        stage_ms={stage: times[stage] for stage in STAGES} | {"store": store},
        generator_lag_ms=round(observed.generator_lag_ms, 1),
        storage_rate_hz=storage_rate_hz,
        processes={name: _usage(samples, name) for name in samples[0].cpu_s},
        machine_busy=round(busy, 3),
    )


def _obstacle(
    observed: Observed, times: Mapping[str, Percentiles], limit_ms: float
) -> tuple[str | None, str | None]:
    """The first part of the flow that fell behind, and how that showed."""
    p99 = {name: percentiles["p99"] for name, percentiles in times.items()}
    # Also where no estimate was made, and so there is no percentile.
    slow = not p99["all"] <= limit_ms
    passed = f"p99 was {p99['all']:,.0f} ms, over the limit of {limit_ms:g}"
    if slow and p99["after_wait"] <= limit_ms and p99["wait"] >= p99["after_wait"]:
        return "wait", f"{passed}, mostly in the wait for missing PMUs, aligner.wait_ms."
    if slow and p99["send"] > p99["after_wait"] / 2:
        if observed.generator_lag_ms > p99["send"] / 2:
            lag = f"its frames left up to {observed.generator_lag_ms:,.0f} ms after they were due"
            return "generator", f"The generator is the limit, not the twin: {lag}."
        return "kafka", f"{passed}, and frames took {p99['send']:,.0f} ms to reach the broker."
    for service in INPUTS:
        if (growth_s := _growth_s(observed.samples, service)) > _GROWTH_S:
            return service, f"The backlog of {service} grew by {growth_s:.1f} s of the stream."
    if slow and p99["publish"] > p99["after_wait"] / 2:
        return "kafka", f"{passed}, and estimates took {p99['publish']:,.0f} ms to be published."
    return ("process", f"{passed}.") if slow else (None, None)


def _growth_s(samples: Sequence[UsageSample], service: str) -> float:
    """From the first third to the last. The least of each counts, as commits make it swing."""
    backlog_s = [sample.backlog_s[service] for sample in samples if service in sample.backlog_s]
    third = len(backlog_s) // 3
    return min(backlog_s[-third:]) - min(backlog_s[:third]) if third >= 2 else 0.0


def _usage(samples: Sequence[UsageSample], name: str) -> Usage:
    alive = [sample for sample in samples if name in sample.cpu_s]
    memory_mb = [sample.memory_mb[name] for sample in alive]
    quarter = len(alive) // 4
    early, late = memory_mb[quarter : 2 * quarter], memory_mb[-quarter:]
    growth_mb = statistics.median(late) - statistics.median(early) if quarter else math.nan
    cores = _slope([(sample.time_s, sample.cpu_s[name]) for sample in alive])
    return Usage(round(cores, 3), round(max(memory_mb), 1), round(growth_mb, 1))


def _slope(points: Sequence[tuple[float, float]]) -> float:
    (start_s, first), (end_s, last) = points[0], points[-1]
    return (last - first) / (end_s - start_s) if end_s > start_s else math.nan


def _percentiles(times_ms: Sequence[float]) -> Percentiles:
    p50, p99 = np.percentile(times_ms, (50, 99)) if times_ms else (math.nan, math.nan)
    return {"p50": round(float(p50), 2), "p99": round(float(p99), 2)}
