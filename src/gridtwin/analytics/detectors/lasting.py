"""Many places, each in or out of a condition, which must last before either counts."""

import numpy as np

from gridtwin.arrays import BoolArray


class Lasting:
    def __init__(self, size: int, ticks: int) -> None:
        self._ticks = ticks
        self.active = np.zeros(size, np.bool_)
        self.since_ns = np.zeros(size, np.int64)
        """When each came to be as it is."""
        self._count, self._first_ns = np.zeros((2, size), np.int64)
        self.pending = False

    def update(
        self,
        entering: BoolArray,
        leaving: BoolArray,
        time_ns: int,
        unknown: BoolArray | None = None,
    ) -> BoolArray:
        """Returns those that have now changed. What lies between the two is the hysteresis."""
        against: BoolArray = np.where(self.active, leaving, entering)
        if not (self.pending or against.any()):
            return against
        self._first_ns[against & (self._count == 0)] = time_ns
        self._count = np.where(
            against, self._count + 1, 0 if unknown is None else self._count * unknown
        )
        changed = self._count >= self._ticks
        self.active ^= changed
        self.since_ns[changed], self._count[changed] = self._first_ns[changed], 0
        self.pending = bool(self._count.any())
        return changed
