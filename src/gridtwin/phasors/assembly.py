"""From frames to a Snapshot: the one set of rules for streams, tables and the simulator.

- Of a PMU's frames for one slot, the first counts.
- A PMU is missing if it was due and gave none. Its breakers stand as they were last reported.
- The frequency is the median over the PMUs that gave one.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from gridtwin.arrays import ALL, BoolArray, ComplexArray, FloatArray, Index, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import MISSING, Frames, Snapshot

_MOST_WAITING = 240


class Assembly:
    """The frames of one slot so far."""

    def __init__(self, fleet: Fleet, slot: int) -> None:
        self.due = fleet.due(slot)
        self.count = 0
        """Of the PMUs that are `used`."""
        self._fleet, self._slot = fleet, slot
        used, phasors, frequency_hz, breaker_open = _blanks(len(fleet.pmus), len(fleet.channels))
        self.used, self._phasors = used.copy(), phasors.copy()
        self._frequency_hz, self._breaker_open = frequency_hz.copy(), breaker_open.copy()

    def add(self, frames: Frames) -> tuple[Index, IntArray]:
        """Returns an index to the PMUs whose frames count, and the PMU of each repeat."""
        used, repeated = self.used.copy(), no_rows()
        pmus, channels = self._fleet.indices_of(frames.pmus)
        used[pmus] = True
        count = len(used) if pmus is ALL else int(np.count_nonzero(used))
        if count - self.count < len(frames.pmus):
            frames, repeated = self._split_repeats(frames)
            pmus, channels = self._fleet.indices_of(frames.pmus)
        self.used, self.count = used, count
        self._frequency_hz[pmus] = frames.frequency_hz
        self._phasors[channels] = frames.phasors
        self._breaker_open[channels] = frames.breaker_open
        return pmus, repeated

    def breakers(self, last_open: BoolArray) -> BoolArray:
        """For each channel, whether its breaker is open: as reported now, or else as before."""
        return np.where(self.used[self._fleet.channels.pmu], self._breaker_open, last_open)

    def snapshot(self, last_open: BoolArray) -> Snapshot:
        fleet, branches = self._fleet, no_rows()
        if np.count_nonzero(self._breaker_open) or np.count_nonzero(last_open):
            is_open = self.breakers(last_open) & fleet.on_branch
            branches = np.unique(fleet.channels.branch[is_open])
        # np.median takes ten times as long on so few values.
        given = self._frequency_hz[np.isfinite(self._frequency_hz)]
        given.sort()
        middle = len(given) // 2
        median = given.item(middle) / 2 + given.item(~middle) / 2 if given.size else math.nan
        missing = no_rows() if self.count == len(self.used) else (self.due > self.used).nonzero()[0]
        return Snapshot(self._slot, self._phasors, branches, missing, median)

    def _split_repeats(self, frames: Frames) -> tuple[Frames, IntArray]:
        new = np.zeros(len(frames.pmus), np.bool_)
        new[np.unique(frames.pmus, return_index=True)[1]] = True
        new &= ~self.used[frames.pmus]
        kept = np.repeat(new, np.diff(self._fleet.channel_start)[frames.pmus])
        firsts = Frames(
            frames.slot,
            frames.pmus[new],
            frames.phasors[kept],
            frames.frequency_hz[new],
            frames.breaker_open[kept],
        )
        return firsts, frames.pmus[~new]


@lru_cache(maxsize=8)
def _blanks(pmus: int, channels: int) -> tuple[BoolArray, ComplexArray, FloatArray, BoolArray]:
    """An assembly's arrays before its first frame. Copying takes a fifth as long as filling."""
    by_channel = np.full(channels, MISSING), np.zeros(channels, np.bool_)
    return np.zeros(pmus, np.bool_), by_channel[0], np.full(pmus, np.nan), by_channel[1]


class Assembler:
    """For whoever has each slot's frames in hand, one slot after the other."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._last_open = np.zeros(len(fleet.channels), np.bool_)

    def snapshot(
        self, slot: int, frames: Iterable[Frames], late: Iterable[Frames] = ()
    ) -> Snapshot:
        """`late` frames are not used, except that their breakers hold for later slots."""
        assembly = Assembly(self._fleet, slot)
        for one in frames:
            assembly.add(one)
        snapshot = assembly.snapshot(self._last_open)
        self._last_open = assembly.breakers(self._last_open)
        for one in late:
            self._last_open[self._fleet.channels_of(one.pmus)] = one.breaker_open
        return snapshot


def in_order(fleet: Fleet, frames: Iterable[Frames]) -> Iterator[Snapshot]:
    """The snapshots of frames that are out of order by a second or less."""
    assembler, waiting = Assembler(fleet), defaultdict[int, list[Frames]](list)
    for one in frames:
        waiting[one.slot].append(one)
        if len(waiting) > min(fleet.rate_hz, _MOST_WAITING):
            slot = min(waiting)
            yield assembler.snapshot(slot, waiting.pop(slot))
    yield from (assembler.snapshot(slot, waiting[slot]) for slot in sorted(waiting))
