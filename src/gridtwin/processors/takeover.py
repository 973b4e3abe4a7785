"""What the results on a partition say about where its last owner stopped."""

from collections.abc import Iterator

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.result_bundles import decode_receipts
from gridtwin.phasors.results import Receipt
from gridtwin.phasors.wire import RecordError, fingerprint_of
from gridtwin.processors.align.aligner import slots_remembered
from gridtwin.transport.reader import PartitionReader, Record
from gridtwin.transport.runs import Runs

ORIGIN_HEADER = "gridtwin.frames-topic.1"
"""On a result: the id of the frames topic that its receipt's offsets are of."""
_CHUNK_RECORDS = 256


class Takeover:
    """One partition, as a worker finds it."""

    def __init__(
        self,
        reader: PartitionReader,
        runs: Runs,
        partition: int,
        committed: int | None,
        frames_id: bytes,
    ) -> None:
        self._reader, self._runs = reader, runs
        self._partition, self._frames_id = partition, frames_id
        self._frames = reader.bounds("frames", partition)
        self._replaced = False
        latest = next((chunk for chunk in self._chunks() if chunk), None)
        # Nothing of a new topic has been published yet, so any commit is of the old one.
        untouched = self._replaced and latest is None
        usable = committed is not None and committed <= self._frames.stop and not untouched
        self.start = committed if committed is not None and usable else self._frames.start
        """Where to read on from."""

    def history(self, fleet: Fleet, partitions: int) -> list[Receipt]:
        """A fleet's receipts since its last one's resume offset, and for some slots before."""
        wanted = slots_remembered(fleet, partitions) + _CHUNK_RECORDS // 4
        history: list[Receipt] = []
        for chunk in self._chunks():
            found = [receipt for other, receipt in chunk if other == fleet.fingerprint]
            history[:0] = found
            earlier = (one for one in found if one.offset < history[-1].resume_offset)
            wanted -= sum(bool(receipt.used.any()) for receipt in earlier)
            if wanted <= 0:
                break
            if chunk and not found and chunk[-1][1].offset < self.start:
                break
        return history

    def _chunks(self) -> Iterator[list[tuple[bytes, Receipt]]]:
        """Backwards, and no further than the results of an earlier frames topic."""
        held = self._reader.bounds("estimates", self._partition)
        marked = False
        for stop in range(held.stop, held.start, -_CHUNK_RECORDS):
            offsets = range(max(stop - _CHUNK_RECORDS, held.start), stop)
            records = list(self._reader.read("estimates", self._partition, offsets))
            origins = {record.header(ORIGIN_HEADER) for record in records}
            # Workers of version 0.1 leave no mark, but beside marked results none is a worker's.
            marked |= origins != {None}
            wanted = self._frames_id if marked else None
            own = (record for record in records if record.header(ORIGIN_HEADER) == wanted)
            read = [(record, found) for record in own for found in self._receipts(record.value)]
            if not marked and read and self._predates_its_frames(read[-1][0], read[-1][1][1]):
                self._replaced = True
                return
            chunk = [found for _, found in read]
            self._replaced = bool(origins - {None, self._frames_id})
            yield chunk
            if self._replaced:
                return

    def _predates_its_frames(self, result: Record, receipt: Receipt) -> bool:
        """Then the offset that it names is of another topic."""
        if receipt.offset not in self._frames:
            return receipt.offset >= self._frames.stop
        named = range(receipt.offset, receipt.offset + 1)
        frames = self._reader.read("frames", self._partition, named)
        return any(record.broker_ns > result.broker_ns for record in frames)

    def _receipts(self, data: bytes) -> list[tuple[bytes, Receipt]]:
        fleet = self._runs.fleet(fingerprint_of(data))
        try:
            return (
                [(fleet.fingerprint, one) for one in decode_receipts(data, fleet)] if fleet else []
            )
        except RecordError:
            return []
