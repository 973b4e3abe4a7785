"""Choosing a store, a run and a table to export."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gridtwin.analytics.stored_flows import export_flows
from gridtwin.errors import InputError
from gridtwin.formats.tables.times import parse_time
from gridtwin.grid.cases import load_grid
from gridtwin.services.settings import Settings
from gridtwin.storage.export import export_events, export_table
from gridtwin.storage.influx_client import InfluxClient
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.storage.reading import END_NS, Run, StoreReader
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.storage.tables import EVENT, TABLES
from gridtwin.textio.text import nearest_name

FLOWS = "flows"
"""No store keeps this table: it follows from the buses and the case."""


@dataclass(frozen=True)
class Exported:
    run: str
    table: str
    rows: int


def stored_runs(settings: Settings) -> list[Run]:
    """The one last written comes first."""
    with open_store(settings) as store:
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
    tables, span_ns = {one.name: one for one in TABLES}, (_time_ns(start, 0), _time_ns(end, END_NS))
    if table not in (*tables, FLOWS):
        raise InputError(f"There is no table {table!r}. {nearest_name(table, [*tables, FLOWS])}")
    wanted: dict[str, Sequence[str | int]] = {"bus": buses, "estimator": estimators}
    tags = {tag: values for tag, values in wanted.items() if values}
    for tag in tags.keys() - ({"estimator"} if table == FLOWS else tables[table].tags.keys()):
        raise InputError(f"Table {table} is not kept by {tag}. Leave out --{tag}.")
    if table == FLOWS and ("grid" not in settings.model_fields_set or len(estimators) > 1):
        raise InputError("Table flows needs the run's case as --grid, and at most one --estimator.")
    with open_store(settings) as store:
        run = chosen_run(store.runs(), settings.run).name
        if table == FLOWS:
            calibrated, estimator = settings.accuracy.calibration, next(iter(estimators), None)
            network = settings.load_fleet().best_network if calibrated else load_grid(settings.grid)
            rows = export_flows(store, network, settings.watch, run, span_ns, estimator, output)
        elif tables[table] is EVENT:
            rows = export_events(store, run, span_ns, output)
        else:
            rows = export_table(store, tables[table], run, span_ns, tags, output)
    return Exported(run, table, rows)


@contextmanager
def open_store(settings: Settings) -> Iterator[StoreReader]:
    named = settings.influx.model_fields_set & {"url", "database"}
    if named and "directory" not in settings.storage.model_fields_set:
        with closing(InfluxClient(settings.influx)) as client:
            yield InfluxReader(client)
    else:
        yield SqliteReader(settings.storage.directory)


def _time_ns(text: str | None, default: int) -> int:
    try:
        return default if text is None else min(parse_time(text), END_NS)
    except ValueError as error:
        raise InputError(f"The time {error}.") from None


def chosen_run(runs: Sequence[Run], name: str | None) -> Run:
    if not runs:
        raise InputError("The store holds no estimate yet.")
    by_name = {run.name: run for run in runs}
    if name is not None and name not in by_name:
        raise InputError(f"The store has no run {name!r}. {nearest_name(name, by_name)}")
    return runs[0] if name is None else by_name[name]
