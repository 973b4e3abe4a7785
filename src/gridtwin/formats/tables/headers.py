"""A CSV header of several rows, as one name for each column.

Historians put each terminal's name in a row above the quantities, and instruments their units in
a row below.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from gridtwin.formats.tables.csv_body import Columns
from gridtwin.formats.tables.layout import lacks_unit
from gridtwin.formats.tables.time_column import TimeForm, find_time
from gridtwin.formats.tables.times import TIME_UNITS_NS, parse_time
from gridtwin.textio.sheet import NO_VALUE, Sheet, column_key, plain, split_cells

_SHORT = {
    "vm": "V magnitude",
    "va": "V angle",
    "im": "I magnitude",
    "ia": "I angle",
    "f": "frequency",
}


def is_short_header(names: Sequence[str]) -> bool:
    """Whether these are the quantities of PhasorPoint's exports, such as T, F, VM, VA, IM, IA."""
    keys = {name.casefold() for name in names[1:]}
    return keys <= _SHORT.keys() and (keys >= {"vm", "va"} or keys >= {"im", "ia"})


def full_names(
    sheet: Sheet, blocks: Iterator[Columns], form: TimeForm
) -> tuple[list[str], Iterator[Columns], int]:
    """Also the blocks, less the rows that belong to the header, and what the times count from."""
    names, first, origin_ns = _with_row_above(sheet), list(itertools.islice(blocks, 1)), 0
    if not first:
        return names, blocks, origin_ns
    ((lines, columns),), skipped = first, 0
    cells = [column[0].as_py() for column in columns]
    # Units show by having no digit, so no time.
    if not re.search(r"\d", "".join(cells)):
        names, skipped = list(map(_with_unit, names, cells)), 1
        time = find_time(names, form)
        if time and not time.form.unit_ns and column_key(cells[time.index]) in TIME_UNITS_NS:
            names[time.index] += f" [{column_key(cells[time.index])}]"
        # A row below them may name the equipment once more, after the time of the first row.
        if len(lines) > 1 and len(columns) > 2:
            cells = [plain(column[1].as_py()).casefold() for column in columns[1:]]
            skipped += all(cell[:1].isalpha() and cell not in NO_VALUE for cell in cells)
            with suppress(ValueError):
                origin_ns = parse_time(columns[0][1].as_py(), None, form.order) * (skipped > 1)
    below = [(lines[skipped:], [one[skipped:] for one in columns])] if len(lines) > skipped else []
    return names, itertools.chain(below, blocks), origin_ns


def _with_row_above(sheet: Sheet) -> list[str]:
    """Only a header that does not tell its columns apart needs it. Merged cells leave blanks."""
    names, short = sheet.header, is_short_header(sheet.header)
    if short:
        names = [names[0], *(_SHORT[name.casefold()] for name in names[1:])]
    above = split_cells("".join(sheet.title.splitlines()[-1:]), sheet.delimiter)[: len(names)]
    if len(above) < 2 or not (short or len(set(names)) < len(names)):
        return names
    above = [plain(cell) for cell in above[1:]] + [""] * (len(names) - len(above))
    owners = itertools.accumulate(above, _carried)
    return [names[0], *(f"{a} {b}".strip() for a, b in zip(owners, names[1:], strict=True))]


def _with_unit(name: str, cell: str) -> str:
    unit = plain(cell).strip("[]()")
    return f"{name} [{unit}]" if unit.casefold() not in NO_VALUE and lacks_unit(name) else name


def _carried(before: str, cell: str) -> str:
    return cell or before
