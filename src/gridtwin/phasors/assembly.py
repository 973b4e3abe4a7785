"""From frames to a Snapshot: the one set of rules for streams, tables and the simulator.

- Of a PMU's frames for one slot, the first counts.
- A PMU is missing if it was due and gave none. Its breakers stand as they were last reported.
- The frequency is the median over the PMUs that gave one.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from gridtwin.arrays import BoolArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import MISSING, Frames, Snapshot

_MOST_WAITING = 240


class Assembly:
    """The frames of one slot so far."""

    def __init__(self, fleet: Fleet, slot: int) -> None:
        self.due: BoolArray = slot % fleet.pmus.stride == 0
        self.used = np.zeros(len(fleet.pmus), np.bool_)
        self._fleet, self._slot = fleet, slot
        self._phasors = np.full(len(fleet.channels), MISSING)
        self._frequency_hz = np.full(len(fleet.pmus), np.nan)
        self._breaker_open = np.zeros(len(fleet.channels), np.bool_)

    def add(self, frames: Frames) -> tuple[IntArray, IntArray]:
        """Returns the PMU of each frame that counts, and of each that is a repeat."""
        used, repeated = self.used.copy(), no_rows()
        used[frames.pmus] = True
        if np.count_nonzero(used) - np.count_nonzero(self.used) < len(frames.pmus):
            frames, repeated = self._split_repeats(frames)
        channels = self._fleet.channels_of(frames.pmus)
        self.used = used
        self._frequency_hz[frames.pmus] = frames.frequency_hz
        self._phasors[channels] = frames.phasors
        self._breaker_open[channels] = frames.breaker_open
        return frames.pmus, repeated

    def breakers(self, last_open: BoolArray) -> BoolArray:
        """For each channel, whether its breaker is open: as reported now, or else as before."""
        return np.where(self.used[self._fleet.channels.pmu], self._breaker_open, last_open)

    def snapshot(self, last_open: BoolArray) -> Snapshot:
        fleet, branches = self._fleet, no_rows()
        if np.count_nonzero(self._breaker_open) or np.count_nonzero(last_open):
            is_open = self.breakers(last_open) & fleet.on_branch
            branches = np.unique(fleet.channels.branch[is_open])
        given = self._frequency_hz[np.isfinite(self._frequency_hz)]
        given.sort()
        # np.median takes ten times as long on so few values.
        middle = len(given) // 2
        median = given[middle] / 2 + given[~middle] / 2 if given.size else math.nan
        missing = (self.due & ~self.used).nonzero()[0]
        return Snapshot(self._slot, self._phasors, branches, missing, float(median))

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
