"""Events in the demo's store."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from release.surface import RUN, SAMPLES
from stored import AWKWARD_EVENTS
from streams import SLOT, at_ms, result_at

from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.sqlite import SqliteStore
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.storage.watched import stored_events


def write(fleet, folder, events, results=(), retention_hours=0):
    settings = StorageSettings(directory=folder, retention_hours=retention_hours)
    with closing(SqliteStore(fleet, settings, lambda: at_ms(0))) as store:
        store.write(results, (), [("run", event) for event in events])
    return list(stored_events(SqliteReader(folder), "run"))


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_an_older_store_has_no_events_and_takes_them(ieee30, tmp_path, version):
    (tmp_path / "gridtwin.sqlite").write_bytes((SAMPLES / "gridtwin.sqlite").read_bytes())
    if version == "1.1":
        write(ieee30, tmp_path, [])
        with closing(sqlite3.connect(tmp_path / "gridtwin.sqlite")) as database:
            database.executescript(
                "DROP TABLE events; DROP TABLE pmu_health; PRAGMA user_version = 1001"
            )
    runs = SqliteReader(tmp_path).runs()
    assert list(stored_events(SqliteReader(tmp_path), RUN)) == []
    assert write(ieee30, tmp_path, AWKWARD_EVENTS) == AWKWARD_EVENTS
    assert SqliteReader(tmp_path).runs() == runs != []


def test_a_later_word_replaces_an_event_and_a_long_run_keeps_its_first_events(ieee30, tmp_path):
    first, *others = AWKWARD_EVENTS
    write(ieee30, tmp_path, AWKWARD_EVENTS, [result_at(ieee30, SLOT)])
    ended = replace(first, end_ns=at_ms(7.2e6), text="Over.")
    later = replace(first, id="later", start_ns=at_ms(7.2e6))
    results = [result_at(ieee30, SLOT + 60 * 7200)]
    assert write(ieee30, tmp_path, [ended, later], results, 1) == [ended, *others, later]
