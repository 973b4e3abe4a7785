"""Choosing a store, a run and a table to export."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.formats.tables.times import parse_time
from gridtwin.services.settings import Settings
from gridtwin.storage.export import export_table
from gridtwin.storage.influx_client import InfluxClient
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.storage.reading import END_NS, Run, StoreReader
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.storage.tables import TABLES, Table
from gridtwin.textio.text import nearest_name


@dataclass(frozen=True)
class Exported:
    run: str
    table: str
    rows: int


def stored_runs(settings: Settings) -> list[Run]:
    """The one last written comes first."""
    with _open_store(settings) as store:
        return store.runs()


def export(
    settings: Settings,
    output: Path,
    *,
    table: str = "bus",
    start: str | None = None,
    end: str | None = None,
    buses: Sequence[int] = (),
    estimators: Sequence[str] = (),
) -> Exported:
    """Write one table of the run that the settings name, or else of the last one written.

    It reads InfluxDB if the settings name its address, unless they name a demo's store too.
    """
    chosen, span_ns = _table(table), (_time_ns(start, 0), _time_ns(end, END_NS))
    wanted: dict[str, Sequence[str | int]] = {"bus": buses, "estimator": estimators}
    tags = {tag: values for tag, values in wanted.items() if values}
    for tag in tags.keys() - chosen.tags.keys():
        raise InputError(f"Table {table} is not kept by {tag}. Leave out --{tag}.")
    with _open_store(settings) as store:
        run = _run(store.runs(), settings.run)
        rows = export_table(store, chosen, run.name, span_ns, tags, output)
    return Exported(run.name, table, rows)


@contextmanager
def _open_store(settings: Settings) -> Iterator[StoreReader]:
    named = settings.influx.model_fields_set & {"url", "database"}
    if named and "directory" not in settings.storage.model_fields_set:
        with closing(InfluxClient(settings.influx)) as client:
            yield InfluxReader(client)
    else:
        yield SqliteReader(settings.storage.directory)


def _table(name: str) -> Table:
    tables = {table.name: table for table in TABLES}
    if name not in tables:
        raise InputError(f"There is no table {name!r}. {nearest_name(name, tables)}")
    return tables[name]


def _time_ns(text: str | None, default: int) -> int:
    try:
        return default if text is None else min(parse_time(text), END_NS)
    except ValueError as error:
        raise InputError(f"The time {error}.") from None


def _run(runs: Sequence[Run], name: str | None) -> Run:
    if not runs:
        raise InputError("The store holds no estimate yet.")
    by_name = {run.name: run for run in runs}
    if name is not None and name not in by_name:
        raise InputError(f"The store has no run {name!r}. {nearest_name(name, by_name)}")
    return runs[0] if name is None else by_name[name]
