"""What a test-bed must have made, whatever happened to it on the way."""

from collections import Counter, defaultdict
from contextlib import closing

from servers.bed import NEVER
from streams import snapshots_of, wait_until

from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.records import GIVEN_UP_HEADER
from gridtwin.processors.align.aligner import Aligner
from gridtwin.transport.reader import PartitionReader


def undisturbed_missing(bed):
    """By slot, the PMUs that one aligner a partition, never interrupted, would have lacked."""
    partitions = range(bed.settings.kafka.partitions)
    aligners = [Aligner(bed.fleet, bed.settings.aligner, p, len(partitions)) for p in partitions]
    events = []
    for record in bed.records("frames"):
        events += aligners[record.partition].read(*record[1:4], record.header(GIVEN_UP_HEADER))
    events += [event for aligner in aligners for event in aligner.finish()]
    return {snapshot.slot: set(snapshot.missing_pmus) for snapshot in snapshots_of(events)}


def assert_nothing_lost_or_doubled(bed, sent):
    """Returns the number of slots."""
    assert sum(bed.wait_until_stored(sent).values()) == sent
    expected, made = undisturbed_missing(bed), defaultdict(list)
    for result in bed.results():
        if result.estimate:
            made[result.receipt.slot].append(set(result.estimate.snapshot.missing_pmus))
    assert sorted(made) == bed.slots_with_a_frame()
    assert [slot for slot, lacked in made.items() if len(lacked) > 1] == []
    assert [slot for slot, (lacked,) in made.items() if not lacked <= expected[slot]] == []
    assert bed.store.client.query("SELECT count(verdict) FROM wls_check")[0]["count"] == len(made)
    stride = bed.store.tabulator.stride
    buses = bed.store.client.query("SELECT status FROM bus WHERE estimator = 'wls'")
    due_ns = [slot_time_ns(slot, bed.fleet.rate_hz) for slot in made if slot % stride == 0]
    assert Counter(bus["time"] for bus in buses) == dict.fromkeys(due_ns, 30)
    wait_until_all_is_committed(bed)
    return len(made)


def wait_until_all_is_committed(bed):
    def all_is_committed():
        with closing(PartitionReader(bed.settings.kafka, NEVER)) as reader:
            return reader.committed("process", "frames") == reader.ends("frames", range(4))

    wait_until(all_is_committed)


def wait_for_more_estimates(bed, more=60):
    with closing(PartitionReader(bed.settings.kafka, NEVER)) as reader:

        def published():
            return [reader.bounds("estimates", partition).stop for partition in range(4)]

        def every_partition_has_moved_on():
            return all(
                now >= then + more // 4 for now, then in zip(published(), before, strict=True)
            )

        before = published()
        wait_until(every_partition_has_moved_on)
