"""A worker's partitions, driven by hand on a real broker."""

import threading
import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, TopicPartition
from servers.bed import NEVER
from streams import SLOT, at_ms, frames

from gridtwin.errors import GridtwinError
from gridtwin.model.panel import Panel
from gridtwin.phasors.records import FramesRecord, Sender, encode_record, partition_of
from gridtwin.processors.pipeline import Pipeline
from gridtwin.processors.shard import Shard
from gridtwin.transport.broker import client_options, ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader

SLOTS = [slot for slot in range(SLOT, SLOT + 100) if partition_of(slot, 4) == 0][:10]


@pytest.fixture
def shard(bed):
    """It owns partition 0, which holds ten complete snapshots."""
    records = (FramesRecord(Sender("run", 1, at_ms(0)), frames(bed.fleet, slot)) for slot in SLOTS)
    bed.send(*((0, encode_record(record, bed.fleet)) for record in records))
    kafka = bed.settings.kafka
    pipeline = Pipeline(lambda: Panel(bed.fleet, ["wls"]), 4, time.time_ns)
    with closing(Outbox(kafka, NEVER)) as outbox, closing(PartitionReader(kafka, NEVER)) as reader:
        shard = Shard(bed.fleet, bed.settings.aligner, 4, pipeline, outbox, reader)
        shard.assign([0])
        yield shard


def estimated_slots(bed):
    return [result.receipt.slot for result in bed.results()]


def test_records_that_were_not_delivered_are_fetched_and_repeats_passed_over(bed, shard):
    records = bed.records("frames")
    safe = shard.process([records[0], records[9], records[5]])
    assert (shard.release() or safe) == {0: 10}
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
