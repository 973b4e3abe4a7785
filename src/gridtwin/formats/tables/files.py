"""CSV, Parquet and COMTRADE files as batches of columns, and their cells as numbers and times."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from gridtwin.formats.tables import comtrade_files
from gridtwin.formats.tables.csv_body import csv_columns
from gridtwin.formats.tables.headers import full_names, is_short_header
from gridtwin.formats.tables.layout import EXPECTED, is_header, may_be_header
from gridtwin.formats.tables.statuses import judge_status
from gridtwin.formats.tables.time_column import HINT, UNSAID, TimeColumns, TimeForm
from gridtwin.formats.tables.times import parse_time
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.textio.sheet import POINTS, Notation, Sheet, parse_number, plain
from gridtwin.textio.text import open_bytes, open_text

CELLS_PER_BATCH = 100_000
_YEAR_2000_NS = 946_684_800 * NANOSECONDS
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
    origin_ns: int = 0
    """What times count from that are too small to be Unix times."""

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

    def statuses(self, index: int) -> IntArray:
        return self._each(self.text(index), index, judge_status)

    def times_ns(self, time: TimeColumns) -> IntArray:
        times_ns, name = self._stamps_ns(time), self.names[time.index]
        counts = (times_ns % NANOSECONDS == 0).all() and times_ns.max() < _YEAR_2000_NS
        if counts and not time.named and not time.form.unit_ns:
            raise InputError(
                f"{self.path}: there is no time column, and {repr(name) if name else 'the first'} "
                f"only counts the rows. {HINT}"
            )
        if time.fraction is not None:
            whole = (times_ns % NANOSECONDS == 0) & (times_ns >= 0)
            times_ns = times_ns + whole * self._fractions_ns(time.fraction, time.form.time_base)
        return times_ns + self.origin_ns * ((times_ns >= 0) & (times_ns < self.origin_ns))

    def _fractions_ns(self, index: int, time_base: int | None) -> IntArray:
        """FRACSEC counts microseconds unless the user says otherwise. Its top byte holds flags."""
        counts, base = self.numbers(index), time_base or 10**6
        counts = counts % (1 << 24) if base <= 1 << 24 else counts
        share = np.where(counts < 1, counts, counts / base)
        if len(wrong := np.flatnonzero(~(share < 1))):
            raise InputError(
                f"{self.place(wrong[0])}, column {self.names[index]!r}: this is no count below "
                f"{base:,}. Give the device's time base, as in --time 16777215."
            )
        return np.asarray(np.rint(share * NANOSECONDS), np.int64)

    def _stamps_ns(self, time: TimeColumns) -> IntArray:
        column, form = self.columns[time.index], time.form
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            per_tick = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[column.type.unit]
            ticks = pc.fill_null(column.cast(pa.int64()), -1).to_numpy()
            if np.all((ticks >= 0) & (ticks < 2**63 // per_tick)):
                return np.asarray(ticks * per_tick, np.int64)
        text = self.text(time.index)
        if pa.types.is_floating(column.type):
            # Arrow writes 1700000000.0 as 1.7e+09, which looks like a spreadsheet's rounding.
            text = pa.array(map(np.format_float_positional, self.numbers(time.index)), pa.string())
        if time.date is not None:
            dated = pc.binary_join_element_wise(self.text(time.date), text, " ")
            text = pc.if_else(pc.match_substring_regex(text, r"^\s*\d\d?:"), dated, text)
        return self._each(text, time.index, lambda cell: parse_time(cell, form.unit_ns, form.order))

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
def open_table(
    path: Path, form: TimeForm = UNSAID
) -> Iterator[tuple[Sequence[str], Iterator[Batch]]]:
    """A file's column names and its batches. The contents tell CSV from Parquet."""
    with open_bytes(path) as file:
        if path.suffix.lower() in comtrade_files.SUFFIXES:
            whole = pa.table(comtrade_files.comtrade_columns(path))
            parts = whole.to_batches(_rows_per_batch(whole.column_names))
            yield whole.column_names, _numbered(parts, len(whole), path, "sample")
        elif is_parquet(file):
            try:
                table = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
                stored = table.schema_arrow.names
                parts = table.iter_batches(_rows_per_batch(stored), use_threads=False)
                yield stored, _numbered(parts, table.metadata.num_rows, path, "row")
            except pa.ArrowException as error:
                raise InputError(f"{path} is a damaged Parquet file: {error}") from error
        else:
            size = max(os.fstat(file.fileno()).st_size, 1)
            with open_text(file, path) as text:
                sheet = Sheet(
                    text,
                    path,
                    lambda one: is_header(one, form) or is_short_header(one),
                    EXPECTED,
                    lambda one: may_be_header(one, form),
                )
                blocks = csv_columns(sheet, _rows_per_batch(sheet.header))
                names, blocks, origin_ns = full_names(sheet, blocks, form)
                manner = sheet.notation, "line", origin_ns
                batches = (
                    Batch(path, sheet.header, columns, lines, file.tell() / size, *manner)
                    for lines, columns in blocks
                )
                yield names, batches


def _rows_per_batch(names: Sequence[str]) -> int:
    # Each column costs some fixed time per batch, which a very wide table must spread over rows.
    return max(CELLS_PER_BATCH // len(names), 128)


def _numbered(batches: Iterable[Any], total: int, path: Path, word: str) -> Iterator[Batch]:
    done = 0
    for batch in batches:
        rows = range(done + 1, done + 1 + batch.num_rows)
        done += batch.num_rows
        yield Batch(path, batch.schema.names, batch.columns, rows, done / total, line_word=word)
