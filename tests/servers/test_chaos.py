"""Failures that take minutes. `make chaos` runs them."""

import re
import statistics
import time
from contextlib import closing
from dataclasses import replace

import psutil
import pytest
from servers.bed import NEVER
from servers.outcome import assert_nothing_lost_or_doubled, wait_for_more_estimates
from streams import wait_until

from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.records import FramesRecord, decode_record
from gridtwin.storage.influx import InfluxStore
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader
from gridtwin.transport.tail import Backlogs

pytestmark = [pytest.mark.chaos, pytest.mark.timeout(900)]

THROTTLED = """\
import pathlib, time
from gridtwin.model.classical.wls import WlsEstimator

class Throttled(WlsEstimator):
    def estimate(self, snapshot):
        if pathlib.Path(__file__).with_name("slow").exists():
            time.sleep(0.1)
        return super().estimate(snapshot)
"""

HANGING_ONCE = """
import asyncio
from aiokafka.consumer.group_coordinator import GroupCoordinator
from gridtwin.model.classical.wls import WlsEstimator as Plain
from gridtwin.processors import worker

worker._STUCK_S = 5
find = GroupCoordinator.ensure_coordinator_known

async def hang(self):
    GroupCoordinator.ensure_coordinator_known = find
    await asyncio.Event().wait()

GroupCoordinator.ensure_coordinator_known = hang
"""
WITHOUT_METADATA = """\
import pathlib
from aiokafka.client import AIOKafkaClient
from gridtwin.model.classical.wls import WlsEstimator

update = AIOKafkaClient._metadata_update

async def update_unless_away(*arguments):
    return not pathlib.Path(__file__).with_name("away").exists() and await update(*arguments)

AIOKafkaClient._metadata_update = update_unless_away

class Plain(WlsEstimator):
    pass
"""


def resident_mb(service):
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def test_estimates_flow_through_a_minute_without_influxdb(own_bed, own_influx):
    bed = own_bed
    bed.start("process", "--estimator=wls")
    writer, producer = bed.start("write"), bed.start("produce")
    bed.wait_until_stored(1000)

    own_influx.kill()
    before_mb, back_s = resident_mb(writer), time.monotonic() + 60
    while time.monotonic() < back_s:
        wait_for_more_estimates(bed, 600)
    assert resident_mb(writer) < before_mb + 50

    own_influx.start()
    assert assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"]) > 60 * 60


def test_overload_is_a_backlog_in_kafka_and_not_in_memory(bed, tmp_path):
    (tmp_path / "mine.py").write_text(THROTTLED)
    (tmp_path / "slow").touch()
    grid = "--grid=ieee300", "--fleet=all", "--rate=100"
    settings = bed.settings.model_copy(update={"grid": "ieee300", "fleet": "all", "rate_hz": 100})
    bed.fleet = settings.load_fleet()
    worker = bed.start("process", *grid, "--estimator=mine:Throttled", PYTHONPATH=str(tmp_path))
    worker.wait_for("Processing partitions")
    producer = bed.start("produce", *grid)

    with closing(Backlogs(settings.kafka, 4, NEVER)) as backlogs:

        def memory_at(records):
            wait_until(lambda: (backlogs.of("process", "frames") or 0) > records, 400)
            return resident_mb(worker)

        early_mb, late_mb = memory_at(10_000), memory_at(30_000)
        sent = producer.stop()["frames"]["sent"]
        # The further 20,000 records hold about 70 MB.
        assert late_mb < early_mb + 20
        assert "backlog" in worker.log
        (tmp_path / "slow").unlink()
        wait_until(lambda: backlogs.of("process", "frames") == 0, 400)

    report = worker.stop()
    assert sum(report["frames"].values()) == sent
    assert report["estimates"] == len(bed.slots_with_a_frame())


def test_a_worker_that_is_behind_lives_through_rebalances(bed, tmp_path):
    (tmp_path / "mine.py").write_text(THROTTLED)
    (tmp_path / "slow").touch()
    flag = "--estimator=mine:Throttled"
    behind = bed.start("process", flag, PYTHONPATH=str(tmp_path)).wait_for("Processing partitions")
    producer = bed.start("produce")
    behind.wait_for("behind the frames")

    joiner = bed.start("process", flag, PYTHONPATH=str(tmp_path)).wait_for("Processing partitions")
    behind.wait_for("Processing partitions", 2)
    reports = [joiner.stop()]
    behind.wait_for("Processing partitions", 3)
    sent = producer.stop()["frames"]["sent"]
    (tmp_path / "slow").unlink()
    with closing(Backlogs(bed.settings.kafka, 4, NEVER)) as backlogs:
        wait_until(lambda: backlogs.of("process", "frames") == 0)

    reports.append(behind.stop())
    assert sum(sum(report["frames"].values()) for report in reports) == sent
    assert sum(report["estimates"] for report in reports) == len(bed.slots_with_a_frame())


