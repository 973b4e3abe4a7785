"""Reading the demo's store, also while a demo writes to it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.storage.reading import PAGE_ROWS, Row, Run, Tags
from gridtwin.storage.sqlite import FILE_NAME, FORMAT_1_2, format_of, selection
from gridtwin.storage.tables import CHECK, WATCHED, Table


class SqliteReader:
    """A StoreReader."""

    def __init__(self, store: Path) -> None:
        self._path = store if store.is_file() else store / FILE_NAME

    def runs(self) -> list[Run]:
        first, last = (
            f"(SELECT {end}(time_ns) FROM {CHECK.name} WHERE run = run.run)"
            for end in ("min", "max")
        )
        with self._open() as (database, _):
            rows = database.execute(
                f"SELECT run, {first} AS first_ns, {last} FROM run WHERE first_ns IS NOT NULL "
                "ORDER BY written_ns DESC"
            )
            return [Run(*row) for row in rows]

    def latest_ns(self, table: Table, run: str, at_ns: int, tags: Tags) -> int | None:
        wanted, values = _filter(tags)
        with self._open() as (database, _):
            row = database.execute(
                f"SELECT time_ns FROM {table.name} WHERE run = ? AND time_ns <= ?{wanted} "
                "ORDER BY time_ns DESC LIMIT 1",
                (run, at_ns, *values),
            ).fetchone()
        return None if row is None else int(row[0])

    def pages(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags
    ) -> Iterator[list[Row]]:
        wanted, values = _filter(tags)
        order = ", ".join(["time_ns", *list(table.tags)[1:]])
        with self._open() as (database, version):
            cursor = database.execute(
                f"SELECT time_ns, {selection(table, version)} FROM {table.name} "
                f"WHERE run = ? AND time_ns BETWEEN ? AND ?{wanted} ORDER BY {order}",
                (run, start_ns, end_ns, *values),
            )
            while page := cursor.fetchmany(PAGE_ROWS):
                yield _rows(table, page)

    def thinned(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags, step_ns: int
    ) -> list[Row]:
        wanted, values = _filter(tags)
        with self._open() as (database, version):
            columns = selection(table, version)
            rows = database.execute(
                "WITH RECURSIVE step(start) AS (SELECT ?2 - ?2 % ?4 UNION ALL "
                "SELECT start + ?4 FROM step WHERE start + ?4 <= ?3) "
                f"SELECT start, {columns} FROM step CROSS JOIN {table.name} WHERE run = ?1 AND "
                f"time_ns = (SELECT min(time_ns) FROM {table.name} WHERE run = ?1 AND "
                f"time_ns BETWEEN max(start, ?2) AND min(start + ?4 - 1, ?3)){wanted}",
                (run, start_ns, end_ns, step_ns, *values),
            )
            return _rows(table, rows.fetchall())

    @contextmanager
    def _open(self) -> Iterator[tuple[sqlite3.Connection, int]]:
        """The database and its format."""
        if not self._path.is_file():
            raise InputError(
                f"There is no store at {self._path}. Give the folder that a demo wrote as --store, "
                "or InfluxDB's address as --influx."
            )
        try:
            address = f"{self._path.resolve().as_uri()}?mode=ro"
            with closing(sqlite3.connect(address, uri=True, timeout=30)) as database:
                version = format_of(database, self._path)
                for table in WATCHED if version < FORMAT_1_2 else ():
                    columns = ", ".join(("time_ns", *table.columns))
                    database.execute(f"CREATE TEMP TABLE {table.name} ({columns})")
                yield database, version
        except sqlite3.Error as error:
            raise InputError(f"{self._path} cannot be read as a store: {error}.") from None


def _filter(tags: Tags) -> tuple[str, list[str | int]]:
    wanted = "".join(f" AND {tag} IN ({', '.join('?' * len(tags[tag]))})" for tag in tags)
    return wanted, [value for values in tags.values() for value in values]


def _rows(table: Table, rows: list[tuple[object, ...]]) -> list[Row]:
    names = ("time_ns", *table.columns)
    return [dict(zip(names, row, strict=True)) for row in rows]
