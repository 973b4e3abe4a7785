"""What one partition remembers of one run from slot to slot."""

from collections import OrderedDict
from collections.abc import Mapping

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.records import ANONYMOUS, FramesRecord, Sender
from gridtwin.processors.align.clocks import Consensus, Frontier
from gridtwin.processors.align.settings import AlignerSettings

_MISSES_BEFORE_SILENT = 3


class ClosedSlots:
    """The latest slots closed, so that none is opened twice."""

    def __init__(self, fleet: Fleet, capacity: int, in_order: bool) -> None:
        self._fleet = fleet
        self._capacity = capacity
        self._in_order = in_order
        self._slots: OrderedDict[int, tuple[BoolArray, int]] = OrderedDict()
        self._floor = -1

    def __contains__(self, slot: int) -> bool:
        return slot <= self._floor or slot in self._slots

    def recall(self, slot: int) -> tuple[BoolArray, int] | None:
        """The PMUs used in a slot and the end of its wait, unless they are forgotten."""
        return self._slots.get(slot)

    def add(self, slot: int, used: BoolArray, deadline_ns: int) -> None:
        self._slots[slot] = (used, deadline_ns)
        if self._in_order:
            self._floor = max(self._floor, slot)
        if len(self._slots) > self._capacity:
            oldest, (oldest_used, _) = self._slots.popitem(last=False)
            # A few PMUs with a wrong date, left alone for a while, must not make the rest late.
            due = np.count_nonzero(self._fleet.due(oldest))
            if 2 * np.count_nonzero(oldest_used) > due:
                self._floor = max(self._floor, oldest)


class Attendance:
    """Which PMUs have been missing for so long that they are not waited for."""

    def __init__(self, pmus: int, silence_ns: int) -> None:
        self.awaited = np.ones(pmus, np.bool_)
        self._silence_ns = silence_ns
        self._missed: dict[int, tuple[int, int]] = {}
        """For the few that are missing: how often in a row, and since when."""

    def present(self, here: BoolArray) -> None:
        for pmu in [pmu for pmu in self._missed if here[pmu]]:
            del self._missed[pmu]
            self.awaited[pmu] = True

    def absent(self, pmus: IntArray, stamp_ns: int) -> None:
        for pmu in pmus.tolist():
            misses, since_ns = self._missed.get(pmu, (0, stamp_ns))
            self._missed[pmu] = misses + 1, since_ns
            if stamp_ns - since_ns >= self._silence_ns and misses + 1 >= _MISSES_BEFORE_SILENT:
                self.awaited[pmu] = False


class Breakers:
    """The last known breaker states, which stand in for those of a missing PMU."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._by_publisher: dict[int, IntArray] = {}
        self._anonymous = np.zeros(len(fleet.channels), np.bool_)

    def hear(self, sender: Sender) -> None:
        if sender.open_channels.size:
            self._by_publisher[sender.publisher] = sender.open_channels
        else:
            self._by_publisher.pop(sender.publisher, None)

    def hear_frames(self, record: FramesRecord) -> None:
        """Remember for a publisher that does not do so itself."""
        if record.sender.publisher == ANONYMOUS:
            channels = self._fleet.channels_of(record.frames.pmus)
            self._anonymous[channels] = record.frames.breaker_open

    def last_known(self, in_slot: dict[int, IntArray], live: Mapping[int, int]) -> BoolArray:
        """By channel. What a publisher said in the slot itself beats what it said since."""
        is_open = self._anonymous.copy()
        self._by_publisher = {key: rows for key, rows in self._by_publisher.items() if key in live}
        for rows in filter(len, (self._by_publisher | in_slot).values()):
            is_open[rows] = True
        return is_open


class RunState:
    def __init__(
        self, fleet: Fleet, memory: int, settings: AlignerSettings, in_order: bool
    ) -> None:
        self.closed = ClosedSlots(fleet, memory, in_order)
        self.attendance = Attendance(len(fleet.pmus), round(settings.silence_s * NANOSECONDS))
        self.breakers = Breakers(fleet)
        self.consensus = Consensus(len(fleet.pmus), fleet.rate_hz)
        self.frontier = Frontier(len(fleet.pmus), fleet.rate_hz, settings.max_behind_s)
