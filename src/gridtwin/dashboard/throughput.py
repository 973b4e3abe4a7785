"""The pipeline's rates, and its latencies by stage, over the last ten seconds."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.pmu_counts import RECORDED_MS
from gridtwin.arrays import FloatArray
from gridtwin.dashboard.verdict import doubt_about
from gridtwin.phasors.estimates import Verdict
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.results import Result

TOTAL = "Last frame to estimate"
_WINDOW_S = 10.0
_RATE_S = 3.0
_JUDGED = (Verdict.PASSED, Verdict.FAILED)


@dataclass(frozen=True, eq=False)
class _Batch:
    time_s: float
    frames: int
    estimates: int
    verdicts: Counter[Verdict]
    doubts: Counter[str | None]
    stage_ms: dict[str, FloatArray]


class Throughput:
    """Times are those of the caller's monotonic clock."""

    def __init__(self, rate_hz: int, now_s: float) -> None:
        self._rate_hz = rate_hz
        self._started_s = now_s
        self._batches: deque[_Batch] = deque()

    def add(self, results: Sequence[Result], frames: int, now_s: float) -> None:
        spent = defaultdict(list)
        for result in results:
            if (estimate := result.estimate) is None:
                continue
            first_ns = result.receipt.first_arrival_ns
            link_ms = (first_ns - slot_time_ns(estimate.snapshot.slot, self._rate_hz)) / 1e6
            if link_ms < RECORDED_MS:
                spent["PMU to first frame"].append(link_ms)
            spent["Queue and align"].append((result.closed_ns - first_ns) / 1e6)
            for name, stage_ms in estimate.stage_ms.items():
                spent[f"Estimate: {name}"].append(stage_ms)
            spent[TOTAL].append(result.latency_ms)
        stages = {name: np.array(values) for name, values in spent.items()}
        verdicts = Counter(one.estimate.check.verdict for one in results if one.estimate)
        doubts = Counter(doubt_about(one.estimate) for one in results if one.estimate)
        self._batches.append(_Batch(now_s, frames, verdicts.total(), verdicts, doubts, stages))
        while self._batches[0].time_s < now_s - _WINDOW_S:
            self._batches.popleft()

    def rates(self, now_s: float) -> tuple[float, float]:
        """Frames in and estimates out, a second."""
        since_s = max(now_s - _RATE_S, self._started_s)
        recent = [batch for batch in self._batches if batch.time_s > since_s]
        before = [batch.time_s for batch in self._batches if batch.time_s <= since_s]
        if not recent or not before:
            return 0.0, 0.0
        # From batch to batch, or the count would beat against the window's edges.
        end_s = recent[-1].time_s if now_s - recent[-1].time_s < 1 else now_s
        span_s = end_s - before[-1]
        return (
            sum(batch.frames for batch in recent) / span_s,
            sum(batch.estimates for batch in recent) / span_s,
        )

    def share_passed(self) -> float | None:
        """Of the latest snapshots that the chi-square test could judge."""
        recent = [batch.verdicts for batch in self._latest()]
        passed, failed = (sum(one[verdict] for one in recent) for verdict in _JUDGED)
        return passed / (passed + failed) if passed or failed else None

    def doubt(self) -> str | None:
        """What speaks against most of the latest estimates, if anything does."""
        doubts = sum((batch.doubts for batch in self._latest()), Counter[str | None]())
        sound = doubts.pop(None, 0)
        return doubts.most_common(1)[0][0] if doubts.total() > sound else None

    def _latest(self) -> list[_Batch]:
        since_s = self._batches[-1].time_s - _RATE_S
        return [batch for batch in self._batches if batch.time_s > since_s]

    def latencies_ms(self, now_s: float) -> dict[str, FloatArray]:
        """The p50 and the p99 of each stage."""
        parts = defaultdict(list)
        for batch in self._batches:
            if batch.time_s >= now_s - _WINDOW_S:
                for name, values in batch.stage_ms.items():
                    parts[name].append(values)
        return {name: np.percentile(np.concatenate(parts[name]), [50, 99]) for name in parts}
