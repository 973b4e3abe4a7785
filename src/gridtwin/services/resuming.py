"""Where `watch` left off: what its own topics say it has published, and where it reads on."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from statistics import fmean

from gridtwin.analytics.run_watch import Output, RunEvent
from gridtwin.phasors.events import decode_event
from gridtwin.phasors.pmu_health import decode_pmu_health
from gridtwin.phasors.result_bundles import decode_receipts
from gridtwin.phasors.wire import RecordError, fingerprint_of
from gridtwin.transport.merged import Place
from gridtwin.transport.reader import PartitionReader, Record, report_loss
from gridtwin.transport.runs import Runs
from gridtwin.troubles import Troubles

SERVICE = "watch"
REPLAYED_S = 30
"""So much that was judged is read again, to give the detectors their memory back."""
_HEALTH_RECORDS, _SAMPLE_RECORDS = 128, 32
_log = logging.getLogger(__name__)


def published_before(reader: PartitionReader) -> Iterator[Output]:
    """All the events that Kafka still holds, and the latest PMU health."""
    for record in reader.read("events", 0, reader.bounds("events", 0)):
        try:
            yield RunEvent(*decode_event(record.value))
        except RecordError as error:
            _log.warning("Passed over record %d of the events topic. %s", record.offset, error)
    for record in reader.read("pmus", 0, reader.bounds("pmus", 0)[-_HEALTH_RECORDS:]):
        try:
            yield decode_pmu_health(record.value)
        except RecordError as error:
            _log.warning("Passed over record %d of the pmus topic. %s", record.offset, error)


def resume_at(
    reader: PartitionReader, runs: Runs, partitions: int, troubles: Troubles
) -> tuple[dict[Place, int], dict[Place, int]]:
    """The offsets up to which its inputs have been taken, and those to read on from."""
    marks = reader.committed(SERVICE, "estimates")
    committed: dict[Place, int] = {}
    starts: dict[Place, int] = {}
    for number in range(partitions):
        held = reader.bounds("estimates", number)
        mark = marks.get(number, held.start)
        report_loss(troubles, "the estimates topic", number, held.start - mark)
        # A mark beyond the end is of an earlier topic of this name.
        mark = mark if held.start <= mark <= held.stop else held.start
        last = reader.read(
            "estimates", number, range(max(mark - _SAMPLE_RECORDS, held.start), mark)
        )
        records = round(REPLAYED_S * _records_a_second(list(last), runs) / partitions)
        committed["estimates", number] = mark
        starts["estimates", number] = max(mark - records, held.start)
    held = reader.bounds("slow", 0)
    mark = reader.committed(SERVICE, "slow").get(0, held.start)
    committed["slow", 0] = starts["slow", 0] = (
        mark if held.start <= mark <= held.stop else held.start
    )
    return committed, starts


def _records_a_second(records: Sequence[Record], runs: Runs) -> float:
    """On all partitions, judging by these. A bundle holds several results."""
    rate_hz, counts = runs.own.rate_hz, []
    for record in records:
        if fleet := runs.fleet(fingerprint_of(record.value)):
            rate_hz = fleet.rate_hz
            with suppress(RecordError):
                counts.append(len(decode_receipts(record.value, fleet)))
    return rate_hz / fmean(counts or [1])
