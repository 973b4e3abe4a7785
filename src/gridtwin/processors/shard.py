"""The partitions that one worker owns: reading on where another left off, and publishing.

An offset becomes safe to commit only after the broker has confirmed everything that the records
before it gave rise to. Each fleet whose records turn up gets a driver of its own. All of this runs
on one thread, off Faust's event loop.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.records import GIVEN_UP_HEADER, slot_key
from gridtwin.phasors.result_bundles import bundled, encode_results
from gridtwin.phasors.result_records import encode_rejected
from gridtwin.phasors.results import Rejected, Result
from gridtwin.processors.align.aligner import Aligner
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.processors.driver import Driver
from gridtwin.processors.pipeline import Pipeline
from gridtwin.processors.summary import Summary
from gridtwin.processors.takeover import ORIGIN_HEADER, Takeover
from gridtwin.transport.broker import TopicIds
from gridtwin.transport.models import REVISION_HEADER, ModelFollower
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader, Record, report_loss
from gridtwin.transport.runs import Runs, UndescribedError, title
from gridtwin.troubles import Troubles

SERVICE = "process"
MAX_FLEETS = 8
_RETRY_S = 0.5
_UNCHECKED_S = 3.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Clients:
    """A shard's own, for its thread alone."""

    outbox: Outbox
    reader: PartitionReader
    runs: Runs
    topics: TopicIds


@dataclass
class _Partition:
    takeover: Takeover
    position: int
    """The next offset to read."""
    fleet: Fleet
    """That of its latest sound record, in whose receipts strays are counted."""


