"""Stored rows to CSV or Parquet, a page at a time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from gridtwin.errors import InputError
from gridtwin.formats.tables.output import TIME, TableWriter
from gridtwin.storage.reading import END_NS, StoreReader
from gridtwin.storage.tables import Table
from gridtwin.storage.watched import stored_events
from gridtwin.textio.strict_json import strict_json

_EVENTS = pa.schema(
    {
        **dict.fromkeys(("start", "end"), TIME),
        **dict.fromkeys(("kind", "severity", "text"), pa.string()),
        **dict.fromkeys(("bus", "to_bus", "circuit"), pa.int64()),
        **dict.fromkeys(("pmu", "buses", "values", "id"), pa.string()),
    }
)


def export_table(
    store: StoreReader,
    table: Table,
    run: str,
    span_ns: tuple[int, int],
    tags: Mapping[str, Sequence[str | int]],
    output: Path,
) -> int:
    """Returns the number of rows. A choice that leaves none is refused."""
    types = {int: pa.int64(), float: pa.float64(), str: pa.string()}
    names = {name: types[kind] for name, kind in table.columns.items() if name != "run"}
    rows = 0
    with TableWriter(output, pa.schema({"time": TIME, **names})) as writer:
        for page in store.pages(table, run, *span_ns, tags):
            columns = {name: [row[name] for row in page] for name in names}
            writer.write({"time": [row["time_ns"] for row in page], **columns})
            rows += len(page)
        if not rows and (tags or span_ns != (0, END_NS)):
            raise InputError(
                f"No row of table {table.name} in run {run} fits that choice of times, buses "
                "and estimators. `gridtwin export --list` shows each run's times."
            )
    return rows


def export_events(store: StoreReader, run: str, span_ns: tuple[int, int], output: Path) -> int:
    """Those that were in progress at some time of the span. One that holds has no end."""
    begun = stored_events(store, run, span_ns[1])
    events = [event for event in begun if event.end_ns is None or event.end_ns >= span_ns[0]]
    columns = {
        "start": [event.start_ns for event in events],
        "end": [event.end_ns for event in events],
        "buses": [" ".join(map(str, event.buses)) for event in events],
        "values": [strict_json(dict(event.values)) if event.values else "" for event in events],
    }
    plain = (name for name in _EVENTS.names if name not in columns)
    with TableWriter(output, _EVENTS) as writer:
        writer.write(columns | {name: [getattr(one, name) for one in events] for name in plain})
    return len(events)
