"""A worker's partitions, driven by hand on a real broker."""

import threading
import time
from contextlib import closing, contextmanager

import pytest
from kafka import KafkaAdminClient, TopicPartition
from servers.bed import NEVER
from streams import SLOT, Partition, at_ms, frames, wait_until

from gridtwin.errors import GridtwinError
from gridtwin.model.panel import Panel
from gridtwin.phasors.records import FramesRecord, Sender, encode_record, partition_of
from gridtwin.phasors.result_records import encode_result
from gridtwin.phasors.results import Result
from gridtwin.processors.pipeline import Pipeline
from gridtwin.processors.shard import Clients, Shard
from gridtwin.processors.summary import Summary
from gridtwin.transport.broker import TopicIds, client_options, ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import GroupReader, PartitionReader
from gridtwin.transport.runs import Runs
from gridtwin.troubles import Troubles

SLOTS = [slot for slot in range(SLOT, SLOT + 100) if partition_of(slot, 4) == 0][:10]


@pytest.fixture
def shard(bed):
    with owning(bed, "run") as made:
        yield made


@contextmanager
def owning(bed, run):
    """A shard that owns partition 0, which holds ten complete snapshots."""
    records = (FramesRecord(Sender(run, 1, at_ms(0)), frames(bed.fleet, slot)) for slot in SLOTS)
    bed.send(*((0, encode_record(record, bed.fleet)) for record in records))
    kafka = bed.settings.kafka
    pipeline = Pipeline(lambda: Panel(bed.fleet, ["wls"]), 4, time.time_ns)
    with (
        closing(Outbox(kafka, NEVER)) as outbox,
        closing(PartitionReader(kafka, NEVER)) as reader,
        closing(Runs(kafka, bed.fleet, NEVER)) as runs,
        closing(TopicIds(kafka, ["frames"], NEVER)) as topics,
    ):
        clients = Clients(outbox, reader, runs, topics)
        shard = Shard(bed.settings.aligner, 4, lambda _: pipeline, clients, Summary(), Troubles())
        shard.assign([0])
        yield shard


def estimated_slots(bed):
    return [result.receipt.slot for result in bed.results()]


def test_records_that_were_not_delivered_are_fetched_and_repeats_passed_over(bed, shard):
    records = bed.records("frames")
    safe = shard.process([records[0], records[9], records[5]])
    assert (shard.release() or safe) == {0: 10}
    assert estimated_slots(bed) == SLOTS


def test_a_release_makes_all_that_was_taken_safe_but_no_open_snapshot(bed, shard):
    slot = next(slot for slot in range(SLOTS[-1] + 1, SLOT + 200) if partition_of(slot, 4) == 0)
    lacking = FramesRecord(Sender("run", 1, at_ms(0)), frames(bed.fleet, slot, [0]))
    bed.send((0, encode_record(lacking, bed.fleet)))
    shard.take(bed.records("frames"))
    assert shard.positions == {0: 11}
    assert shard.release() == {0: 10}
    assert estimated_slots(bed) == SLOTS


def test_a_takeover_with_nothing_committed_publishes_no_slot_again(bed, shard):
    records = bed.records("frames")
    shard.process(records[:6])
    shard.release()
    shard.assign([0])
    shard.process(records)
    shard.release()
    assert estimated_slots(bed) == SLOTS


def test_records_lost_to_retention_are_reported(bed, shard, caplog):
    with closing(KafkaAdminClient(**client_options(bed.settings.kafka))) as admin:
        admin.delete_records({TopicPartition(bed.settings.kafka.topic("frames"), 0): 3})
    shard.process(bed.records("frames"))
    shard.release()
    assert "Kafka deleted 3 records" in caplog.text
    assert estimated_slots(bed) == SLOTS[3:]


def test_a_takeover_reads_a_new_topic_whole_although_it_has_outgrown_the_old(bed, shard):
    shard.process(bed.records("frames")[:4])
    shard.release()
    with closing(KafkaAdminClient(**client_options(bed.settings.kafka))) as admin:
        admin.delete_topics([name := bed.settings.kafka.topic("frames")])
        wait_until(lambda: name not in admin.list_topics())
    with owning(bed, "later") as later:
        later.process(bed.records("frames"))
        later.release()
    assert estimated_slots(bed) == SLOTS[:4] + SLOTS


def test_a_takeover_goes_on_after_the_unmarked_results_of_the_release(bed, shard):
    partition = Partition(bed.fleet)
    for record in bed.records("frames")[:6]:
        partition.read(record.value)
    results = (Result(event.receipt, None, 1, 2) for event in partition.events)
    bed.send(*((0, encode_result(result, bed.fleet)) for result in results), topic="estimates")
    shard.assign([0])
    shard.process(bed.records("frames"))
    shard.release()
    assert estimated_slots(bed) == SLOTS


def test_a_reader_stays_behind_through_an_empty_poll_until_it_has_read_all(bed, monkeypatch):
    bed.send(*[(0, b"x")] * 2001, topic="truth")
    with closing(GroupReader(bed.settings.kafka, "test", ["truth"], NEVER, Troubles())) as reader:
        read = len(wait_until(reader.poll))
        with monkeypatch.context() as patch:
            patch.setattr(reader, "_poll", lambda _: {})
            assert not reader.poll() and reader.behind_s() > 0
        while read < 2001:
            read += len(reader.poll())
        assert reader.behind_s() == 0


def test_a_full_outbox_blocks_until_the_broker_confirms(bed):
    ensure_topics(bed.settings.kafka, NEVER)
    with closing(Outbox(bed.settings.kafka, NEVER, buffer_bytes=25_000)) as outbox:
        for _ in range(30):
            outbox.send("truth", 0, None, bytes(10_000))
            assert outbox.sent - outbox.confirmed() <= 2


def test_a_record_that_the_broker_refuses_fails_the_sender(bed):
    kafka = bed.settings.kafka
    with closing(KafkaAdminClient(**client_options(kafka))) as admin:
        admin.create_topics({kafka.topic("truth"): {"configs": {"max.message.bytes": "1000"}}})
    ensure_topics(kafka, NEVER)
    with closing(Outbox(kafka, threading.Event())) as outbox:
        outbox.send("truth", 0, None, bytes(10_000))
        with pytest.raises(GridtwinError, match="Kafka refused a record"):
            outbox.flush()
