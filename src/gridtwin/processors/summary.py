"""Running figures over a stream of results, in constant memory."""

import math
from collections import Counter

from gridtwin.phasors.estimates import Verdict
from gridtwin.phasors.results import FrameCounts, Result

_BIN_RATIO = 1.01
_LEAST_MS = 0.01


class Latencies:
    """A histogram whose percentiles are right to one percent."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, latency_ms: float) -> None:
        self._bins[round(math.log(max(latency_ms, _LEAST_MS), _BIN_RATIO))] += 1

    def percentile_ms(self, percent: float) -> float:
        bins = dict(self._bins)
        remaining = sum(bins.values()) * percent / 100
        for index in sorted(bins):
            remaining -= bins[index]
            if remaining <= 0:
                return round(_BIN_RATIO**index, 2)
        return math.nan

    def __str__(self) -> str:
        return f"p50 {self.percentile_ms(50):.1f} ms, p99 {self.percentile_ms(99):.1f} ms"

    def as_dict(self) -> dict[str, float]:
        return {"p50": self.percentile_ms(50), "p99": self.percentile_ms(99)}


class Summary:
    """One thread adds to it, and any may read it."""

    def __init__(self) -> None:
        self.estimates = 0
        self.frames = FrameCounts()
        self.verdicts = dict.fromkeys(Verdict, 0)
        self.disputed = 0
        """Estimates with a bus in `Estimate.disputed`."""
        self.latency = Latencies()
        """From a snapshot's last frame to its estimate."""
        self.processing = Latencies()
        """From the closing of a snapshot to its estimate."""
        self.latest: Result | None = None
        """The latest that had an estimate."""

    def add(self, result: Result) -> None:
        self.frames.add(result.receipt)
        if result.estimate is not None:
            self.estimates += 1
            self.verdicts[result.estimate.check.verdict] += 1
            self.disputed += bool(len(result.estimate.disputed))
            self.latency.add(result.latency_ms)
            self.processing.add((result.published_ns - result.closed_ns) / 1e6)
            self.latest = result

    def __str__(self) -> str:
        frames = ", ".join(f"{count:,} {fate}" for fate, count in self.frames.as_dict().items())
        latency = f"; latency {self.latency}" if self.estimates else ""
        disputed = f", {self.disputed:,} far from a sound WLS" if self.disputed else ""
        return f"{self.estimates:,} estimates{disputed}; frames {frames}{latency}"

    def as_dict(self) -> dict[str, object]:
        return {
            "estimates": self.estimates,
            "frames": self.frames.as_dict(),
            "checks": {verdict.name.lower(): count for verdict, count in self.verdicts.items()},
            "disputed": self.disputed,
            "latency_ms": self.latency.as_dict(),
            "processing_ms": self.processing.as_dict(),
        }
