"""CSV and Parquet files as batches of columns, and their cells as numbers and times."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.formats.tables.csv_body import csv_columns
from gridtwin.formats.tables.headers import full_names, is_short_header
from gridtwin.formats.tables.layout import EXPECTED, Layout, is_header
from gridtwin.formats.tables.times import parse_time
from gridtwin.textio.sheet import POINTS, Notation, Sheet, parse_number, plain
from gridtwin.textio.text import open_bytes, open_text

CELLS_PER_BATCH = 100_000
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(frozen=True, eq=False)
class Batch:
    """Some consecutive rows of a file."""

    path: Path
    names: Sequence[str]
    columns: Sequence[Any]
    """Arrow arrays."""
    lines: range | IntArray
    fraction_read: float
    notation: Notation = POINTS
    line_word: str = "line"

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line_word} {self.lines[row]}"

    def text(self, index: int) -> Any:
        try:
            return pc.fill_null(self.columns[index].cast(pa.string()), "")
        except pa.ArrowException as error:
            kind = self.columns[index].type
            raise InputError(
                f"{self.path}: column {self.names[index]!r} holds {kind}, not numbers or text."
            ) from error

    def numbers(self, index: int) -> FloatArray:
        column = self.columns[index]
        if not pa.types.is_floating(column.type):
            column = self.text(index)
            if self.notation.decimal_comma:
                if pc.any(pc.match_substring(column, ".")).as_py():
                    return self._parse_numbers(index)
                column = pc.replace_substring(column, ",", ".")
            column = pc.if_else(pc.equal(column, ""), "nan", column)
        try:
            return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            return self._parse_numbers(index)

    def flags(self, index: int) -> FloatArray:
        def parse(cell: str) -> float:
            return parse_number(_TRUTH.get(plain(cell).casefold(), cell), self.notation)

        return self._each(self.text(index), index, parse)

    def times_ns(self, layout: Layout) -> IntArray:
        column = self.columns[layout.time]
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            per_tick = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[column.type.unit]
            ticks = pc.fill_null(column.cast(pa.int64()), -1).to_numpy()
            if np.all((ticks >= 0) & (ticks < 2**63 // per_tick)):
                return np.asarray(ticks * per_tick, np.int64)
        text = self.text(layout.time)
        if pa.types.is_floating(column.type):
            # Arrow writes 1700000000.0 as 1.7e+09, which looks like a spreadsheet's rounding.
            text = pa.array(map(np.format_float_positional, self.numbers(layout.time)), pa.string())
        if layout.date is not None:
            dated = pc.binary_join_element_wise(self.text(layout.date), text, " ")
            text = pc.if_else(pc.match_substring_regex(text, r"^\s*\d\d?:"), dated, text)
        return self._each(text, layout.time, lambda cell: parse_time(cell, layout.time_unit_ns))

    def _parse_numbers(self, index: int) -> FloatArray:
        return self._each(self.text(index), index, lambda cell: parse_number(cell, self.notation))

    def _each(self, text: Any, index: int, parse: Callable[[str], float]) -> NDArray[Any]:
        """Parse each distinct cell once."""
        encoded = text.dictionary_encode()
        codes, values = encoded.indices.to_numpy(), []
        for code, cell in enumerate(encoded.dictionary.to_pylist()):
            try:
                values.append(parse(cell))
            except ValueError as error:
                column = f"column {self.names[index]!r}" if self.names[index] else "first column"
                place = self.place(int(np.argmax(codes == code)))
                raise InputError(f"{place}, {column}: {error}.") from error
        return np.asarray(np.take(values, codes))


def is_parquet(file: BufferedReader) -> bool:
    return file.peek(4).startswith(b"PAR1")


@contextmanager
def open_table(path: Path) -> Iterator[tuple[Sequence[str], Iterator[Batch]]]:
    """A file's column names and its batches. The contents tell the format, not the name."""
    with open_bytes(path) as file:
        if is_parquet(file):
            try:
                table = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
                yield table.schema_arrow.names, _parquet_batches(table, path)
            except pa.ArrowException as error:
                raise InputError(f"{path} is a damaged Parquet file: {error}") from error
        else:
            size = max(os.fstat(file.fileno()).st_size, 1)
            with open_text(file, path) as text:
                sheet = Sheet(
                    text, path, lambda one: is_header(one) or is_short_header(one), EXPECTED
                )
                names, blocks = full_names(sheet, csv_columns(sheet, _rows_per_batch(sheet.header)))
                batches = (
                    Batch(path, sheet.header, columns, lines, file.tell() / size, sheet.notation)
                    for lines, columns in blocks
                )
                yield names, batches


def _rows_per_batch(names: Sequence[str]) -> int:
    # Each column costs some fixed time per batch, which a very wide table must spread over rows.
    return max(CELLS_PER_BATCH // len(names), 128)


def _parquet_batches(table: Any, path: Path) -> Iterator[Batch]:
    names, done = table.schema_arrow.names, 0
    for batch in table.iter_batches(_rows_per_batch(names), use_threads=False):
        rows = range(done + 1, done + 1 + batch.num_rows)
        done += batch.num_rows
        fraction_read = done / table.metadata.num_rows
        yield Batch(path, names, batch.columns, rows, fraction_read, line_word="row")
