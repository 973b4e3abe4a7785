"""What became of each PMU's frames, since the page's server first saw the run."""

from collections.abc import Sequence

import numpy as np

from gridtwin.arrays import FloatArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.results import Result

RECORDED_MS = 3_600_000
"""Frames that come later than this after their date are a recording's."""
_SILENT_S = 1
_SILENT_FRAMES = 3
_DELAY_FRAMES = 100
"""About how many frames a delay is averaged over."""


class Health:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        count = len(fleet.pmus)
        self.heard_slot = np.zeros(count, np.int64)
        self._used, self._missing = np.zeros((2, count), np.int64)
        self._faults = {
            name: np.zeros(count, np.int64) for name in ("late", "duplicate", "rejected")
        }
        self._faults_when_heard = {name: np.zeros(count, np.int64) for name in ("late", "rejected")}
        self._distrusted = np.zeros(len(fleet.channels), np.int64)
        self._delay_sum_ms, self._delay_weight = np.zeros((2, count))
        self._patience = np.maximum(_SILENT_S * fleet.rate_hz, _SILENT_FRAMES * fleet.pmus.stride)

    @property
    def frames(self) -> int:
        """All that came, whatever became of them."""
        return int(sum(counts.sum() for counts in (self._used, *self._faults.values())))

    def add(self, results: Sequence[Result]) -> None:
        for name, counts in self._faults.items():
            _count(counts, [getattr(result.receipt, name) for result in results])
        estimated = [(result.receipt, result.estimate) for result in results if result.estimate]
        if not estimated:
            return
        _count(self._missing, [estimate.snapshot.missing_pmus for _, estimate in estimated])
        _count(self._distrusted, [estimate.main.distrusted for _, estimate in estimated])
        slots = np.array([estimate.snapshot.slot for _, estimate in estimated])
        arrival_ms = np.array([receipt.arrival_ms for receipt, _ in estimated])
        used = np.isfinite(arrival_ms)
        frames = used.sum(axis=0)
        self._used += frames
        self.heard_slot[self.heard_slot == 0] = slots.min()
        self.heard_slot = np.maximum(self.heard_slot, (used * slots[:, None]).max(axis=0))
        for name, counts in self._faults_when_heard.items():
            counts[frames > 0] = self._faults[name][frames > 0]

        first_ns = np.array([receipt.first_arrival_ns for receipt, _ in estimated])
        dated_ns = np.array([slot_time_ns(slot, self._fleet.rate_hz) for slot in slots.tolist()])
        first_ms = (first_ns - dated_ns) / 1e6
        arrival_ms += np.where(first_ms < RECORDED_MS, first_ms, 0)[:, None]
        kept = np.exp(-frames / _DELAY_FRAMES)
        self._delay_sum_ms = kept * self._delay_sum_ms + np.nansum(arrival_ms, axis=0)
        self._delay_weight = kept * self._delay_weight + frames

    def counts(self) -> tuple[IntArray, IntArray]:
        """So far: the frames used of each PMU, and how often each channel was distrusted."""
        return self._used.copy(), self._distrusted.copy()

    def silent(self) -> IntArray:
        """The PMUs of which no frame has been used for a while."""
        return np.flatnonzero(self.heard_slot.max() - self.heard_slot > self._patience)

    def trouble(self, pmu: int) -> str:
        """Why a silent PMU gives nothing."""
        for name, words in (("rejected", "rejected"), ("late", "too late to use")):
            if self._faults[name][pmu] - self._faults_when_heard[name][pmu] >= _SILENT_FRAMES:
                return words
        return "silent"

    def table(self) -> dict[str, FloatArray | IntArray]:
        due, weight = self._used + self._missing, self._delay_weight
        distrusted = np.bincount(self._fleet.channels.pmu, self._distrusted, len(due))
        return {
            "complete": self._used / np.where(due > 0, due, np.nan),
            "delay_ms": self._delay_sum_ms / np.where(weight > 0, weight, np.nan),
            **self._faults,
            "distrusted": distrusted.astype(np.int64),
        }


def _count(counts: IntArray, rows: Sequence[IntArray]) -> None:
    counts += np.bincount(np.concatenate([no_rows(), *rows]), minlength=len(counts))
