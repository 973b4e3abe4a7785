"""What Kafka's own records say of a step: when each thing happened, and what has no answer.

A simulated frame is stamped with the time at which it was due, so every time here runs from that.
One that goes through a gateway is stamped later, and was due at its slot's own time.
"""

from array import array
from collections import defaultdict

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import Bundle, decode_any
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.records import FramesRecord
from gridtwin.phasors.result_bundles import decode_results
from gridtwin.phasors.results import FrameCounts, Result
from gridtwin.transport.reader import Record

_BROKER_TICK_NS = 1_000_000
"""The broker cuts its stamps down to this. Adding it back errs on the slow side."""


class Ledger:
    """Counts cover the whole step. Times leave out what was due before `measured_from_ns`."""

    def __init__(self, fleet: Fleet, measured_from_ns: int, through_gateway: bool = False) -> None:
        self.frames_sent = 0
        self.frames = FrameCounts()
        self.estimates = 0
        self.times_ms: dict[str, array[float]] = defaultdict(lambda: array("f"))
        self._fleet, self._through_gateway = fleet, through_gateway
        self._from_ns = measured_from_ns
        self._sent_slots: set[int] = set()
        self._closed_slots: set[int] = set()

    @property
    def slots_unanswered(self) -> int:
        return len(self._sent_slots - self._closed_slots)

    def add_frames(self, record: Record) -> None:
        decoded = decode_any(record.value, self._fleet)
        for part in decoded.parts if isinstance(decoded, Bundle) else [decoded]:
            if isinstance(part, FramesRecord):
                self._add_part(part, record.broker_ns)

    def _add_part(self, decoded: FramesRecord, broker_ns: int) -> None:
        due_ns, slot = decoded.sender.stamp_ns, decoded.frames.slot
        self.frames_sent += len(decoded.frames.pmus)
        # The frame of a wrong clock names a slot that is owed no estimate.
        if abs(slot_time_ns(slot, self._fleet.rate_hz) - due_ns) < NANOSECONDS:
            self._sent_slots.add(slot)
        due_ns = self._due_ns(slot, due_ns)
        if due_ns >= self._from_ns:
            self._note("send", due_ns, broker_ns + _BROKER_TICK_NS)

    def add_result(self, record: Record) -> None:
        for result in decode_results(record.value, self._fleet):
            self._add_one(result, record.broker_ns)

    def _add_one(self, result: Result, broker_ns: int) -> None:
        receipt = result.receipt
        self.frames.add(receipt)
        if receipt.slot is not None:
            self._closed_slots.add(receipt.slot)
        if result.estimate is None:
            return
        self.estimates += 1
        due_ns = self._due_ns(result.estimate.snapshot.slot, receipt.last_arrival_ns)
        published_ns = broker_ns + _BROKER_TICK_NS
        if due_ns < self._from_ns:
            return
        ready_ns = max(due_ns, min(receipt.wait_end_ns, result.closed_ns))
        self._note("all", due_ns, published_ns)
        if not receipt.wait_end_ns:
            self._note("unwaited", due_ns, published_ns)
        self._note("after_wait", ready_ns, published_ns)
        self._note("wait", due_ns, ready_ns)
        self._note("deliver", ready_ns, result.closed_ns)
        self._note("estimate", result.closed_ns, result.published_ns)
        self._note("publish", result.published_ns, published_ns)

    def _due_ns(self, slot: int, stamp_ns: int) -> int:
        return slot_time_ns(slot, self._fleet.rate_hz) if self._through_gateway else stamp_ns

    def _note(self, name: str, start_ns: int, end_ns: int) -> None:
        self.times_ms[name].append((end_ns - start_ns) / 1e6)
