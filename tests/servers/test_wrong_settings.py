"""Good data outlives services that were given another grid, fleet or rate, and names used twice."""

import json
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace

import pytest
from pages import address_in, get
from servers.bed import NEVER
from streams import SLOT, frames, result_at, wait_until

from gridtwin.errors import InputError
from gridtwin.phasors.records import partition_of
from gridtwin.phasors.result_records import encode_result
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival
from gridtwin.services.produce import produce
from gridtwin.services.sources import Feed
from gridtwin.transport.reader import PartitionReader


def arrivals(fleet, slots, pmus=None):
    return (Arrival(time.time_ns(), [frames(fleet, slot, pmus)]) for slot in slots)


def replay(bed, fleet, run, slots):
    metrics = bed.settings.metrics.model_copy(update={"port": 0})
    settings = bed.settings.model_copy(update={"metrics": metrics})
    return produce(settings, Feed(fleet, arrivals(fleet, slots), "replay"), run, threading.Event())


@pytest.fixture(autouse=True)
def _collectable(monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)


def test_services_with_other_settings_follow_a_backlog_and_the_next_grid(bed, fleet_of):
    old, new = fleet_of("ieee14"), replace(fleet_of("ieee57"), rate_hz=30)
    replay(bed, old, "old", range(SLOT, SLOT + 120))
    workers = [bed.start("process", "--estimator=wls", f"--rate={rate}") for rate in (60, 50)]
    writer, dashboard = bed.start("write", "--grid=ieee118"), bed.start("dashboard", "--port=0")
    page = address_in(dashboard.wait_for("Following").log)
    for worker in workers:
        worker.wait_for("Processing partitions")
    replay(bed, new, "new", range(SLOT // 2, SLOT // 2 + 90))
    # A publisher that cannot describe its fleet, and takes another grid's name.
    frame = {"pmu": "PMU 1", "phasors": [[1.05, 10], None, None]}
    record = {"version": 1, "fleet": bed.fleet.fingerprint.hex(), "run": "old", "slot": SLOT}
    wait_until(lambda: bed.checks() == {"old": 120, "new": 90})
    wait_until(lambda: "The page turns" in dashboard.log and dashboard.log.count("page is at") > 1)

    def the_grid_shown():
        # The page may be turning a second time, to the later run.
        with suppress(OSError):
            return get(f"{page}/api/grid")

    assert wait_until(the_grid_shown)["rate_hz"] in (30, 60)
    bed.send((partition_of(SLOT, 4), json.dumps(record | {"frames": [frame]}).encode()))

    wait_until(lambda: bed.checks().get(f"old:{bed.fleet.fingerprint.hex()}") == 1)
    assert bed.estimated(old) == list(range(SLOT, SLOT + 120))
    assert bed.estimated(new) == list(range(SLOT // 2, SLOT // 2 + 90))
    assert bed.checks()["old"] == 120 and bed.values("rejected") == []
    assert "stored for another fleet" in writer.log


def test_services_wait_at_a_run_that_is_not_described_and_say_so_on_the_page(bed, fleet_of):
    """As version 0.1 left them: records on both topics, and nothing that says what they mean."""
    fleet, slots = fleet_of("ieee14"), range(SLOT, SLOT + 120)
    publisher = Publisher(fleet, "frames", 7, 4, 50_000_000)
    records = [one for arrival in arrivals(fleet, slots) for one in publisher.publish(arrival)]
    bed.send(*((one.partition, one.value) for one in (*records, *publisher.finish())))
    results = (encode_result(result_at(fleet, slot, run="results"), fleet) for slot in slots)
    bed.send(*((0, result) for result in results), topic="estimates")
    worker, writer = bed.start("process", "--estimator=wls"), bed.start("write")
    page = address_in(bed.start("dashboard", "--port=0").wait_for("Following").log)

    def the_page_names_both():
        trouble = get(f"{page}/api/view")["trouble"] or ""
        return "process: Waiting at offset 0" in trouble and "write: Waiting at" in trouble

    wait_until(the_page_names_both)
    assert (worker.health(), writer.health()) == (503, 503)
    with closing(PartitionReader(bed.settings.kafka, NEVER)) as reader:
        assert not any(reader.committed("process", "frames").values())
        assert not any(reader.committed("write", "estimates").values())

    replay(bed, fleet, "describing", [])
    wait_until(lambda: bed.checks() == {"frames": 120, "results": 120})
    wait_until(lambda: (worker.health(), writer.health()) == (200, 200))
    assert bed.values("rejected") == []


def test_a_runs_name_is_refused_for_another_fleet_or_a_time_that_it_has_had(bed, fleet_of):
    assert replay(bed, bed.fleet, "day", range(SLOT, SLOT + 5)) == 50
    with pytest.raises(InputError, match=r"another fleet: ieee30.*Choose another --run"):
        replay(bed, fleet_of("ieee14"), "day", [SLOT + 100])
    with pytest.raises(InputError, match="late or duplicate"):
        replay(bed, bed.fleet, "day", range(SLOT + 4, SLOT + 9))
    assert replay(bed, bed.fleet, "day", range(SLOT + 5, SLOT + 9)) == 40
    assert bed.frames_in_kafka(bed.fleet) == 90
