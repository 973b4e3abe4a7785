"""Records of one partition in; snapshots, receipts and rejections out. No I/O and no clock.

Invariants:
- A slot closes once: when each awaited PMU has reported or been given up by its publisher, or
  its wait has run out in log time.
- Every frame is counted in exactly one receipt, as used, late, duplicate or rejected.
- A receipt accounts for all records up to its offset, except the frames of slots still open. An
  aligner built from any prefix of the receipts therefore goes on without changing a count.
"""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridtwin.arrays import IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import Bundle, GivenUp, decode_any
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.records import FramesRecord, Sender, Tick, decode_given_up, partition_of
from gridtwin.phasors.results import Receipt, Rejected
from gridtwin.phasors.wire import Reason, RecordError
from gridtwin.processors.align.clocks import LogClock
from gridtwin.processors.align.pending import PendingSlot
from gridtwin.processors.align.run_state import RunState
from gridtwin.processors.align.settings import AlignerSettings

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


Aligned = Closed | Rejected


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


_NO_COUNTS = _Tally(0, 0)


def _as_rows(pmus: list[int]) -> IntArray:
    return np.array(pmus, np.int64) if pmus else no_rows()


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
        self._run_states: dict[str, RunState] = {}
        self._pending: dict[tuple[str, int], PendingSlot] = {}
        self._tally: _Tally | None = None
        self._events: list[Aligned] = []
        self._stamp_ns = 0

        last = history[-1] if history else None
        self.next_offset = max(committed, last.resume_offset if last else 0)
        self._run = last.run if last else UNKNOWN_RUN
        self._counted_through = last.offset if last else -1
        self._settled_through = {(past.run, past.slot): past.offset for past in history}
        current = last is not None and self.next_offset <= last.offset + 1
        stamps = last.publishers if last and current else {}
        self._clock = LogClock(round(settings.publisher_timeout_s * NANOSECONDS), stamps)
        self._history = deque(history)
        self._recall(self.next_offset)

    @property
    def safe_offset(self) -> int:
        """What may be committed once every event returned so far is safely downstream."""
        return min(self._resume_offset(), self._tally.first_offset if self._tally else 1 << 63)

    @property
    def waiting_at_ns(self) -> int | None:
        """The log's time, if anything waits on it. While that stands still, call `pass_time`."""
        return self._clock.log_ns if self._pending or self._tally or self._clock.stamps else None

    def read(
        self, offset: int, broker_ns: int, data: bytes, given_up: bytes | None = None
    ) -> list[Aligned]:
        """Take the partition's next record and its header, whatever their bytes are."""
        self._stamp_ns = broker_ns
        self._recall(offset)
        try:
            record = decode_any(data, self._fleet)
            sender = record.sender
            if isinstance(record, Bundle):
                self._take_bundle(offset, broker_ns, record, data)
            else:
                self._arrive(sender, broker_ns)
                self._take(offset, record, data)
            if given_up and self._settings.wait_ms is None and isinstance(record, Tick):
                named = decode_given_up(given_up, self._fleet)
                self._give_up(sender.run, GivenUp(self._stamp_ns, *named))
        except RecordError as error:
            self._reject(offset, data, error)
        self.next_offset = offset + 1
        self._recall(self.next_offset)
        self._settle()
        if self._tally and self._stamp_ns - self._tally.first_ns >= _TALLY_LIFE_NS:
            self._issue()
        return self._take_events()

    def pass_time(self, elapsed_ns: int) -> list[Aligned]:
        """Wall time has passed, during which the broker answered and the partition was drained."""
        self._clock.pass_time(elapsed_ns)
        self._settle()
        if self._tally:
            self._tally.idle_ns += elapsed_ns
            if self._tally.idle_ns >= _TALLY_LIFE_NS:
                self._issue()
        return self._take_events()

    def finish(self) -> list[Aligned]:
        """No more records will come: close everything."""
        for pending in sorted(self._pending.values(), key=lambda pending: pending.slot):
            self._close(pending)
        if self._tally:
            self._issue()
        return self._take_events()

    def _recall(self, offset: int) -> None:
        """Note the slots that had closed before this record, and no later ones.

        Those would make a slot look long gone that was still open when the last owner stopped.
        """
        while self._history and self._history[0].offset < offset:
            past = self._history.popleft()
            if past.slot is not None and (used := past.used).any():
                run_state = self._run_state(past.run)
                run_state.closed.add(past.slot, used, 0)
                run_state.frontier.advance(past.slot, past.first_arrival_ns, int(used.sum()))

    def _hear(self, sender: Sender, broker_ns: int) -> None:
        self._stamp_ns = sender.stamp_ns or broker_ns
        self._clock.hear(sender.publisher, self._stamp_ns)

    def _arrive(self, sender: Sender, broker_ns: int) -> None:
        """Waits that ended before a record arrived end before it is read."""
        self._hear(sender, broker_ns)
        self._settle()

    def _take_bundle(self, offset: int, broker_ns: int, bundle: Bundle, data: bytes) -> None:
        """No slot closes in the middle of it, because a receipt can name only whole records."""
        sender, errors = bundle.sender, list(bundle.damage)
        self._arrive(bundle.parts[0].sender if bundle.parts else sender, broker_ns)
        self._take(offset, Tick(sender), data)
        if bundle.parts:
            self._switch_to(sender.run)
        for part in bundle.parts:
            self._stamp_ns = part.sender.stamp_ns or broker_ns
            try:
                self._take(offset, part, data)
            except RecordError as error:
                errors.append(error)
        for reason in errors:
            self._reject(offset, data, reason)
        for given_up in bundle.given_up if self._settings.wait_ms is None else ():
            self._give_up(sender.run, given_up)
        self._hear(sender, broker_ns)

    def _give_up(self, run: str, given_up: GivenUp) -> None:
        if pending := self._pending.get((run, given_up.slot)):
            pending.give_up(given_up.pmus, given_up.stamp_ns)

    def _take(self, offset: int, record: FramesRecord | Tick, data: bytes) -> None:
        sender = record.sender
        run_state = self._run_state(sender.run)
        run_state.breakers.hear(sender)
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
        run_state.consensus.hear(record, self._stamp_ns)
        run_state.breakers.hear_frames(record)
        key = (sender.run, slot)
        if offset <= self._settled_through.get(key, -1):
            return
        if key not in self._pending and slot in run_state.closed:
            self._count_straggler(offset, record, run_state)
            return
        if key not in self._pending:
            self._pending[key] = PendingSlot(self._fleet, run_state, record, offset, self._stamp_ns)
            self._pending[key].deadline_ns += self._settings.wait_ns
        self._collect(self._pending[key], offset, record, data)

    def _collect(
        self, pending: PendingSlot, offset: int, record: FramesRecord, data: bytes
    ) -> None:
        repeated = pending.add(record, self._stamp_ns)
        if repeated.size:
            self._tally_for(offset).duplicate += repeated.tolist()
        if pending.doubted is not None:
            pending.doubted.append((offset, data, record.frames.pmus))
            minority_ns = pending.run_state.consensus.minority_since_ns
            # The first few PMUs to speak may be the very ones with a bad clock.
            if minority_ns is None or self._stamp_ns - minority_ns >= self._settings.wait_ns:
                self._judge(pending, self._stamp_ns)
        pending.count()

    def _judge(self, pending: PendingSlot, now_ns: int) -> None:
        """Believe a slot's time if it is near to what most PMUs report."""
        early_s = pending.run_state.consensus.lead_s(pending.slot, now_ns) - self._period_s
        if -self._settings.max_behind_s <= early_s <= self._settings.max_ahead_s:
            if self._leap_s(pending, now_ns):
                return
            pending.doubted = None
            self._advance(pending)
            if early_s > 0:
                # One early PMU must not use up the wait of the others.
                reached_ns = now_ns + round(early_s * NANOSECONDS)
                pending.deadline_ns = max(pending.deadline_ns, reached_ns + self._settings.wait_ns)

    def _leap_s(self, pending: PendingSlot, now_ns: int) -> float:
        """How far too few PMUs would take a stateful estimator ahead; 0 if that is harmless."""
        if not self._in_order:
            return 0
        leap_s = pending.run_state.frontier.leap_s(pending.slot, now_ns, int(pending.used.sum()))
        return leap_s if leap_s - self._period_s > self._settings.max_ahead_s else 0

    def _advance(self, pending: PendingSlot) -> None:
        if self._in_order:
            pending.run_state.frontier.advance(
                pending.slot, pending.first_ns, int(pending.used.sum())
            )

    def _count_straggler(self, offset: int, record: FramesRecord, run_state: RunState) -> None:
        pmus = record.frames.pmus
        lead_s = run_state.consensus.lead_s(record.frames.slot, self._stamp_ns)
        recalled = run_state.closed.recall(record.frames.slot)
        if recalled is None and lead_s < -self._settings.max_behind_s:
            raise self._clock_error(pmus, lead_s)
        used, deadline_ns = recalled or (np.zeros(len(self._fleet.pmus), np.bool_), 0)
        late = pmus[~used[pmus]]
        tally = self._tally_for(offset)
        tally.late += late.tolist()
        tally.duplicate += pmus[used[pmus]].tolist()
        if self._stamp_ns < deadline_ns:
            # It was in time, and is late only because it was not waited for: it has returned.
            run_state.attendance.present(np.bincount(late, minlength=len(used)) > 0)

    def _settle(self) -> None:
        """Close what is ready. Nothing is while records that a receipt covers are read again."""
        if self.next_offset <= self._counted_through or not self._pending:
            return
        self._settled_through.clear()
        now_ns = self._clock.now_ns
        ready = [d for d in self._pending.values() if d.complete or d.deadline_ns <= now_ns]
        for pending in ready:
            if pending.doubted is not None:
                self._judge(pending, max(pending.deadline_ns, self._stamp_ns))
        for pending in sorted(ready, key=lambda pending: pending.slot):
            due = pending.complete or pending.deadline_ns <= now_ns
            if due and not (self._in_order and self._earlier_than(pending)):
                self._close(pending)
        while self._pending and (
            len(self._pending) > self._settings.max_open
            or self.next_offset - self._resume_offset() > MAX_RECORDS_HELD
        ):
            oldest = next(iter(self._pending.values()))
            for pending in (*(self._earlier_than(oldest) if self._in_order else ()), oldest):
                self._close(pending)

    def _earlier_than(self, pending: PendingSlot) -> list[PendingSlot]:
        earlier = (
            d for d in self._pending.values() if d.run == pending.run and d.slot < pending.slot
        )
        return sorted(earlier, key=lambda other: other.slot)

    def _close(self, pending: PendingSlot) -> None:
        self._switch_to(pending.run)
        del self._pending[pending.run, pending.slot]
        if pending.doubted is not None:
            self._judge(pending, self._stamp_ns)
        if pending.doubted is not None:
            self._discard(pending, pending.doubted)
            return
        snapshot = pending.snapshot(self._clock.stamps)
        pending.run_state.closed.add(pending.slot, pending.used, pending.deadline_ns)
        self._advance(pending)
        pending.run_state.attendance.present(pending.used)
        if snapshot.missing_pmus.size:
            pending.run_state.attendance.absent(snapshot.missing_pmus, pending.first_ns)
        self._issue(pending, snapshot)

    def _discard(self, pending: PendingSlot, records: list[tuple[int, bytes, IntArray]]) -> None:
        """Reject a slot's frames. The slot stays free for the PMUs that will reach it in time."""
        leap_s = self._leap_s(pending, pending.first_ns)
        lead_s = leap_s or pending.run_state.consensus.lead_s(pending.slot, pending.first_ns)
        for offset, data, pmus in records:
            self._set_aside(offset, data, self._clock_error(pmus, lead_s))
        tally = self._tally_for(self.next_offset)
        tally.rejected += pending.used.nonzero()[0].tolist()
        tally.reasons[Reason.CLOCK] += int(pending.used.sum())
        self._issue(pending)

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

    def _issue(self, pending: PendingSlot | None = None, snapshot: Snapshot | None = None) -> None:
        tally, self._tally = self._tally or _NO_COUNTS, None
        receipt = Receipt(
            self._run,
            self._partition,
            self.next_offset - 1,
            self._resume_offset(),
            dict(self._clock.stamps),
            pending.slot if pending else None,
            pending.first_ns if pending else tally.first_ns,
            pending.wait_end_ns if pending else 0,
            pending.arrival_ms if pending and snapshot else np.full(len(self._fleet.pmus), np.nan),
            _as_rows(tally.late),
            _as_rows(tally.duplicate),
            _as_rows(tally.rejected),
            dict(tally.reasons),
        )
        self._events.append(Closed(receipt, snapshot))

    def _resume_offset(self) -> int:
        return next((pending.first_offset for pending in self._pending.values()), self.next_offset)

    def _run_state(self, run: str) -> RunState:
        run_state = self._run_states.pop(run, None) or RunState(
            self._fleet,
            slots_remembered(self._fleet, self._partitions),
            self._settings,
            self._in_order,
        )
        self._run_states[run] = run_state
        if len(self._run_states) > MAX_RUNS:
            del self._run_states[next(iter(self._run_states))]
        return run_state

    def _take_events(self) -> list[Aligned]:
        events, self._events = self._events, []
        return events
