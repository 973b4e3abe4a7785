"""Stored rows to CSV or Parquet, a page at a time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from gridtwin.errors import InputError
from gridtwin.formats.tables.output import TIME, TableWriter
from gridtwin.storage.reading import END_NS, StoreReader
from gridtwin.storage.tables import Table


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
