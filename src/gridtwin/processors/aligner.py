"""Records of one partition in; snapshots, receipts and rejections out. No I/O and no clock.

Invariants:
- A slot closes once: when all awaited PMUs have reported, or its wait has run out in log time.
- Every frame is counted in exactly one receipt, as used, late, duplicate or rejected.
- A receipt accounts for all records up to its offset, except the frames of slots still open. An
  aligner built from any prefix of the receipts therefore goes on without changing a count.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.grid.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.records import FramesRecord, Tick, decode_record, partition_of
from gridtwin.phasors.results import Receipt, Rejected
from gridtwin.phasors.wire import Reason, RecordError
from gridtwin.processors.clocks import LogClock
from gridtwin.processors.draft import Draft
from gridtwin.processors.settings import AlignerSettings
from gridtwin.processors.timeline import Timeline

MAX_RUNS = 16
MAX_RECORDS_HELD = 100_000
"""A snapshot closes, whatever the clocks say, once the partition has moved on this far."""
UNKNOWN_RUN = "unknown"
_TALLY_LIFE_NS = NANOSECONDS // 2
_MEMORY_S = 5


@dataclass(frozen=True, eq=False)
class Closed:
    receipt: Receipt
    snapshot: Snapshot | None


Event = Closed | Rejected


@dataclass
class _Tally:
    """Counts that wait for the next receipt."""

    first_offset: int
    first_ns: int
    idle_ns: int = 0
    late: list[int] = field(default_factory=list)
    duplicate: list[int] = field(default_factory=list)
    rejected: list[int] = field(default_factory=list)
    reasons: Counter[Reason] = field(default_factory=Counter)


def slots_remembered(fleet: Fleet, partitions: int) -> int:
    return max(64, fleet.rate_hz * _MEMORY_S // partitions)


class Aligner:
    def __init__(
        self,
        fleet: Fleet,
        settings: AlignerSettings,
        partition: int = 0,
        partitions: int = 1,
        *,
        in_order: bool = False,
        committed: int = 0,
        history: Sequence[Receipt] = (),
    ) -> None:
        """To take a partition over, give its committed offset and its last published receipts."""
        self._fleet = fleet
        self._settings = settings
        self._partition = partition
        self._partitions = partitions
        self._in_order = in_order
        self._period_s = int(fleet.pmus.stride.max(initial=1)) / fleet.rate_hz
        self._timelines: dict[str, Timeline] = {}
        self._drafts: dict[tuple[str, int], Draft] = {}
        self._tally: _Tally | None = None
        self._events: list[Event] = []
        self._stamp_ns = 0

        last = history[-1] if history else None
        self.next_offset = max(committed, last.resume_offset if last else 0)
        self._run = last.run if last else UNKNOWN_RUN
        self._counted_through = last.offset if last else -1
        self._settled_through = {(past.run, past.slot): past.offset for past in history}
        current = last is not None and self.next_offset <= last.offset + 1
        stamps = last.publishers if last and current else {}
        self._clock = LogClock(round(settings.publisher_timeout_s * NANOSECONDS), stamps)
        for past in history:
            if past.slot is not None and (used := past.used).any():
                timeline = self._timeline(past.run)
                timeline.closed.add(past.slot, used, 0)
                timeline.frontier.advance(past.slot, past.first_arrival_ns, int(used.sum()))

    @property
    def safe_offset(self) -> int:
        """What may be committed once every event returned so far is safely downstream."""
        return min(self._resume_offset(), self._tally.first_offset if self._tally else 1 << 63)

    @property
    def waiting_at_ns(self) -> int | None:
        """The log's time, if anything waits on it. While that stands still, call `pass_time`."""
        return self._clock.log_ns if self._drafts or self._tally or self._clock.stamps else None

    def read(self, offset: int, broker_ns: int, data: bytes) -> list[Event]:
        """Take the partition's next record, whatever its bytes are."""
        self._stamp_ns = broker_ns
        try:
            record = decode_record(data, self._fleet)
            self._stamp_ns = record.sender.stamp_ns or broker_ns
            self._clock.hear(record.sender.publisher, self._stamp_ns)
            # Waits that ended before this record arrived end before it is read.
            self._settle()
            self._take(offset, record, data)
        except RecordError as error:
            self._reject(offset, data, error)
        self.next_offset = offset + 1
        self._settle()
        if self._tally and self._stamp_ns - self._tally.first_ns >= _TALLY_LIFE_NS:
            self._issue()
        return self._take_events()

    def pass_time(self, elapsed_ns: int) -> list[Event]:
        """Wall time has passed, during which the broker answered and the partition was drained."""
        self._clock.pass_time(elapsed_ns)
        self._settle()
        if self._tally:
            self._tally.idle_ns += elapsed_ns
            if self._tally.idle_ns >= _TALLY_LIFE_NS:
                self._issue()
        return self._take_events()

    def finish(self) -> list[Event]:
        """No more records will come: close everything."""
        for draft in sorted(self._drafts.values(), key=lambda draft: draft.slot):
            self._close(draft)
        if self._tally:
            self._issue()
        return self._take_events()

    def _take(self, offset: int, record: FramesRecord | Tick, data: bytes) -> None:
        sender = record.sender
        timeline = self._timeline(sender.run)
        timeline.breakers.hear(sender)
        if isinstance(record, Tick):
            if record.final:
                self._clock.forget(sender.publisher)
            return
        self._switch_to(sender.run)
        slot = record.frames.slot
        if (home := partition_of(slot, self._partitions)) != self._partition:
            raise RecordError(
                Reason.PARTITION,
                f"Slot {slot} belongs on partition {home}. Key each record with its slot's "
                "digits, and partition by CRC-32 as librdkafka does.",
                record.frames.pmus,
            )
        timeline.consensus.hear(record, self._stamp_ns)
        timeline.breakers.hear_frames(record)
        key = (sender.run, slot)
        if offset <= self._settled_through.get(key, -1):
            return
        if key not in self._drafts and slot in timeline.closed:
            self._count_straggler(offset, record, timeline)
            return
        if key not in self._drafts:
            self._drafts[key] = Draft(self._fleet, timeline, record, offset, self._stamp_ns)
            self._drafts[key].deadline_ns += self._settings.wait_ns
        self._collect(self._drafts[key], offset, record, data)

    def _collect(self, draft: Draft, offset: int, record: FramesRecord, data: bytes) -> None:
        repeated = draft.add(record, self._stamp_ns)
        if repeated.size:
            self._tally_for(offset).duplicate += repeated.tolist()
        if draft.doubted is not None:
            draft.doubted.append((offset, data, record.frames.pmus))
            minority_ns = draft.timeline.consensus.minority_since_ns
            # The first few PMUs to speak may be the very ones with a bad clock.
            if minority_ns is None or self._stamp_ns - minority_ns >= self._settings.wait_ns:
                self._judge(draft, self._stamp_ns)
        draft.complete = draft.doubted is None and draft.lacks_nothing()

    def _judge(self, draft: Draft, now_ns: int) -> None:
        """Believe a slot's time if it is near to what most PMUs report."""
        early_s = draft.timeline.consensus.lead_s(draft.slot, now_ns) - self._period_s
        if -self._settings.max_behind_s <= early_s <= self._settings.max_ahead_s:
            if self._leap_s(draft, now_ns):
                return
            draft.doubted = None
            self._advance(draft)
            if early_s > 0:
                # One early PMU must not use up the wait of the others.
                reached_ns = now_ns + round(early_s * NANOSECONDS)
                draft.deadline_ns = max(draft.deadline_ns, reached_ns + self._settings.wait_ns)

    def _leap_s(self, draft: Draft, now_ns: int) -> float:
        """How far too few PMUs would take a stateful estimator ahead; 0 if that is harmless."""
        if not self._in_order:
            return 0
        leap_s = draft.timeline.frontier.leap_s(draft.slot, now_ns, int(draft.used.sum()))
        return leap_s if leap_s - self._period_s > self._settings.max_ahead_s else 0

    def _advance(self, draft: Draft) -> None:
        if self._in_order:
            draft.timeline.frontier.advance(draft.slot, draft.first_ns, int(draft.used.sum()))

    def _count_straggler(self, offset: int, record: FramesRecord, timeline: Timeline) -> None:
        pmus = record.frames.pmus
        lead_s = timeline.consensus.lead_s(record.frames.slot, self._stamp_ns)
        recalled = timeline.closed.recall(record.frames.slot)
        if recalled is None and lead_s < -self._settings.max_behind_s:
            raise self._clock_error(pmus, lead_s)
        used, deadline_ns = recalled or (np.zeros(len(self._fleet.pmus), np.bool_), 0)
        late = pmus[~used[pmus]]
        tally = self._tally_for(offset)
        tally.late += late.tolist()
        tally.duplicate += pmus[used[pmus]].tolist()
        if self._stamp_ns < deadline_ns:
            # It was in time, and is late only because it was not waited for: it has returned.
            timeline.attendance.present(late)

    def _settle(self) -> None:
        """Close what is ready. Nothing is while records that a receipt covers are read again."""
        if self.next_offset <= self._counted_through or not self._drafts:
            return
        self._settled_through.clear()
        now_ns = self._clock.now_ns
        ready = [d for d in self._drafts.values() if d.complete or d.deadline_ns <= now_ns]
        for draft in ready:
            if draft.doubted is not None:
                self._judge(draft, max(draft.deadline_ns, self._stamp_ns))
        for draft in sorted(ready, key=lambda draft: draft.slot):
            due = draft.complete or draft.deadline_ns <= now_ns
            if due and not (self._in_order and self._earlier_than(draft)):
                self._close(draft)
        while self._drafts and (
            len(self._drafts) > self._settings.max_open
            or self.next_offset - self._resume_offset() > MAX_RECORDS_HELD
        ):
            oldest = next(iter(self._drafts.values()))
            for draft in (*(self._earlier_than(oldest) if self._in_order else ()), oldest):
                self._close(draft)

    def _earlier_than(self, draft: Draft) -> list[Draft]:
        earlier = (d for d in self._drafts.values() if d.run == draft.run and d.slot < draft.slot)
        return sorted(earlier, key=lambda other: other.slot)

    def _close(self, draft: Draft) -> None:
        self._switch_to(draft.run)
        del self._drafts[draft.run, draft.slot]
        if draft.doubted is not None:
            self._judge(draft, self._stamp_ns)
        if draft.doubted is not None:
            self._discard(draft, draft.doubted)
            return
        snapshot = draft.snapshot(self._clock.stamps)
        draft.timeline.closed.add(draft.slot, draft.used, draft.deadline_ns)
        self._advance(draft)
        draft.timeline.attendance.present(draft.used)
        if snapshot.missing_pmus.size:
            draft.timeline.attendance.absent(snapshot.missing_pmus, draft.first_ns)
        self._issue(draft, snapshot)

    def _discard(self, draft: Draft, records: list[tuple[int, bytes, IntArray]]) -> None:
        """Reject a slot's frames. The slot stays free for the PMUs that will reach it in time."""
        leap_s = self._leap_s(draft, draft.first_ns)
        lead_s = leap_s or draft.timeline.consensus.lead_s(draft.slot, draft.first_ns)
        for offset, data, pmus in records:
            self._set_aside(offset, data, self._clock_error(pmus, lead_s))
        tally = self._tally_for(self.next_offset)
        tally.rejected += draft.used.nonzero()[0].tolist()
        tally.reasons[Reason.CLOCK] += int(draft.used.sum())
        self._issue(draft)

    def _clock_error(self, pmus: IntArray, lead_s: float) -> RecordError:
        others = f" and {len(pmus) - 1} more" if len(pmus) > 1 else ""
        return RecordError(
            Reason.CLOCK,
            f"The time of {self._fleet.pmus.name[pmus[0]]}{others} is {abs(lead_s):.1f} s "
            f"{'ahead of' if lead_s > 0 else 'behind'} the other PMUs'. Check its clock.",
            pmus,
        )

    def _reject(self, offset: int, data: bytes, error: RecordError) -> None:
        self._set_aside(offset, data, error)
        pmus = [] if error.pmus is None else error.pmus.tolist()
        tally = self._tally_for(offset)
        tally.rejected += pmus
        tally.reasons[error.reason] += len(pmus) or 1

    def _set_aside(self, offset: int, data: bytes, error: RecordError) -> None:
        rows = () if error.pmus is None else np.unique(error.pmus)
        names = tuple(self._fleet.pmus.name[row] for row in rows)
        self._events.append(
            Rejected(self._partition, offset, error.reason, str(error), names, data)
        )

    def _tally_for(self, offset: int) -> _Tally:
        """Where a record is counted: nowhere that lasts, if a published receipt has it already."""
        if offset <= self._counted_through:
            return _Tally(offset, self._stamp_ns)
        self._tally = self._tally or _Tally(offset, self._stamp_ns)
        return self._tally

    def _switch_to(self, run: str) -> None:
        if run != self._run and self._tally:
            self._issue()
        self._run = run

    def _issue(self, draft: Draft | None = None, snapshot: Snapshot | None = None) -> None:
        tally, self._tally = self._tally or _Tally(0, 0), None
        receipt = Receipt(
            self._run,
            self._partition,
            self.next_offset - 1,
            self._resume_offset(),
            dict(self._clock.stamps),
            draft.slot if draft else None,
            draft.first_ns if draft else tally.first_ns,
            draft.deadline_ns if draft and not draft.complete else 0,
            draft.arrival_ms if draft and snapshot else np.full(len(self._fleet.pmus), np.nan),
            np.array(tally.late, np.int64),
            np.array(tally.duplicate, np.int64),
            np.array(tally.rejected, np.int64),
            dict(tally.reasons),
        )
        self._events.append(Closed(receipt, snapshot))

    def _resume_offset(self) -> int:
        return next((draft.first_offset for draft in self._drafts.values()), self.next_offset)

    def _timeline(self, run: str) -> Timeline:
        timeline = self._timelines.pop(run, None) or Timeline(
            self._fleet,
            slots_remembered(self._fleet, self._partitions),
            self._settings,
            self._in_order,
        )
        self._timelines[run] = timeline
        if len(self._timelines) > MAX_RUNS:
            del self._timelines[next(iter(self._timelines))]
        return timeline

    def _take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events
