"""`watch` on real Kafka, through kill -9, with its events in InfluxDB, a webhook and the page."""

import json
import re
from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest
from hooks import receiving
from pages import address_in, ask, chromium, downloaded, get, in_progress, metrics_of, visiting
from playwright.sync_api import expect
from servers.bed import NEVER
from streams import SLOT, result_at, wait_until
from twins import Twin, last_words

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.phasors.events import decode_event
from gridtwin.phasors.records import partition_of
from gridtwin.phasors.result_bundles import encode_results
from gridtwin.phasors.result_records import encode_result
from gridtwin.services.resuming import resume_at
from gridtwin.storage.influx_client import UnavailableError
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.storage.watched import stored_events
from gridtwin.transport.merged import MergedReader
from gridtwin.transport.reader import PartitionReader
from gridtwin.transport.runs import Runs
from gridtwin.troubles import Troubles

RATE = 10
LIGHT = {"GRIDTWIN_RATE_HZ": str(RATE), "GRIDTWIN_METRICS_PORT": "0"}


def on_topic(bed):
    return [RunEvent(*decode_event(value)) for value in bed.values("events")]


def in_influx(bed):
    try:
        return list(stored_events(InfluxReader(bed.store.client), "run"))
    except UnavailableError:
        return []


def all_is_committed(bed):
    with closing(PartitionReader(bed.settings.kafka, NEVER)) as reader:
        return reader.committed("watch", "estimates") == reader.ends("estimates", range(4))


@pytest.mark.browser
def test_events_outlast_a_kill_and_a_dead_webhook_and_a_later_page_reads_them(bed):
    twin = Twin(replace(bed.fleet, rate_hz=RATE)).advance(4)
    twin.apply("silence", bus=12, for_s=4)
    twin.advance(8).apply("trip_line", bus=2, to_bus=6, for_s=36)
    twin.advance(28).apply("ratio_error", bus=10, ratio=1.2, for_s=5)
    twin.advance(10).apply("silence", bus=27, for_s=3)
    twin.advance(8)
    records = [
        (partition_of(r.receipt.slot, 4), encode_result(r, twin.fleet)) for r in twin.results
    ]
    expected = last_words(twin.watch().outputs)

    def start_watch():
        return bed.start("watch", GRIDTWIN_WATCH_WEBHOOK_URL=receiver.url, **LIGHT)

    # No frames come, so only an idle worker's commit could make this look like silence.
    bed.send((0, b"unread"))
    with receiving() as receiver:
        receiver.usual = 503
        watch, _ = start_watch(), bed.start("write", **LIGHT)
        bed.send(*records[: 42 * RATE], topic="estimates")
        wait_until(lambda: all_is_committed(bed))
        assert {one.event.kind for one in on_topic(bed)} >= {"line_open", "pmu_wrong"}
        wait_until(lambda: len(receiver.tried) >= 2)
        address = address_in(watch.log)
        assert "webhook answered 503" in json.loads(ask(f"{address}/healthz")[1])["trouble"]
        assert metrics_of(address)['gridtwin_watched_total{fate="judged"}'] == 42 * RATE

        watch.kill()
        bed.send(*records[42 * RATE :], topic="estimates")
        receiver.usual, watch = 200, start_watch()
        wait_until(lambda: all_is_committed(bed))
        told = last_words(on_topic(bed))
        assert [(one.id, one.end_ns) for one in told] == [(e.id, e.end_ns) for e in expected]
        ends = Counter(one.event.id for one in on_topic(bed) if one.event.end_ns)
        assert set(ends.values()) == {1}
        wait_until(lambda: {one["id"] for one in receiver.received if one["end"]} == set(ends))
        assert watch.stop()["late"] == 0
    wait_until(lambda: {one.id: one for one in in_influx(bed)} == {one.id: one for one in told})

    # With topics of its own, this page has only InfluxDB to go by.
    prefix = {"GRIDTWIN_KAFKA_PREFIX": f"{bed.settings.kafka.prefix}-later"}
    address = address_in(bed.start("dashboard", "--port", 0, **prefix).wait_for("Following").log)
    wait_until(
        lambda: [run["last_ms"] % 1e5 for run in get(f"{address}/api/runs")["runs"]] == [57900]
    )
    with chromium() as browser, visiting(browser, address) as page:
        page.select_option("#run", "run")
        expect(page.locator("#events li")).to_have_count(len(told))
        expect(page.locator("#event-marks button")).not_to_have_count(0)
        assert downloaded(page, "events").count("\n") == len(told) + 1
        page.click('#events [data-kind="pmu_wrong"]')
        expect(page.locator("#marks")).to_have_accessible_name(re.compile("Open branches: 2–6"))
        expect(in_progress(page).filter(has_text="2–6")).to_have_count(1)
        page.click("#tabs >> text=PMU health")
        expect(page.locator("#pmu-rows tr").first).to_contain_text(re.compile("PMU 10wrong"))


