"""The partitions that one worker owns: reading on where another left off, and publishing.

An offset becomes safe to commit only after the broker has confirmed everything that the records
before it gave rise to. All of this runs on one thread, off Faust's event loop.
"""

import logging
from collections import deque
from collections.abc import Iterable, Mapping

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.records import slot_key
from gridtwin.phasors.result_records import decode_receipt, encode_rejected, encode_result
from gridtwin.phasors.results import Receipt, Rejected, Result
from gridtwin.phasors.wire import RecordError
from gridtwin.processors.align.aligner import Aligner, slots_remembered
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.processors.driver import Driver
from gridtwin.processors.pipeline import Pipeline
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader, Record, report_loss

SERVICE = "process"
_READ_BACK_RECORDS = 256
_log = logging.getLogger(__name__)


class Shard:
    def __init__(
        self,
        fleet: Fleet,
        settings: AlignerSettings,
        partitions: int,
        pipeline: Pipeline,
        outbox: Outbox,
        reader: PartitionReader,
    ) -> None:
        self._driver = Driver(fleet, settings, partitions, pipeline, self._publish)
        self.summary = self._driver.summary
        self._fleet = fleet
        self._partitions = partitions
        self._outbox = outbox
        self._reader = reader
        self._marks: deque[tuple[int, dict[int, int]]] = deque()
        """Offsets that are safe once the outbox has confirmed that many records."""
        self._drained: dict[int, tuple[int, int]] = {}

    @property
    def aligners(self) -> dict[int, Aligner]:
        return self._driver.aligners

    @property
    def waiting_at_ns(self) -> dict[int, int | None]:
        """Safe to read from another thread."""
        return {partition: aligner.waiting_at_ns for partition, aligner in self.aligners.items()}

    def assign(self, partitions: Iterable[int]) -> None:
        committed = self._reader.committed(SERVICE, "frames")
        self._driver.release()
        for partition in sorted(partitions):
            self._take_over(partition, committed.get(partition))
        _log.info("Processing partitions %s of %d", list(self.aligners), self._partitions)

    def release(self) -> dict[int, int]:
        """Drop what is open, once all that is closed is where the next owner will look for it."""
        self._driver.release()
        self._outbox.flush()
        self._drained = {}
        return self._safe_offsets()

    def process(self, records: Iterable[Record]) -> dict[int, int]:
        """Take records in, and return the offsets that have become safe to commit."""
        for record in records:
            aligner = self.aligners.get(record.partition)
            if aligner is not None and record.offset >= aligner.next_offset:
                self.catch_up(record.partition, record.offset)
                self._driver.read(*record)
        for partition, (end, elapsed_ns) in list(self._drained.items()):
            if self.aligners[partition].next_offset >= end:
                del self._drained[partition]
                self._driver.pass_time(partition, elapsed_ns)
        self._driver.flush()
        if self._marks and self._marks[-1][0] == self._outbox.sent:
            self._marks.pop()
        safe = {partition: aligner.safe_offset for partition, aligner in self.aligners.items()}
        self._marks.append((self._outbox.sent, safe))
        return self._safe_offsets()

    def note_ends(self, ends: Mapping[int, int], elapsed_ns: int) -> None:
        """The broker has just named these end offsets: on reaching them, this time has passed."""
        for partition in ends.keys() & self.aligners.keys():
            self._drained.setdefault(partition, (ends[partition], elapsed_ns))

    def catch_up(self, partition: int, offset: int) -> None:
        """Fetch whatever lies before an offset and was not delivered. No gap goes unnoticed."""
        aligner = self.aligners.get(partition)
        if aligner is None or aligner.next_offset >= offset:
            return
        start = max(aligner.next_offset, self._reader.bounds("frames", partition).start)
        report_loss("the frames topic", partition, start - aligner.next_offset)
        for record in self._reader.read("frames", partition, range(start, offset)):
            self._driver.read(*record)
        aligner.next_offset = offset

    def _publish(self, item: Result | Rejected) -> None:
        if isinstance(item, Rejected):
            origin = b"%d:%d" % (item.partition, item.offset)
            self._outbox.send("rejected", 0, origin, encode_rejected(item))
        else:
            receipt = item.receipt
            key = None if receipt.slot is None else slot_key(receipt.slot)
            self._outbox.send("estimates", receipt.partition, key, encode_result(item, self._fleet))

    def _safe_offsets(self) -> dict[int, int]:
        confirmed, safe = self._outbox.confirmed(), {}
        while self._marks and self._marks[0][0] <= confirmed:
            safe = self._marks.popleft()[1]
        return safe

    def _take_over(self, partition: int, committed: int | None) -> None:
        held = self._reader.bounds("frames", partition)
        history = self._read_back(partition)
        if history and history[-1].offset >= held.stop:
            _log.warning(
                "Partition %d of the frames topic has been replaced by a new one", partition
            )
            history = []
        start = held.start if committed is None or committed > held.stop else committed
        self._driver.adopt(partition, start, history)

    def _read_back(self, partition: int) -> list[Receipt]:
        """The receipts since the last one's resume offset, and enough for the slots remembered."""
        held = self._reader.bounds("estimates", partition)
        wanted = slots_remembered(self._fleet, self._partitions) + _READ_BACK_RECORDS // 4
        history: list[Receipt] = []
        for stop in range(held.stop, held.start, -_READ_BACK_RECORDS):
            offsets = range(max(stop - _READ_BACK_RECORDS, held.start), stop)
            found = list(self._receipts(self._reader.read("estimates", partition, offsets)))
            history[:0] = found
            wanted -= sum(bool(receipt.used.any()) for receipt in found)
            if not found or (wanted <= 0 and history[0].offset < history[-1].resume_offset):
                break
        return history

    def _receipts(self, records: Iterable[Record]) -> Iterable[Receipt]:
        for record in records:
            try:
                yield decode_receipt(record.value, self._fleet)
            except RecordError as error:
                _log.debug("An earlier run's result says nothing about this one: %s", error)
