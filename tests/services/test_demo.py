import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import campus
import pytest
from streams import SLOT, at_ms, frames, wait_until

from gridtwin.errors import InputError
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.producers.source import Arrival
from gridtwin.services.demo import Demo
from gridtwin.services.settings import load_settings

DEMO = ("demo", "--no-browser", "--port", "0", "--json")


class Remembering(WlsEstimator):
    stateful = True


class Failing(WlsEstimator):
    def estimate_batch(self, snapshots):
        raise ZeroDivisionError


def query(store, statement):
    with closing(sqlite3.connect(store / "gridtwin.sqlite")) as database:
        return database.execute(statement).fetchall()


def demo_of(fleet, store, source, estimator="wls"):
    flags = {"storage.directory": store, "estimation.estimators": [estimator]}
    return Demo(load_settings(None, flags), fleet, source, "run")


def start_demo(store):
    command = [sys.executable, "-m", "gridtwin", *DEMO, "--estimator", "wls"]
    process = subprocess.Popen([*command, "--store", store], stdout=subprocess.PIPE)

    def has_stored():
        assert process.poll() is None
        try:
            return query(store, "SELECT count(*) FROM wls_check")[0][0] >= 30
        except sqlite3.OperationalError:
            return False

    try:
        wait_until(has_stored)
    except BaseException:
        process.kill()
        raise
    return process


def test_the_demo_estimates_every_slot_and_gat_is_closer_to_the_truth_than_wls(gridtwin, tmp_path):
    done = gridtwin(*DEMO, "--duration", 5, "--estimator", "gat", "--store", tmp_path)
    report = json.loads(done.stdout.splitlines()[-1])
    fates = report["frames"]
    assert report["snapshots"] == report["estimates"] == 5 * 60
    assert fates.pop("sent") == sum(fates.values())
    assert fates["late"] > 0 and fates["duplicate"] > 0
    assert report["mse"]["gat"] < report["mse"]["wls"]
    assert 0 < report["latency_ms"]["p50"] <= report["latency_ms"]["p99"]
    assert query(tmp_path, "SELECT count(*), sum(used) FROM wls_check") == [(300, fates["used"])]
    assert query(tmp_path, "SELECT count(*) FROM bus") == [(300 * 30 * 2,)]


def test_ctrl_c_finishes_what_was_sent_and_reports(tmp_path):
    process = start_demo(tmp_path)
    process.send_signal(signal.SIGINT)
    report = json.loads(process.communicate()[0].splitlines()[-1])
    assert process.returncode == 0
    assert report["frames"].pop("sent") == sum(report["frames"].values())
    assert query(tmp_path, "SELECT count(*) FROM wls_check") == [(report["estimates"],)]


def test_the_store_survives_a_kill_with_whole_snapshots_and_takes_the_next_run(ieee30, tmp_path):
    process = start_demo(tmp_path)
    process.kill()
    process.communicate()
    demo_of(ieee30, tmp_path, (Arrival(at_ms(0), [frames(ieee30, SLOT)]) for _ in [0])).run()
    assert query(tmp_path, "PRAGMA integrity_check") == [("ok",)]
    ((checks, runs),) = query(tmp_path, "SELECT count(*), count(DISTINCT run) FROM wls_check")
    assert checks > 30 and runs == 2
    assert query(tmp_path, "SELECT count(*) FROM bus") == [(30 * checks,)]


@pytest.mark.parametrize(("name", "order"), [("wls", [1, 2, 0]), ("Remembering", [0, 1, 2])])
def test_only_a_stateful_estimator_waits_for_earlier_slots(ieee30, tmp_path, name, order):
    sent = [frames(ieee30, SLOT, range(9)), frames(ieee30, SLOT + 1), frames(ieee30, SLOT + 2)]
    source = (Arrival(at_ms(17 * n), [one]) for n, one in enumerate(sent))
    demo = demo_of(ieee30, tmp_path, source, name if name == "wls" else f"{__name__}:{name}")
    seen = []
    demo.result_listeners.append(lambda result: seen.append(result.receipt.slot - SLOT))
    demo.run()
    assert seen == order


def test_an_estimator_that_raises_ends_an_endless_run(ieee30, tmp_path):
    source = (Arrival(at_ms(17 * n), [frames(ieee30, SLOT + n)]) for n in range(10**9))
    with pytest.raises(ZeroDivisionError):
        demo_of(ieee30, tmp_path, source, f"{__name__}:Failing").run()


def test_the_demo_follows_a_real_sag_with_no_blank_instant(gridtwin, reference_data, tmp_path):
    own = ("--grid", campus.GRID, "--fleet", campus.FLEET, "--store", tmp_path)
    done = gridtwin(*DEMO, *own, "--source", reference_data / "recordings")
    report = json.loads(done.stdout.splitlines()[-1])
    assert (report["estimates"], report["disputed"]) == (140, 0)
    rows = "SELECT bus, vm_pu, status FROM bus WHERE estimator = 'guided' ORDER BY time_ns"
    campus.assert_follows_the_sag(query(tmp_path, rows), reference_data)


def test_a_full_disk_stops_the_storing_and_not_the_estimates(ieee30, tmp_path):
    source = (Arrival(at_ms(17 * n), [frames(ieee30, SLOT + n)]) for n in range(200))
    demo = demo_of(ieee30, tmp_path, source)
    # SQLite answers as it does on a full disk.
    demo.store._database.execute("PRAGMA max_page_count = 30")
    report = demo.run()
    ((stored,),) = query(tmp_path, "SELECT count(*) FROM wls_check")
    assert report["estimates"] == 200 == stored + report["unstored"] and report["unstored"]
    assert "disk is full" in demo.troubles.current()


def test_a_runs_name_is_refused_for_another_fleet(ieee30, fleet_of, tmp_path):
    demo_of(ieee30, tmp_path, (Arrival(at_ms(0), [frames(ieee30, SLOT)]) for _ in [0])).run()
    with pytest.raises(InputError, match=r"another fleet \(ieee30 at 60 Hz\)"):
        demo_of(fleet_of("ieee14"), tmp_path, iter(()))


def test_a_table_that_says_where_it_measures_needs_no_fleet(gridtwin, tmp_path):
    rows = [f"{row / 50},1.04,0,0.5,-10" for row in range(5)]
    table = tmp_path / "phasors.csv"
    table.write_text("\n".join(["time,V5_mag,V5_ang,I5-7_mag,I5-7_ang", *rows]))
    flags = ("--no-browser", "--port", 0, "--store", tmp_path / "store.sqlite")
    said = gridtwin("demo", "--input", table, *flags).stdout
    assert "1 PMUs at 50 Hz" in said and "5 of 5 snapshots" in said
