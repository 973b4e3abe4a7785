"""Things die in mid-stream. Afterwards the stores must look as if nothing had."""

from collections import defaultdict
from contextlib import closing

from servers.bed import NEVER
from streams import snapshots_of, wait_until

from gridtwin.processors.aligner import Aligner
from gridtwin.transport.reader import PartitionReader


def undisturbed_missing(bed):
    """By slot, the PMUs that one aligner a partition, never interrupted, would have lacked."""
    partitions = range(bed.settings.kafka.partitions)
    aligners = [Aligner(bed.fleet, bed.settings.aligner, p, len(partitions)) for p in partitions]
    events = [
        e for partition, *rest in bed.records("frames") for e in aligners[partition].read(*rest)
    ]
    events += [event for aligner in aligners for event in aligner.finish()]
    return {snapshot.slot: set(snapshot.missing_pmus) for snapshot in snapshots_of(events)}


def assert_nothing_lost_or_doubled(bed, sent):
    assert sum(bed.wait_until_stored(sent).values()) == sent
    expected, made = undisturbed_missing(bed), defaultdict(list)
    for result in bed.results():
        if result.estimate:
            made[result.receipt.slot].append(set(result.estimate.snapshot.missing_pmus))
    assert sorted(made) == bed.slots_with_a_frame()
    assert [slot for slot, lacked in made.items() if len(lacked) > 1] == []
    assert [slot for slot, (lacked,) in made.items() if not lacked <= expected[slot]] == []
    assert bed.store.client.query("SELECT count(verdict) FROM wls_check")[0]["count"] == len(made)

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


def test_workers_that_join_and_are_killed_and_a_dead_database_lose_nothing(own_bed, own_influx):
    bed = own_bed
    first, writer = bed.start("process", "--estimator=wls"), bed.start("write")
    producer = bed.start("produce").wait_for("Publishing")
    second = bed.start("process", "--estimator=wls")
    bed.wait_until_stored(100)

    own_influx.kill()
    writer.wait_for("Waiting for InfluxDB")
    for worker in (first, second):
        worker.wait_for("Processing partitions")
    wait_for_more_estimates(bed)
    first.kill()
    wait_for_more_estimates(bed)

    own_influx.start()
    assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"])


def test_a_killed_broker_and_a_killed_writer_lose_nothing(own_bed, own_kafka):
    bed = own_bed
    worker, writer = bed.start("process", "--estimator=wls"), bed.start("write")
    producer = bed.start("produce")
    bed.wait_until_stored(100)

    own_kafka.kill()
    writer.kill()
    bed.start("write").wait_for("Waiting for Kafka")
    own_kafka.start()
    producer.wait_for("s behind")
    wait_for_more_estimates(bed)

    assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"])
    worker.stop()
