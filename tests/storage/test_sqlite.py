import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from streams import SLOT, at_ms, result_at

from gridtwin.errors import InputError
from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.sqlite import SqliteStore
from gridtwin.storage.tables import storage_stride

HOUR_MS = 3_600_000


def query(directory, statement):
    with closing(sqlite3.connect(directory / "gridtwin.sqlite")) as database:
        return database.execute(statement).fetchall()


def write(fleet, directory, results, now_ms=0, **settings):
    store = SqliteStore(
        fleet, StorageSettings(directory=directory, **settings), lambda: at_ms(now_ms)
    )
    with closing(store):
        store.write(results)


def test_a_result_written_twice_is_stored_once_with_the_cases_values(ieee30, tmp_path):
    for _ in range(2):
        write(ieee30, tmp_path, [result_at(ieee30, SLOT)])
    assert query(tmp_path, "SELECT time_ns, verdict, used FROM wls_check") == [
        (at_ms(0), "passed", 10)
    ]
    assert query(tmp_path, "SELECT vm_pu, va_deg, status FROM bus WHERE bus = 30") == [
        (pytest.approx(0.992), pytest.approx(-17.94), "observed")
    ]


def test_an_unobservable_bus_has_no_value_and_its_missing_pmu_is_counted(ieee30, tmp_path):
    write(ieee30, tmp_path, [result_at(ieee30, SLOT, range(9))])
    assert query(tmp_path, "SELECT vm_pu, status FROM bus WHERE bus = 30") == [
        (None, "unobservable")
    ]
    assert query(tmp_path, "SELECT pmu, missing FROM pmu_fault") == [("PMU 27", 1)]


def test_buses_are_kept_at_the_storage_rate_and_checks_at_the_full_rate(ieee30, tmp_path):
    write(ieee30, tmp_path, [result_at(ieee30, SLOT + n) for n in range(12)], bus_rate_hz=10)
    assert query(tmp_path, "SELECT count(*) FROM wls_check") == [(12,)]
    assert query(tmp_path, "SELECT DISTINCT time_ns FROM bus") == [(at_ms(0),), (at_ms(100),)]


@pytest.mark.parametrize(("rate_hz", "stride"), [(1, 1), (60, 1), (240, 2), (1000, 8), (997, 997)])
def test_the_default_storage_rate_stays_within_4000_buses_a_second(ieee30, rate_hz, stride):
    assert storage_stride(replace(ieee30, rate_hz=rate_hz), None) == stride


def test_retention_drops_old_runs_and_the_start_of_long_ones_but_not_old_dates(ieee30, tmp_path):
    dated_2018, later = 1_520_000_000 * 60, SLOT + 2 * 3600 * 60
    earlier = [result_at(ieee30, SLOT, run="stale")]
    write(ieee30, tmp_path, earlier, retention_hours=1)
    results = [result_at(ieee30, slot, run="long") for slot in (SLOT, later)]
    results.append(result_at(ieee30, dated_2018, run="replay"))
    write(ieee30, tmp_path, results, now_ms=2 * HOUR_MS, retention_hours=1)
    assert query(tmp_path, "SELECT run, count(*), max(time_ns) FROM bus GROUP BY run") == [
        ("long", 30, at_ms(2 * HOUR_MS)),
        ("replay", 30, 1_520_000_000 * 10**9),
    ]


def test_a_store_of_another_version_is_refused(ieee30, tmp_path):
    write(ieee30, tmp_path, [])
    query(tmp_path, "PRAGMA user_version = 2")
    with pytest.raises(InputError, match="schema version 2"):
        write(ieee30, tmp_path, [])


def test_a_file_that_is_no_store_is_refused_and_left_alone(ieee30, tmp_path):
    (tmp_path / "gridtwin.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match="Choose another --store"):
        write(ieee30, tmp_path, [])
    assert (tmp_path / "gridtwin.sqlite").read_text() == "notes " * 100