def test_a_worker_whose_broker_was_away_when_it_subscribed_gets_the_partitions(bed, tmp_path):
    (tmp_path / "mine.py").write_text(WITHOUT_METADATA)
    (tmp_path / "away").touch()
    worker = bed.start("process", "--estimator=mine:Plain", PYTHONPATH=str(tmp_path))
    worker.wait_for("Processing partitions [] of 4")
    (tmp_path / "away").unlink()
    assert wait_until(lambda: "Processing partitions [0, 1, 2, 3]" in worker.log, 30)


def test_a_worker_whose_joining_hangs_joins_again(bed, tmp_path):
    (tmp_path / "mine.py").write_text(HANGING_ONCE)
    worker = bed.start("process", "--estimator=mine:Plain", PYTHONPATH=str(tmp_path))
    worker.wait_for("has not got into its group")
    worker.wait_for("Processing partitions [0, 1, 2, 3]")
    time.sleep(7)
    assert worker.log.count("has not got into its group") == 1


def test_everything_is_killed_in_turn_under_a_fast_stream(own_bed, own_kafka, own_influx):
    bed, rate = own_bed, "--rate=240"
    bed.fleet = replace(bed.fleet, rate_hz=240)
    bed.store.close()
    bed.store = InfluxStore(bed.fleet, bed.settings.influx, bed.settings.storage, time.time_ns)
    bundling = {"GRIDTWIN_KAFKA_BUNDLE": "true", "GRIDTWIN_KAFKA_GATHER_MS": "100"}
    workers = [bed.start("process", rate, "--estimator=wls", **bundling) for _ in range(2)]
    writer = bed.start("write", rate)
    producer = bed.start("produce", rate, **bundling)
    bed.wait_until_stored(1000)

    for server in (own_kafka, own_influx):
        workers.pop(0).kill()
        workers.append(bed.start("process", rate, "--estimator=wls", **bundling))
        wait_for_more_estimates(bed, 240)
        server.kill()
        writer.kill()
        writer = bed.start("write", rate)
        server.start()
        server.wait_until_up()
        wait_for_more_estimates(bed, 240)

    assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"])


def test_a_topic_gives_up_its_oldest_records_at_the_retention_size(own_bed):
    kafka = own_bed.settings.kafka.model_copy(update={"retention_mb": 16})
    ensure_topics(kafka, NEVER)
    with closing(Outbox(kafka, NEVER)) as outbox:
        for _ in range(64):
            outbox.send("truth", 0, None, bytes(1 << 20))
        outbox.flush()
    with closing(PartitionReader(kafka, NEVER)) as reader:
        wait_until(lambda: len(reader.bounds("truth", 0)) <= 16 + 4)
        assert len(reader.bounds("truth", 0)) >= 15


def test_a_gateway_passes_512_connections_for_a_minute_in_flat_memory(bed, fleet_of, capsys):
    grid, fleet = "--grid=activsg2000", fleet_of("activsg2000")
    # No dropouts: every device sends every frame.
    serve = "--serve=0", "--separate", "--scenario=clean"
    devices = bed.start("produce", grid, *serve).wait_for("Serving")
    where = re.search(r"127\.0\.0\.1:\d+", devices.log)[0]
    addresses = (f"tcp://{where}?id={row + 2}" for row in range(512))
    gateway = bed.start("gateway", grid, *addresses).wait_for("using 1 of 1 PMUs", 512)
    process, marks = psutil.Process(gateway.process.pid), []
    for seconds in (5, 60):
        time.sleep(seconds)
        marks.append((time.monotonic(), sum(process.cpu_times()[:2]), resident_mb(gateway)))
    published, served = gateway.stop()["frames"]["sent"], devices.stop()

    assert served["frames"]["delivered"] == published == bed.frames_in_kafka(fleet)
    elapsed_s, cpu_s, grown_mb = (after - before for before, after in zip(*marks, strict=True))
    assert grown_mb < 10
    records = (decode_record(value, fleet) for value in bed.values("frames"))
    lag_ms = [
        (one.sender.stamp_ns - slot_time_ns(one.frames.slot, 60)) / 1e6
        for one in records
        if isinstance(one, FramesRecord)
    ]
    with capsys.disabled():
        print(
            f"\n{published:,} frames on {cpu_s / elapsed_s:.2f} cores, in {marks[1][2]:.0f} MB "
            f"({grown_mb:+.1f}). They were read {statistics.median(lag_ms):.0f} ms after their "
            f"time, and at worst {max(lag_ms):.0f}."
        )
