"""What is read back is what was stored, where labels and names are alike or have changed."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from release.surface import SAMPLES
from stored import check_look_alikes_read_back, look_alikes, moment_of
from streams import at_ms

from gridtwin.errors import InputError
from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.sqlite import SqliteStore
from gridtwin.storage.sqlite_reader import SqliteReader


def write(fleet, folder, results):
    settings = StorageSettings(directory=folder, retention_hours=0)
    with closing(SqliteStore(fleet, settings, lambda: at_ms(0))) as store:
        store.write(results)
    return SqliteReader(folder)


@pytest.fixture
def released(tmp_path):
    (tmp_path / "gridtwin.sqlite").write_bytes((SAMPLES / "gridtwin.sqlite").read_bytes())
    return tmp_path


@pytest.mark.parametrize("folder", ["tmp_path", "released"])
def test_two_pmus_at_one_bus_and_25_open_branches_read_back(ieee30, folder, request):
    fleet, results = look_alikes(ieee30.network, request.getfixturevalue("tmp_path"))
    check_look_alikes_read_back(fleet, write(fleet, request.getfixturevalue(folder), results))


def test_a_pmu_that_was_renamed_since_is_not_taken_for_missing(ieee30, tmp_path):
    fleet, results = look_alikes(ieee30.network, tmp_path)
    reader = write(fleet, tmp_path, results)
    renamed = replace(fleet, pmus=replace(fleet.pmus, name=("North", "South", "West")))
    check_look_alikes_read_back(renamed, reader)


def test_another_fleets_run_is_read_by_its_labels_and_not_its_rows(ieee30, tmp_path):
    fleet, results = look_alikes(ieee30.network, tmp_path)
    estimate = moment_of(ieee30, write(fleet, tmp_path, results), 0).estimate
    assert [ieee30.channel_label(row) for row in estimate.main.distrusted] == ["voltage at 6"]
    assert estimate.snapshot.open_branches.tolist() == list(range(25))


def test_a_released_row_names_its_channel_by_its_pmu_too(ieee30, tmp_path):
    fleet, results = look_alikes(ieee30.network, tmp_path)
    reader = write(fleet, tmp_path, results[:2])
    with closing(sqlite3.connect(tmp_path / "gridtwin.sqlite")) as database:
        database.executescript(
            "UPDATE wls_check SET fleet = NULL; UPDATE distrusted SET channel_row = -1;"
            "UPDATE pmu SET pmu_row = NULL"
        )
    estimates = [moment_of(fleet, reader, number).estimate for number in (0, 1)]
    assert [one.main.distrusted.tolist() for one in estimates] == [[0], [2]]
    assert estimates[0].snapshot.missing_pmus.tolist() == [2]


def schema_of(folder):
    with closing(sqlite3.connect(folder / "gridtwin.sqlite")) as database:
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
        columns = {
            name: database.execute(f"PRAGMA table_info({name})").fetchall() for name in tables
        }
        return database.execute("PRAGMA user_version").fetchone(), columns


def test_a_released_store_gets_the_schema_of_a_new_one(ieee30, released):
    write(ieee30, released, [])
    write(ieee30, released / "new", [])
    assert schema_of(released) == schema_of(released / "new") != schema_of(SAMPLES)


def test_an_upgrade_that_fails_leaves_the_store_as_it_was(ieee30, released):
    with closing(sqlite3.connect(released / "gridtwin.sqlite")) as database:
        database.execute("ALTER TABLE pmu ADD COLUMN pmu_row TEXT")
    before = schema_of(released)
    with pytest.raises(InputError, match="duplicate column"):
        write(ieee30, released, [])
    assert schema_of(released) == before
