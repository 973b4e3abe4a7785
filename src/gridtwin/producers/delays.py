"""How long after a slot's first frame each PMU's may still come, by its own recent delays."""

import numpy as np

from gridtwin.arrays import IntArray

REMEMBERED, LEAST_KNOWN = 256, 32
"""Of each PMU's frames."""
_STRAGGLERS = 2
"""So many of the longest delays are left out, or one hiccup would slow the stream for seconds."""
_MARGIN, LEAST_PATIENCE_NS = 1.5, 3_000_000


class Delays:
    def __init__(self, pmus: int) -> None:
        self.known = np.zeros(pmus, np.bool_)
        """Of which enough frames have been seen to tell."""
        self._recent_ns = np.zeros((pmus, REMEMBERED), np.float32)
        self._longest_ns = np.zeros(pmus, np.float32)
        self._count = np.zeros(pmus, np.int64)
        self._stale = np.zeros(pmus, np.bool_)
        """Its longest delay is to be found again when it is next asked for."""

    def note(self, pmus: IntArray, delay_ns: int) -> None:
        count = self._count[pmus] = self._count[pmus] + 1
        self._recent_ns[pmus, count % REMEMBERED] = delay_ns
        self.known[pmus] = count >= LEAST_KNOWN
        self._stale[pmus] |= (count % LEAST_KNOWN == 0) | (self._longest_ns[pmus] < delay_ns)

    def patience_ns(self, pmus: IntArray) -> int:
        """After this, no frame of these PMUs is likely."""
        if len(stale := pmus[self._stale[pmus]]):
            rank = REMEMBERED - 1 - _STRAGGLERS
            self._longest_ns[stale] = np.partition(self._recent_ns[stale], rank)[:, rank]
            self._stale[stale] = False
        return LEAST_PATIENCE_NS + round(_MARGIN * float(self._longest_ns[pmus].max()))
