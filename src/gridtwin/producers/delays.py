"""How long after a slot's first frame each PMU's may still come, by its own recent delays."""

import numpy as np

from gridtwin.arrays import BoolArray, Index, IntArray

REMEMBERED, LEAST_KNOWN = 256, 32
"""Of each PMU's frames."""
_STRAGGLERS = 2
"""So many of the longest delays are left out, or one hiccup would slow the stream for seconds."""
_MARGIN, LEAST_PATIENCE_NS = 1.5, 3_000_000


class Delays:
    def __init__(self, pmus: int) -> None:
        self._count = np.zeros(pmus, np.int64)
        self._recent_ns = np.zeros((pmus, REMEMBERED), np.float32)
        self._noted_at = np.zeros((pmus, REMEMBERED), np.int64)
        """The count at each delay. Most frames have none, and so are only counted."""
        self._longest_ns = np.zeros(pmus, np.float32)
        self._stale_at = np.zeros(pmus, np.int64)
        """The count from which a PMU's longest delay is to be found again."""

    @property
    def known(self) -> BoolArray:
        """The PMUs of which enough frames have been seen to tell."""
        return self._count >= LEAST_KNOWN

    def note_first(self, pmus: Index) -> None:
        self._count[pmus] += 1

    def note(self, pmus: IntArray, delay_ns: int) -> None:
        count = self._count[pmus] = self._count[pmus] + 1
        place = pmus, count % REMEMBERED
        self._recent_ns[place], self._noted_at[place] = delay_ns, count
        self._stale_at[pmus[self._longest_ns[pmus] < delay_ns]] = 0

    def patience_ns(self, pmus: IntArray) -> int:
        """After this, no frame of these PMUs is likely."""
        if len(stale := pmus[self._count[pmus] >= self._stale_at[pmus]]):
            count, rank = self._count[stale], REMEMBERED - 1 - _STRAGGLERS
            recent = self._noted_at[stale] > count[:, None] - REMEMBERED
            self._longest_ns[stale] = np.partition(self._recent_ns[stale] * recent, rank)[:, rank]
            self._stale_at[stale] = (count // LEAST_KNOWN + 1) * LEAST_KNOWN
        return LEAST_PATIENCE_NS + round(_MARGIN * float(max(self._longest_ns[pmus].tolist())))
