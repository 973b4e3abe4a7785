"""One run's results from all partitions, in the order of their slots. No I/O and no clock.

Invariants:
- Estimates leave with rising slots. Every estimate leaves once, or is counted as late.
- None is held for longer than the patience, and no more than the capacity are held.
- A missing slot is waited for only while its partition may still bring it.
"""

import heapq
from collections import deque

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.records import partition_of
from gridtwin.phasors.results import Result

PATIENCE_NS = 12 * NANOSECONDS
"""Long enough for another worker to take over a dead one's partitions."""
_HELD_BYTES = 256 << 20
_RESULT_BYTES, _BUS_BYTES, _CHANNEL_BYTES = 4000, 75, 16
_SLOTS_A_PARTITION = 32
"""Among so many slots for each partition, every partition all but surely has one."""


def capacity_for(fleet: Fleet) -> int:
    size = _BUS_BYTES * len(fleet.network.buses) + _CHANNEL_BYTES * len(fleet.channels)
    return max(_HELD_BYTES // (_RESULT_BYTES + size), 16)


class OrderedReader:
    """Times are those at which results were published, and never fall."""

    def __init__(
        self, partitions: int, grace_ns: int, capacity: int, patience_ns: int = PATIENCE_NS
    ) -> None:
        """One partition's slots close out of order by at most `grace_ns`."""
        self.late = 0
        """Estimates that came after a later one had left, or came twice."""
        self.last_slot: int | None = None
        """Of the last estimate that left."""
        self._grace_ns, self._capacity, self._patience_ns = grace_ns, capacity, patience_ns
        self.newest_slot = -1
        self._passed = [-1] * partitions
        """By partition, the newest slot that came at least the grace ago."""
        self._recent: deque[tuple[int, int, int]] = deque()
        self._slots: list[int] = []
        self._held: dict[int, tuple[Result, int]] = {}
        """By slot, in the order in which they came."""
        self._late_from: set[int] = set()
        self._timely_ns = 0

    @property
    def waiting_since_ns(self) -> int | None:
        """When the oldest of those that are held came."""
        return next((came_ns for _, came_ns in self._held.values()), None)

    def has_gone_back(self, now_ns: int) -> bool:
        """Whether every partition has for long brought only slots that were passed."""
        everywhere = len(self._late_from) == len(self._passed)
        return everywhere and now_ns - self._timely_ns > self._patience_ns

    def add(self, result: Result, now_ns: int) -> list[Result]:
        """A result that only carries counts leaves at once."""
        if result.estimate is None:
            return [result, *self.pass_time(now_ns)]
        slot = result.estimate.snapshot.slot
        partition = partition_of(slot, len(self._passed))
        if slot in self._held or (self.last_slot is not None and slot <= self.last_slot):
            self.late += 1
            self._late_from.add(partition)
        else:
            self._late_from.clear()
            self._timely_ns = now_ns
            self.newest_slot = max(self.newest_slot, slot)
            self._recent.append((now_ns, partition, slot))
            self._held[slot] = result, now_ns
            heapq.heappush(self._slots, slot)
        return self.pass_time(now_ns)

    def pass_time(self, now_ns: int) -> list[Result]:
        while self._recent and now_ns - self._recent[0][0] >= self._grace_ns:
            _, partition, slot = self._recent.popleft()
            self._passed[partition] = max(self._passed[partition], slot)
        ready = []
        while self._slots and not self._waits(now_ns):
            ready.append(self._pop())
        return ready

    def finish(self) -> list[Result]:
        """No more will come: give out all that is held."""
        return [self._pop() for _ in range(len(self._slots))]

    def _pop(self) -> Result:
        self.last_slot = heapq.heappop(self._slots)
        return self._held.pop(self.last_slot)[0]

    def _waits(self, now_ns: int) -> bool:
        slot, count = self._slots[0], len(self._passed)
        if slot - 1 == self.last_slot or len(self._slots) > self._capacity:
            return False
        if now_ns - (self.waiting_since_ns or 0) >= self._patience_ns:
            return False
        following = 0 if self.last_slot is None else self.last_slot + 1
        first = max(following, slot - _SLOTS_A_PARTITION * count)
        return any(self._passed[partition_of(one, count)] < one for one in range(first, slot))
