"""Things die in mid-stream. Afterwards the stores must look as if nothing had."""

import threading
from concurrent.futures import ThreadPoolExecutor

import faust
import pytest
from servers.outcome import assert_nothing_lost_or_doubled, wait_for_more_estimates
from streams import wait_until

from gridtwin.services.process import process
from infra.servers import free_port


def test_workers_that_join_and_are_killed_and_a_dead_database_lose_nothing(own_bed, own_influx):
    bed = own_bed
    first, writer = bed.start("process", "--estimator=wls"), bed.start("write")
    producer = bed.start("produce").wait_for("Publishing")
    second = bed.start("process", "--estimator=wls")
    bed.wait_until_stored(100)

    own_influx.kill()
    assert writer.wait_for("Waiting for InfluxDB").health() == 503
    for worker in (first, second):
        worker.wait_for("Processing partitions")
    wait_for_more_estimates(bed)
    first.kill()
    wait_for_more_estimates(bed)

    own_influx.start()
    assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"])
    assert writer.health() == 200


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


@pytest.mark.parametrize("client", ["broker_producer", "broker_consumer"])
def test_a_worker_outlives_a_broker_that_is_away_just_as_faust_starts(bed, monkeypatch, client):
    away, app = [{client: f"kafka://127.0.0.1:{free_port()}"}], faust.App
    monkeypatch.setattr(
        faust, "App", lambda *names, **options: app(*names, **options, **away.pop() if away else {})
    )
    bed.start("produce", "--duration=1").finish()
    stop = threading.Event()
    with ThreadPoolExecutor() as pool:
        worker = pool.submit(process, bed.settings, stop)
        try:
            wait_until(lambda: worker.done() or len(bed.estimated(bed.fleet)) == 60)
        finally:
            stop.set()
        worker.result()
    assert not away and bed.estimated(bed.fleet) == bed.slots_with_a_frame()


def test_services_that_leave_on_sigterm_hand_bundles_over_with_exact_counts(bed):
    bundling = {"GRIDTWIN_KAFKA_BUNDLE": "true", "GRIDTWIN_KAFKA_GATHER_MS": "300"}
    workers = [bed.start("process", "--estimator=wls", **bundling) for _ in range(2)]
    writers = [bed.start("write") for _ in range(2)]
    producer = bed.start("produce", **bundling)
    for worker, writer in zip(workers, writers, strict=True):
        worker.wait_for("Processing partitions")
        writer.wait_for("Writing to")
    wait_for_more_estimates(bed)

    left = workers[0].stop()["estimates"]
    writers[0].stop()
    wait_for_more_estimates(bed)

    slots = assert_nothing_lost_or_doubled(bed, producer.stop()["frames"]["sent"])
    assert left > 0 and left + workers[1].stop()["estimates"] == slots
    assert len(bed.records("truth")) < slots / 4 and len(bed.records("estimates")) < slots / 2
    counted = "SELECT count(vm_pu) FROM truth"
    wait_until(lambda: bed.store.client.query(counted)[0]["count"] >= 30 * slots)