class Shard:
    def __init__(
        self,
        settings: AlignerSettings,
        partitions: int,
        pipeline_for: Callable[[Fleet], Pipeline],
        clients: Clients,
        summary: Summary,
        troubles: Troubles,
        bundle: bool = False,
    ) -> None:
        self._bundle = bundle
        self.leaving = threading.Event()
        """Any thread may set it, to end a wait for a run's description."""
        self.held_up = False
        """Such a wait is going on."""
        self.behind_s = 0.0
        """The age of the latest record when it was read."""
        self._settings, self._count, self._pipeline_for = settings, partitions, pipeline_for
        self._clients, self._summary, self._troubles = clients, summary, troubles
        self._frames_id = clients.topics.ids.get("frames", b"")
        self._runs_end = 0
        self._models = ModelFollower(clients.runs.fleet, troubles)
        self._partitions: dict[int, _Partition] = {}
        self._drivers: dict[bytes, tuple[Fleet, Driver]] = {}
        """By fingerprint. Both are replaced, never changed, for the sake of those who read them."""
        self._marks: deque[tuple[int, dict[int, int]]] = deque()
        """Offsets that are safe once the outbox has confirmed that many records."""
        self._drained: dict[int, tuple[int, int]] = {}

    @property
    def positions(self) -> dict[int, int]:
        """Safe to read from another thread, as is `waiting_at_ns`."""
        return {number: partition.position for number, partition in self._partitions.items()}

    @property
    def waiting_at_ns(self) -> dict[int, int | None]:
        def earliest(number: int) -> int | None:
            times = (aligner.waiting_at_ns for aligner in self._aligners(number))
            return min((time_ns for time_ns in times if time_ns is not None), default=None)

        return {number: earliest(number) for number in self._partitions}

    def assign(self, partitions: Iterable[int]) -> None:
        clients = self._clients
        self.release()
        committed = clients.reader.committed(SERVICE, "frames")
        clients.runs.refresh()
        self._models.catch_up(clients.reader)
        taken = {}
        for number in sorted(partitions):
            found = Takeover(
                clients.reader, clients.runs, number, committed.get(number), self._frames_id
            )
            taken[number] = _Partition(found, found.start, clients.runs.own)
        self._partitions = taken
        _log.info("Processing partitions %s of %d", list(taken), self._count)

    def release(self) -> dict[int, int]:
        """Drop what is open, once all that is closed is where the next owner will look for it."""
        self._flush()
        self._mark()
        for _, driver in self._drivers.values():
            driver.release()
        self._clients.outbox.flush()
        self._partitions, self._drained = {}, {}
        return self._safe_offsets()

    def process(self, records: Iterable[Record]) -> dict[int, int]:
        """Take records in, and return the offsets that have become safe to commit."""
        self.take(records)
        self._mark()
        return self._safe_offsets()

    def take(self, records: Iterable[Record]) -> None:
        """Align records, and publish the results of all that closes."""
        # Only a worker that was frozen has not looked for so long.
        self._clients.topics.check(_UNCHECKED_S)
        self._follow_corrections()
        with suppress(UndescribedError):
            for record in records:
                partition = self._partitions.get(record.partition)
                if partition is not None and record.offset >= partition.position:
                    self._fetch(record.partition, record.offset)
                    self._read(record)
        for number, (end, elapsed_ns) in list(self._drained.items()):
            if self._partitions[number].position >= end:
                del self._drained[number]
                for _, driver in self._drivers.values():
                    if number in driver.aligners:
                        driver.pass_time(number, elapsed_ns)
        self._flush()

    def note_ends(self, ends: Mapping[int, int], elapsed_ns: int) -> None:
        """The broker has just named these end offsets: on reaching them, this time has passed."""
        for number in ends.keys() & self._partitions.keys():
            self._drained.setdefault(number, (ends[number], elapsed_ns))

    def catch_up(self, number: int, offset: int) -> None:
        """Fetch whatever lies before an offset and was not delivered."""
        if number in self._partitions:
            with suppress(UndescribedError):
                self._fetch(number, offset)

    def look_around(self, probe: PartitionReader) -> None:
        """From another thread, so that no snapshot waits for the broker's answers."""
        self._clients.topics.check(0)
        if ends := probe.ends("runs", [0]):
            self._runs_end = ends[0]
            self._models.catch_up(probe)

    def _follow_corrections(self) -> None:
        """A source that starts again may describe its fleet with a corrected case."""
        runs = self._clients.runs
        if self._runs_end <= runs.position:
            return
        runs.refresh()
        for fingerprint, (fleet, driver) in self._drivers.items():
            if (latest := runs.fleet(fingerprint)) and latest is not fleet:
                driver.estimate_with(self._pipeline_of(latest))
                self._drivers = self._drivers | {fingerprint: (latest, driver)}

    def _fetch(self, number: int, offset: int) -> None:
        """No gap goes unnoticed."""
        partition, reader = self._partitions[number], self._clients.reader
        if partition.position >= offset:
            return
        start = max(partition.position, reader.bounds("frames", number).start)
        report_loss(self._troubles, "the frames topic", number, start - partition.position)
        for record in reader.read("frames", number, range(start, offset)):
            self._read(record)
        partition.position = offset

    def _read(self, record: Record) -> None:
        partition = self._partitions[record.partition]
        fleet = partition.fleet = self._await_fleet(record) or partition.fleet
        driver = self._driver_of(fleet)
        if record.partition not in driver.aligners:
            history = partition.takeover.history(fleet, self._count)
            driver.adopt(record.partition, partition.takeover.start, history)
        if record.offset >= driver.aligners[record.partition].next_offset:
            driver.read(*record[:4], record.header(GIVEN_UP_HEADER))
        partition.position = record.offset + 1
        self.behind_s = (time.time_ns() - record.broker_ns) / NANOSECONDS

    def _await_fleet(self, record: Record) -> Fleet | None:
        """It raises UndescribedError only when the partitions are to be left."""
        while True:
            try:
                fleet = self._clients.runs.fleet_of("frames", record)
            except UndescribedError as error:
                self.held_up = True
                self._troubles.note("undescribed", str(error))
                if self.leaving.wait(_RETRY_S):
                    self.held_up = False
                    raise
            else:
                if self.held_up:
                    self.held_up = False
                    self._troubles.clear("undescribed")
                return fleet

    def _driver_of(self, fleet: Fleet) -> Driver:
        if fleet.fingerprint not in self._drivers:
            if fleet is not self._clients.runs.own:
                _log.info("Following fleet %s: %s", fleet.fingerprint.hex(), title(fleet))
            pipeline, publish = self._pipeline_of(fleet), partial(self._publish, fleet)
            driver = Driver(fleet, self._settings, self._count, pipeline, publish, self._summary)
            self._drivers = self._drivers_to_keep() | {fleet.fingerprint: (fleet, driver)}
        return self._drivers[fleet.fingerprint][1]

    def _pipeline_of(self, fleet: Fleet) -> Pipeline:
        pipeline = self._pipeline_for(fleet)
        pipeline.models = self._models.shelf
        return pipeline

    def _drivers_to_keep(self) -> dict[bytes, tuple[Fleet, Driver]]:
        """One that holds nothing can be made again from its receipts, as in a takeover."""
        kept = dict(self._drivers)
        for fingerprint, (_, driver) in self._drivers.items():
            idle = all(one.waiting_at_ns is None for one in driver.aligners.values())
            if len(kept) >= MAX_FLEETS and idle:
                driver.release()
                self._clients.outbox.flush()
                del kept[fingerprint]
        return kept

    def _aligners(self, number: int) -> list[Aligner]:
        found = (driver.aligners.get(number) for _, driver in self._drivers.values())
        return [aligner for aligner in found if aligner is not None]

    def _flush(self) -> None:
        for _, driver in self._drivers.values():
            driver.flush()

    def _mark(self) -> None:
        """Only after a flush: an aligner counts what it has closed as sent."""
        sent = self._clients.outbox.sent
        if self._marks and self._marks[-1][0] == sent:
            self._marks.pop()
        self._marks.append((sent, {number: self._safe(number) for number in self._partitions}))

    def _safe(self, number: int) -> int:
        holding = (one for one in self._aligners(number) if one.safe_offset < one.next_offset)
        return min([self._partitions[number].position, *(one.safe_offset for one in holding)])

    def _publish(
        self, fleet: Fleet, rejected: Sequence[Rejected], results: Sequence[Result]
    ) -> None:
        outbox = self._clients.outbox
        for one in rejected:
            outbox.send("rejected", 0, b"%d:%d" % (one.partition, one.offset), encode_rejected(one))
        for group in bundled(results, fleet) if self._bundle else ([one] for one in results):
            receipt, estimate = group[0].receipt, group[0].estimate
            headers = [(ORIGIN_HEADER, self._frames_id)]
            if estimate and (model := estimate.snapshot.model):
                headers.append((REVISION_HEADER, b"%d" % model.revision))
            key = None if receipt.slot is None else slot_key(receipt.slot)
            outbox.send("estimates", receipt.partition, key, encode_results(group, fleet), headers)

    def _safe_offsets(self) -> dict[int, int]:
        confirmed, safe = self._clients.outbox.confirmed(), {}
        while self._marks and self._marks[0][0] <= confirmed:
            safe = self._marks.popleft()[1]
        return safe
