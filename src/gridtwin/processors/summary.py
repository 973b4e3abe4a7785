"""Running figures over a stream of results, in constant memory."""

import math
from collections import Counter

from gridtwin.phasors.estimates import Verdict
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.results import FrameCounts, Result

_BIN_RATIO = 1.01
_LOG_RATIO = math.log(_BIN_RATIO)
_LEAST_MS = 0.01
_RECENT_NS = 5 * NANOSECONDS
_CAUSES = {
    "late": "Set a longer aligner.wait_ms, or look for a source that lags or reuses a run's name.",
    "duplicate": "Two sources may be sending the same PMUs under one run's name.",
}
_UNUSED_SHARE, _ENOUGH_FRAMES = 0.25, 100


class Latencies:
    """A histogram whose percentiles are right to one percent."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, latency_ms: float) -> None:
        self._bins[round(math.log(max(latency_ms, _LEAST_MS)) / _LOG_RATIO)] += 1

    def __add__(self, other: "Latencies") -> "Latencies":
        both = Latencies()
        both._bins = Counter(dict(self._bins)) + Counter(dict(other._bins))
        return both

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
        self._earlier, self._current = Latencies(), Latencies()
        self._turned_ns = 0
        self._frames_then = self.frames.as_dict()
        self.trouble: str | None = None
        """Set while many frames reach no snapshot although nothing is wrong with them."""

    @property
    def recent_latency(self) -> Latencies:
        """Of the stream's last five to ten seconds, so that a slow start does not linger in it."""
        return self._earlier + self._current

    def add(self, result: Result) -> None:
        if abs(result.published_ns - self._turned_ns) >= _RECENT_NS:
            self._turn(result.published_ns)
        self.frames.add(result.receipt)
        if result.estimate is not None:
            self.estimates += 1
            self.verdicts[result.estimate.check.verdict] += 1
            self.disputed += bool(len(result.estimate.disputed))
            self.latency.add(latency_ms := result.latency_ms)
            self._current.add(latency_ms)
            self.processing.add((result.published_ns - result.closed_ns) / 1e6)
            self.latest = result

    def __str__(self) -> str:
        frames = ", ".join(f"{count:,} {fate}" for fate, count in self.frames.as_dict().items())
        latency = f"; recent latency {self.recent_latency}" if self.estimates else ""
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

    def _turn(self, now_ns: int) -> None:
        self._earlier, self._current, self._turned_ns = self._current, Latencies(), now_ns
        then, self._frames_then = self._frames_then, self.frames.as_dict()
        since = {fate: count - then[fate] for fate, count in self._frames_then.items()}
        total, self.trouble = max(sum(since.values()), _ENOUGH_FRAMES), None
        for fate, cause in _CAUSES.items():
            if since[fate] > _UNUSED_SHARE * total:
                self.trouble = f"{since[fate] / total:.0%} of the frames are {fate}. {cause}"
