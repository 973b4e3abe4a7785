"""What became of each PMU's frames, and what its events say of it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from gridtwin.arrays import FloatArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.pmu_health import COUNTS, PmuHealth, PmuState
from gridtwin.phasors.results import Result

RECORDED_MS = 3_600_000
"""Frames that come later than this after their date are a recording's."""
_DELAY_FRAMES = 100
"""About how many frames a delay is averaged over."""
_STATES: dict[str, PmuState] = {"pmu_wrong": "wrong", "pmu_silent": "silent"}


class PmuCounts:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.counts = {name: np.zeros(len(fleet.pmus), np.int64) for name in COUNTS}
        self._delay_sum_ms, self._delay_weight = np.zeros((2, len(fleet.pmus)))

    @property
    def frames(self) -> int:
        """All that came, whatever became of them."""
        fates = ("used", "late", "duplicate", "rejected")
        return int(sum(self.counts[fate].sum() for fate in fates))

    @property
    def delay_ms(self) -> FloatArray:
        weight = self._delay_weight
        return np.asarray(self._delay_sum_ms / np.where(weight > 0, weight, np.nan))

    def go_on_from(self, health: PmuHealth) -> None:
        self.counts = {name: np.array(getattr(health, name), np.int64) for name in COUNTS}

    def add(self, results: Sequence[Result]) -> None:
        for fate in ("late", "duplicate", "rejected"):
            self._count(fate, [getattr(result.receipt, fate) for result in results])
        estimated = [(result.receipt, result.estimate) for result in results if result.estimate]
        if not estimated:
            return
        owner, rate_hz = self._fleet.channels.pmu, self._fleet.rate_hz
        self._count("missing", [estimate.snapshot.missing_pmus for _, estimate in estimated])
        self._count("distrusted", [owner[estimate.main.distrusted] for _, estimate in estimated])
        arrival_ms = np.array([receipt.arrival_ms for receipt, _ in estimated])
        frames = np.isfinite(arrival_ms).sum(axis=0)
        self.counts["used"] += frames

        first_ns = np.array([receipt.first_arrival_ns for receipt, _ in estimated])
        dated_ns = np.array([slot_time_ns(one.snapshot.slot, rate_hz) for _, one in estimated])
        first_ms = (first_ns - dated_ns) / 1e6
        arrival_ms += np.where(first_ms < RECORDED_MS, first_ms, 0)[:, None]
        kept = np.exp(-frames / _DELAY_FRAMES)
        self._delay_sum_ms = kept * self._delay_sum_ms + np.nansum(arrival_ms, axis=0)
        self._delay_weight = kept * self._delay_weight + frames

    def health(self, run: str, time_ns: int, holding: Iterable[GridEvent]) -> PmuHealth:
        delays = self.delay_ms.round(3).tolist()
        lists = {name: counts.tolist() for name, counts in self.counts.items()} | {
            "pmu": self._fleet.pmus.name,
            "state": pmu_states(self._fleet, holding),
            "delay_ms": [delay if math.isfinite(delay) else None for delay in delays],
        }
        return PmuHealth.model_validate({"run": run, "time_ns": time_ns, **lists})

    def _count(self, name: str, pmus: Sequence[IntArray]) -> None:
        counts = self.counts[name]
        counts += np.bincount(np.concatenate([no_rows(), *pmus]), minlength=len(counts))


def pmu_states(fleet: Fleet, holding: Iterable[GridEvent]) -> list[PmuState]:
    """What the events in progress say of each PMU. Silence outranks being wrong."""
    states: list[PmuState] = ["ok"] * len(fleet.pmus)
    for event in holding:
        if state := _STATES.get(event.kind):
            for pmu in pmus_of(fleet, event):
                states[pmu] = "silent" if states[pmu] == "silent" else state
    return states


def pmus_of(fleet: Fleet, event: GridEvent) -> list[int]:
    """The PMU that an event names, or else those at its buses, or else all."""
    if event.pmu is not None:
        return [row for row, name in enumerate(fleet.pmus.name) if name == event.pmu]
    numbers = fleet.network.buses.number[fleet.pmus.bus]
    buses = event.buses or (numbers if event.bus is None else [event.bus])
    return np.flatnonzero(np.isin(numbers, buses)).tolist()