def test_limits_that_name_no_bus_of_the_grid_are_refused_at_once(bed):
    watch = bed.start("watch", GRIDTWIN_WATCH_LIMITS='[{"bus": 99, "min_vm_pu": 0.9}]', **LIGHT)
    assert watch.process.wait(150) == 2
    assert "watch.limits" in watch.log and "no bus 99" in watch.log


SLOW = """\
import pathlib, time
from gridtwin.analytics.detector import Detector

class Slow(Detector):
    def check(self, estimate):
        time.sleep(0.3 * pathlib.Path(__file__).with_name("slow").exists())
        return ()
"""


@pytest.mark.chaos
def test_watch_says_when_it_is_behind_and_a_dead_worker_is_not_taken_for_silence(bed, tmp_path):
    (tmp_path / "mine.py").write_text(SLOW)
    (tmp_path / "slow").touch()
    mine = {"GRIDTWIN_WATCH_DETECTORS": "mine:Slow", "PYTHONPATH": str(tmp_path)}
    watch = bed.start("watch", **mine, **LIGHT)
    worker = bed.start("process", "--estimator=robust", **LIGHT).wait_for("Processing partitions")
    health = f"{address_in(watch.wait_for('Watching').log)}/healthz"
    producer = bed.start("produce", "--scenario=clean", **LIGHT)
    wait_until(lambda: "s behind the estimates" in ask(health)[1])
    (tmp_path / "slow").unlink()
    wait_until(lambda: ask(health)[0] == 200)

    worker.kill()
    bed.start("process", "--estimator=robust", **LIGHT).wait_for("Processing partitions")
    slots = producer.stop()["frames"]["sent"] // 10
    wait_until(lambda: len(bed.estimated(replace(bed.fleet, rate_hz=RATE))) == slots)
    wait_until(lambda: all_is_committed(bed))
    report = watch.stop()
    assert (report["estimates"], report["late"], on_topic(bed)) == (slots, 0, [])


@pytest.mark.parametrize("in_a_record", [1, 10])
def test_a_restart_reads_half_a_minute_again_however_it_was_bundled(bed, in_a_record):
    kafka, fleet = bed.settings.kafka, bed.fleet
    record = encode_results([result_at(fleet, SLOT)] * in_a_record, fleet)
    bed.send(*[(0, record)] * 500, topic="estimates")
    with closing(MergedReader(kafka, "watch", {("estimates", 0): 0}, NEVER)) as merged:
        merged.commit({("estimates", 0): 500})
    with (
        closing(PartitionReader(kafka, NEVER)) as reader,
        closing(Runs(kafka, fleet, NEVER)) as runs,
    ):
        starts = resume_at(reader, runs, 4, Troubles())[1]
    assert (500 - starts["estimates", 0]) * in_a_record == 30 * 60 / 4
