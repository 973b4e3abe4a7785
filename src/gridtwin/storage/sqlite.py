"""The demo's store: one SQLite file, in which each write is a transaction that survives a kill."""

import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path

from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.results import Result
from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.tables import EVENT, NO_ROW, TABLES, WATCHED, Table, Tabulator
from gridtwin.storage.watched import Watched, watched_rows

FILE_NAME = "gridtwin.sqlite"
FORMAT_1_0, FORMAT_1_1, FORMAT_1_2 = 1, 1001, 1002
"""As the file's user_version. The second adds columns to the tables, and the third adds tables."""
_APPLICATION_ID = 0x47545731
_PRUNE_EVERY_NS = 10 * NANOSECONDS
_TYPES = {int: "INTEGER", float: "REAL", str: "TEXT"}


class SqliteStore:
    """It serves one thread at a time. Others, and other processes, may read the file meanwhile."""

    def __init__(
        self, fleet: Fleet, settings: StorageSettings, clock_ns: Callable[[], int]
    ) -> None:
        self.path = settings.directory / FILE_NAME
        self.tabulator = Tabulator(fleet, settings.bus_rate_hz)
        self._fleet = fleet
        self._retention_ns = settings.retention_hours * 3600 * NANOSECONDS
        self._clock_ns = clock_ns
        self._pruned_ns = 0
        try:
            settings.directory.mkdir(parents=True, exist_ok=True)
            self._database = _open(self.path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{self.path} cannot be used as a store: {error}. Choose another --store."
            ) from None

    def write(
        self,
        results: Sequence[Result],
        truths: Sequence[tuple[str, Truth]] = (),
        watched: Sequence[Watched] = (),
    ) -> None:
        now_ns, fleet = self._clock_ns(), self._fleet
        facts = (fleet.network.name, fleet.fingerprint.hex(), fleet.rate_hz, self.tabulator.stride)
        runs = {result.receipt.run for result in results} | {run for run, _ in truths}
        try:
            with self._database as database:
                tables = {**self.tabulator.rows(results, truths), **watched_rows(watched)}
                for table, rows in tables.items():
                    names = ("time_ns", *table.tags, *table.fields)
                    into = f"{table.name} ({', '.join(names)})"
                    marks = ", ".join("?" * len(names))
                    database.executemany(f"REPLACE INTO {into} VALUES ({marks})", rows)
                database.executemany(
                    "REPLACE INTO run VALUES (?, ?, ?, ?, ?, ?)",
                    [(run, *facts, now_ns) for run in runs],
                )
                if self._retention_ns and now_ns - self._pruned_ns >= _PRUNE_EVERY_NS:
                    self._prune(now_ns)
        except sqlite3.Error as error:
            raise GridtwinError(f"Writing to {self.path} failed: {error}.") from error

    def claim(self, run: str) -> None:
        """Refuse a name under which another fleet's results are stored."""
        query = "SELECT grid, rate_hz FROM run WHERE run = ? AND fleet != ?"
        if found := self._database.execute(query, (run, self._fleet.fingerprint.hex())).fetchone():
            raise InputError(
                f"{self.path} holds a run {run} of another fleet ({found[0]} at {found[1]} Hz). "
                "Choose another --run."
            )

    def close(self) -> None:
        self._database.close()

    def _prune(self, now_ns: int) -> None:
        """Drop the runs last written before the retention, and the start of longer ones.

        Events are few, and stay for as long as anything of their run does.
        """
        self._pruned_ns = now_ns
        execute = self._database.execute
        for run, written_ns in execute("SELECT run, written_ns FROM run").fetchall():
            expired = written_ns < now_ns - self._retention_ns
            for table in TABLES:
                if expired:
                    execute(f"DELETE FROM {table.name} WHERE run = ?", (run,))
                elif table is not EVENT:
                    execute(
                        f"DELETE FROM {table.name} WHERE run = ?1 AND time_ns < "
                        f"(SELECT max(time_ns) FROM {table.name} WHERE run = ?1) - ?2",
                        (run, self._retention_ns),
                    )
            if expired:
                execute("DELETE FROM run WHERE run = ?", (run,))


def _open(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=30, check_same_thread=False)
    try:
        with database:
            # One transaction, so that neither a kill nor a second demo finds half a schema.
            database.execute("BEGIN IMMEDIATE")
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                _create(database)
            if (version := format_of(database, path)) != FORMAT_1_2:
                _upgrade(database, version)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = NORMAL")
    except BaseException:
        database.close()
        raise
    return database


def _create(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_1_2}")
    database.execute(
        "CREATE TABLE run (run TEXT PRIMARY KEY, grid TEXT, fleet TEXT, rate_hz INTEGER, "
        "stride INTEGER, written_ns INTEGER)"
    )
    for table in TABLES:
        database.execute(_definition(table))


def _upgrade(database: sqlite3.Connection, version: int) -> None:
    for table in TABLES if version == FORMAT_1_0 else WATCHED:
        if table in WATCHED:
            database.execute(_definition(table))
        elif table.tags.keys() & table.added:
            # SQLite cannot change a table's key in place.
            database.execute(f"ALTER TABLE {table.name} RENAME TO earlier")
            database.execute(_definition(table))
            columns = selection(table, FORMAT_1_0)
            database.execute(f"INSERT INTO {table.name} SELECT time_ns, {columns} FROM earlier")
            database.execute("DROP TABLE earlier")
        else:
            for name in table.added:
                kind = _TYPES[table.fields[name]]
                database.execute(f"ALTER TABLE {table.name} ADD COLUMN {name} {kind}")
    database.execute(f"PRAGMA user_version = {FORMAT_1_2}")


def selection(table: Table, version: int) -> str:
    """A table's columns for a SELECT, with stand-ins for those that the store lacks."""
    lacking = table.added if version == FORMAT_1_0 else ()
    stand_ins = {name: f"{NO_ROW if name in table.tags else 'NULL'} AS {name}" for name in lacking}
    return ", ".join(stand_ins.get(name, name) for name in table.columns)


def _definition(table: Table) -> str:
    columns = ", ".join(f"{n} {_TYPES[kind]}" for n, kind in table.columns.items())
    run, *others = table.tags
    key = ", ".join([run, "time_ns", *others])
    return (
        f"CREATE TABLE {table.name} (time_ns INTEGER, {columns}, PRIMARY KEY ({key})) WITHOUT ROWID"
    )


def format_of(database: sqlite3.Connection, path: Path) -> int:
    if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
        raise InputError(f"{path} is another program's database. Choose another --store.")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version not in (FORMAT_1_0, FORMAT_1_1, FORMAT_1_2):
        raise InputError(
            f"{path} has schema version {version}. This gridtwin reads {FORMAT_1_0}, "
            f"{FORMAT_1_1} and {FORMAT_1_2}: choose another --store."
        )
    return int(version)
