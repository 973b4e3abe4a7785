"""Turns what a source yields into records for the partitions of the frames topic. No I/O."""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import ALL, BoolArray, Index, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import GivenUp
from gridtwin.phasors.frames import NANOSECONDS, Frames, slot_at
from gridtwin.phasors.records import (
    MAX_RECORD_BYTES,
    FramesRecord,
    Sender,
    Tick,
    check_channels,
    partition_of,
)
from gridtwin.producers.delays import Delays
from gridtwin.producers.packing import Bundling, Outgoing, Packing
from gridtwin.producers.source import Arrival

_VOTE_ROUNDS = 4
"""A PMU loses its vote after this many fleets' worth of frames, however fast a replay runs."""
_REORDER_S = 10
_GRACE_NS = NANOSECONDS // 100
"""Where a partition gets frames this often, they have as long to end a wait before a tick does."""
_LEAST_IDLE_NS = NANOSECONDS // 20
"""However short the wait, idle partitions are ticked no more often than this."""


@dataclass
class _Wait:
    """A slot that the aligner may be holding open."""

    partition: int
    first_ns: int
    due: BoolArray
    lacking: BoolArray
    given_up: bool = False


class Publisher:
    """Adds what no single partition can know: the median slot, the last breaker states, and
    which frames are no longer likely."""

    def __init__(
        self,
        fleet: Fleet,
        run: str,
        publisher: int,
        partitions: int,
        wait_ns: int,
        fitted: bool = False,
        bundle_ns: int = 0,
    ) -> None:
        """With `fitted`, it tells the aligner when a frame has become unlikely within the wait.
        With `bundle_ns`, what comes within that span leaves as one record for each partition."""
        check_channels(len(fleet.channels))
        self.frames_sent = 0
        self._fleet = fleet
        self._run = run
        self._publisher = publisher
        self._wait_ns = wait_ns
        self._idle_ns = max(wait_ns, _LEAST_IDLE_NS)
        busy = partitions * NANOSECONDS // fleet.rate_hz <= _GRACE_NS
        self._grace_ns = _GRACE_NS if busy else 0
        self._packing = Bundling(fleet, bundle_ns) if bundle_ns else Packing(fleet)
        self._round_ns = self._frames_ns = 0
        self._waits: OrderedDict[int, _Wait] = OrderedDict()
        self._fitted, self._delays = fitted, Delays(len(fleet.pmus))
        self._patience: dict[int, int] = {}
        """For each slot that lacks PMUs, when they are to be given up."""
        stride = int(fleet.pmus.stride.max(initial=1))
        self._vote_life_ns = wait_ns + 2 * stride * NANOSECONDS // fleet.rate_hz
        self._vote_life_frames = _VOTE_ROUNDS * stride * len(fleet.pmus)
        self._stamp_ns = 0
        self._written_ns = [0] * partitions
        self._latest_slot = np.zeros(len(fleet.pmus), np.int64)
        self._heard_ns = np.zeros(len(fleet.pmus), np.int64)
        self._heard_count = np.zeros(len(fleet.pmus), np.int64)
        self._breaker_open = np.zeros(len(fleet.channels), np.bool_)
        self._open_channels = no_rows()

    def publish(self, arrival: Arrival) -> list[Outgoing]:
        """One record for each slot that arrived, and ticks where a wait ends or all is idle."""
        self._stamp_ns = max(self._stamp_ns, arrival.time_ns)
        by_slot = defaultdict(list)
        for frames in arrival.frames:
            if len(frames.pmus):
                by_slot[frames.slot].append(frames)
        for parts in by_slot.values():
            for frames in _joined(parts):
                self._record(frames)
        for slot in [slot for slot, end_ns in self._patience.items() if end_ns <= self._stamp_ns]:
            self._give_up(slot)
        began_ns = self._stamp_ns - self._grace_ns - self._wait_ns
        while self._waits and next(iter(self._waits.values())).first_ns <= began_ns:
            _, wait = self._waits.popitem(last=False)
            unheard = self._written_ns[wait.partition] < wait.first_ns + self._wait_ns
            if unheard and not wait.given_up and np.count_nonzero(wait.lacking):
                self._tick(wait.partition, final=False)
        # Idle partitions are ticked together, and with frames while those flow, in one request.
        between_frames = 0 < self._stamp_ns - self._frames_ns < self._idle_ns
        if self._stamp_ns - self._round_ns >= self._idle_ns and not between_frames:
            self._round_ns = self._stamp_ns
            for partition, written_ns in enumerate(self._written_ns):
                if self._stamp_ns - written_ns >= self._idle_ns // 2:
                    self._tick(partition, final=False)
        return self._packing.take(self._stamp_ns)

    def finish(self) -> list[Outgoing]:
        """Tell every partition not to wait for this publisher any more."""
        for partition in range(len(self._written_ns)):
            self._tick(partition, final=True)
        return self._packing.take(self._stamp_ns)

    def _record(self, frames: Frames) -> None:
        self._frames_ns = self._stamp_ns
        self.frames_sent += len(frames.pmus)
        self._remember_breakers(frames)
        pmus, _ = self._fleet.indices_of(frames.pmus)
        self._latest_slot[pmus] = frames.slot
        self._heard_ns[pmus] = self._stamp_ns
        self._heard_count[pmus] = self.frames_sent
        partition = partition_of(frames.slot, len(self._written_ns))
        self._await(frames, pmus, partition)
        median = (frames.slot, len(frames.pmus)) if pmus is ALL else self._median()
        self._packing.add(partition, FramesRecord(self._sender(partition), frames, *median))

    def _await(self, frames: Frames, pmus: Index, partition: int) -> None:
        slot = frames.slot
        if (wait := self._waits.get(slot)) is None:
            due = self._fleet.due(slot)
            wait = self._waits[slot] = _Wait(partition, self._stamp_ns, due, due.copy())
            self._delays.note_first(pmus)
        else:
            self._delays.note(frames.pmus[wait.lacking[pmus]], self._stamp_ns - wait.first_ns)
        wait.lacking[pmus] = False
        self._patience.pop(slot, None)
        if (
            self._fitted
            and not wait.given_up
            and pmus is not ALL
            and len(missing := self._missing(wait))
        ):
            # Where most are missing, it is the few that are early.
            few = 2 * len(missing) < np.count_nonzero(wait.due & self._delays.known)
            if few and (patience_ns := self._delays.patience_ns(missing)) < self._wait_ns:
                self._patience[slot] = wait.first_ns + patience_ns

    def _missing(self, wait: _Wait) -> IntArray:
        """A PMU that this publisher has hardly heard may be another's."""
        return (wait.lacking & self._delays.known).nonzero()[0]

    def _give_up(self, slot: int) -> None:
        wait = self._waits[slot]
        wait.given_up = True
        del self._patience[slot]
        given_up = GivenUp(self._stamp_ns, slot, self._missing(wait))
        self._packing.give_up(wait.partition, self._sender(wait.partition), given_up)

    def _tick(self, partition: int, final: bool) -> None:
        self._packing.tick(partition, Tick(self._sender(partition), final))

    def _sender(self, partition: int) -> Sender:
        self._written_ns[partition] = self._stamp_ns
        return Sender(self._run, self._publisher, self._stamp_ns, self._open_channels)

    def _median(self) -> tuple[int, int]:
        """The median slot, and how many PMUs had a say in it."""
        recent = self._heard_ns >= self._stamp_ns - self._vote_life_ns
        recent &= self._heard_count >= self.frames_sent - self._vote_life_frames
        slots = self._latest_slot[recent]
        slots.sort()
        middle = slots.item((len(slots) - 1) // 2), slots.item(len(slots) // 2)
        now = slot_at(self._stamp_ns, self._fleet.rate_hz)
        return min(middle, key=lambda slot: abs(slot - now)), len(slots)

    def _remember_breakers(self, frames: Frames) -> None:
        if not self._open_channels.size and not np.count_nonzero(frames.breaker_open):
            return
        channels = self._fleet.channels_of(frames.pmus)
        behind = self._latest_slot[self._fleet.channels.pmu[channels]] - frames.slot
        # An overtaken frame says nothing new, but a clock that was set back does.
        news = (behind <= 0) | (behind > _REORDER_S * self._fleet.rate_hz)
        self._breaker_open[channels[news]] = frames.breaker_open[news]
        self._open_channels = self._breaker_open.nonzero()[0]


def _joined(parts: Sequence[Frames]) -> Sequence[Frames]:
    """The frames of one slot as one record, unless that would come near the size limit."""
    if len(parts) == 1 or sum(part.phasors.nbytes for part in parts) > MAX_RECORD_BYTES // 4:
        return parts
    joined = Frames(
        parts[0].slot,
        np.concatenate([part.pmus for part in parts]),
        np.concatenate([part.phasors for part in parts]),
        np.concatenate([part.frequency_hz for part in parts]),
        np.concatenate([part.breaker_open for part in parts]),
    )
    return [joined]
