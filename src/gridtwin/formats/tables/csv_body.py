"""A CSV file's rows as Arrow columns, each row with its line.

Arrow splits every block in which each line is one full row. The sheet's own reader takes any other,
since it knows what short rows, cells of several lines and the like mean, and how to name a fault.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gridtwin.arrays import IntArray
from gridtwin.textio.sheet import Sheet, split_cells

Columns = tuple[IntArray, list[Any]]
"""The lines of some rows, and an Arrow array of text for each column."""

_LINE_END = re.compile(r"[\r\n]")


def csv_columns(sheet: Sheet, rows: int) -> Iterator[Columns]:
    """The rows below the header, about so many at a time."""
    for block in sheet.blocks(rows):
        lines, columns = _by_arrow(sheet, block) or _by_rows(sheet, block)
        if len(lines):
            yield lines, columns


def _by_rows(sheet: Sheet, block: str) -> Columns:
    rows = list(sheet.rows_of(block))
    columns = zip(*(cells for _, cells in rows), strict=True)
    return np.array([line for line, _ in rows]), [pa.array(one, pa.string()) for one in columns]


def _by_arrow(sheet: Sheet, block: str) -> Columns | None:
    columns, width = _split(block, sheet.delimiter, len(sheet.header)), len(sheet.header)
    if columns is None or any(pc.any(pc.not_equal(spare, "")).as_py() for spare in columns[width:]):
        return None
    columns = [pc.ascii_ltrim(one, " ") if " " in block else one for one in columns[:width]]
    # Few rows look like an empty one, a comment or the header. The sheet judges those.
    doubtful = pc.or_(
        pc.invert(pc.match_substring_regex(columns[0], r"^[-\w]")),
        pc.equal(pc.utf8_trim_whitespace(columns[-1]), sheet.header[-1]),
    )
    rows = pc.indices_nonzero(doubtful)
    cells = zip(*(column.take(rows).to_pylist() for column in columns), strict=True)
    kept = np.ones(len(doubtful), bool)
    kept[rows.to_numpy()] = [sheet.holds_data(row) for row in cells]
    lines = sheet.line + 1 + np.flatnonzero(kept)
    sheet.line += len(kept)
    return lines, columns if kept.all() else [column.filter(kept) for column in columns]


def _split(block: str, delimiter: str, width: int) -> list[Any] | None:
    """The block's columns, if its lines are rows of one width. Some end each with a delimiter."""
    quoted = '"' in block
    # Arrow takes spaces before a cell for a part of it, and so a quote after them for text.
    if delimiter == " " or (quoted and ' "' in block):
        return None
    first = split_cells(_LINE_END.split(block, maxsplit=1)[0], delimiter)
    types = {str(index): pa.string() for index in range(max(width, len(first)))}
    data = block.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=list(types)),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(check_utf8=False, column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    broken = (pc.any(pc.match_substring_regex(one, _LINE_END.pattern)).as_py() for one in columns)
    return None if quoted and any(broken) else columns
