"""Reading InfluxDB back. A run lies in the archive, in the database that expires, or in both."""

from collections.abc import Iterator
from operator import itemgetter

from gridtwin.errors import InputError
from gridtwin.storage.influx_client import InfluxClient
from gridtwin.storage.reading import PAGE_ROWS, Row, Run, Tags
from gridtwin.storage.tables import CHECK, NO_ROW, PIPELINE, SCHEMA_VERSION, Table

_ARCHIVE_FIRST = (True, False)


class InfluxReader:
    """A StoreReader. Users' text reaches the server only as bound parameters."""

    def __init__(self, client: InfluxClient) -> None:
        self._client = client

    def runs(self) -> list[Run]:
        stored = self._client.query('SELECT last("version") FROM "schema"', archive=True)
        if stored and stored[0]["last"] != SCHEMA_VERSION:
            raise InputError(
                f"The database has schema version {stored[0]['last']}. This gridtwin reads "
                f"version {SCHEMA_VERSION}: use the gridtwin that wrote it."
            )
        first, last = self._ends("first", CHECK), self._ends("last", CHECK)
        written = self._ends("last", PIPELINE)
        names = sorted(first.keys() & last.keys(), key=lambda run: -written.get(run, 0))
        return [Run(name, first[name], last[name]) for name in names]

    def latest_ns(self, table: Table, run: str, at_ns: int, tags: Tags) -> int | None:
        where, values = _filter(run, 0, at_ns, tags)
        statement = f'SELECT last("{_sure_field(table)}") FROM "{table.name}" WHERE {where}'
        return max((row["time"] for row in self._in_both(statement, values)), default=None)

    def pages(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags
    ) -> Iterator[list[Row]]:
        order, limit = itemgetter("time_ns", *table.tags), PAGE_ROWS
        for archive in _ARCHIVE_FIRST:
            next_ns = start_ns
            while True:
                where, values = _filter(run, next_ns, end_ns, tags)
                statement = f'SELECT * FROM "{table.name}" WHERE {where} LIMIT {limit}'
                rows = _typed(table, self._client.query(statement, archive=archive, **values))
                if len(rows) < limit:
                    yield from [sorted(rows, key=order)] if rows else []
                    break
                # The limit may have cut into the last instant, so the next page starts with it.
                next_ns = rows[-1]["time_ns"]
                if whole := [row for row in rows if row["time_ns"] < next_ns]:
                    yield sorted(whole, key=order)
                else:
                    limit *= 2

    def thinned(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags, step_ns: int
    ) -> list[Row]:
        where, values = _filter(run, start_ns, end_ns, tags)
        sure = _sure_field(table)
        # Beside one selector, the other fields come from the very point that it selects.
        others = "".join(f', "{field}"' for field in table.fields if field != sure)
        statement = (
            f'SELECT first("{sure}") AS "{sure}"{others} FROM "{table.name}" WHERE {where} '
            f"GROUP BY time({step_ns}ns), * fill(none)"
        )
        return _typed(table, self._in_both(statement, values))

    def _ends(self, selector: str, table: Table) -> dict[str, int]:
        statement = f'SELECT {selector}("used") FROM "{table.name}" GROUP BY "run"'
        rows = sorted(self._in_both(statement, {}), key=itemgetter("time"))
        return {row["run"]: row["time"] for row in (rows if selector == "last" else rows[::-1])}

    def _in_both(self, statement: str, values: dict[str, str]) -> list[Row]:
        query = self._client.query
        return [row for old in _ARCHIVE_FIRST for row in query(statement, archive=old, **values)]


def _sure_field(table: Table) -> str:
    """One that every point has: only a float is ever left out, and never a table's only kind."""
    fields = {name: kind for name, kind in table.fields.items() if name not in table.added}
    return next((name for name, kind in fields.items() if kind is not float), next(iter(fields)))


def _filter(run: str, start_ns: int, end_ns: int, tags: Tags) -> tuple[str, dict[str, str]]:
    clauses, values = [f"time >= {start_ns:d}", f"time <= {end_ns:d}"], dict[str, str]()
    for tag, wanted in {"run": [run], **tags}.items():
        named = {f"{tag}{index}": str(value) for index, value in enumerate(wanted)}
        clauses.append("(" + " OR ".join(f'"{tag}"::tag = ${name}' for name in named) + ")")
        values |= named
    return " AND ".join(clauses), values


def _typed(table: Table, rows: list[Row]) -> list[Row]:
    """Tags come as text, and a column that no point has does not come."""
    return [
        {
            "time_ns": row["time"],
            **{tag: kind(row.get(tag) or NO_ROW) for tag, kind in table.tags.items()},
            **{field: row.get(field) for field in table.fields},
        }
        for row in rows
    ]
