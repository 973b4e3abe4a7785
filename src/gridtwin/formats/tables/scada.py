"""A table of slow inputs: a row for each place and time, with the keys of `SlowRow` as columns."""

import io
import logging
import math
from collections import defaultdict
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.formats.tables.times import LEAP_SECOND, parse_time
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.slow import MAX_ROWS, SlowReadings, SlowRow
from gridtwin.textio.documents import validate
from gridtwin.textio.sheet import NO_VALUE, Sheet, column_key, parse_number, plain
from gridtwin.textio.text import nearest_name, read_text

log = logging.getLogger(__name__)
_MAX_BYTES = 64 << 20
_TIMES = ("time", "timestamp", "datetime")
_VALUES = ("p_mw", "q_mvar", "vm_pu", "vm_kv", "open")
_EXPECTED = f"A SCADA table has the columns time and bus, and some of {', '.join(_VALUES)}."
_STATES = {"true": 1, "yes": 1, "open": 1, "false": 0, "no": 0, "closed": 0}


def read_scada(path: Path) -> list[SlowReadings]:
    """In time order."""
    sheet = Sheet(io.StringIO(read_text(path, _MAX_BYTES)), path, _is_header, _EXPECTED)
    keys = ["time" if key in _TIMES else key for key in map(column_key, sheet.header)]
    for name, key in zip(sheet.header, keys, strict=True):
        known = key == "time" or key in SlowRow.model_fields
        if known and keys.count(key) > 1:
            raise InputError(f"{path} has two columns {name!r}. Keep one.")
        if key and not known and not key.startswith(("note", "unnamed")):
            hint = nearest_name(key, SlowRow.model_fields)
            log.warning("%s: passing over the column %r. %s", path, name, hint)
    by_time, empty = defaultdict[int, list[SlowRow]](list), 0
    for line, cells in sheet.rows():
        named = zip(keys, map(plain, cells), strict=True)
        row = {key: cell for key, cell in named if cell.casefold() not in NO_VALUE}
        try:
            time_ns = parse_time(row.get("time", ""))
            values = {
                key: _value(key, row[key], sheet) for key in SlowRow.model_fields if key in row
            }
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}.") from error
        if time_ns == LEAP_SECOND or not values.keys() & _VALUES:
            empty += 1
        else:
            by_time[time_ns].append(validate(SlowRow, values, f"{path}, line {line}"))
    if not by_time:
        raise InputError(f"{path} has no row with a value. {_EXPECTED}")
    if empty:
        log.warning("%s: passing over %d rows without a value, or of a leap second.", path, empty)
    return [
        SlowReadings(time_s=time_ns / NANOSECONDS, rows=tuple(rows[start : start + MAX_ROWS]))
        for time_ns, rows in sorted(by_time.items())
        for start in range(0, len(rows), MAX_ROWS)
    ]


def _is_header(cells: list[str]) -> bool:
    keys = set(map(column_key, cells))
    return "bus" in keys and bool(keys & {*_TIMES}) and bool(keys & {*_VALUES})


def _value(key: str, cell: str, sheet: Sheet) -> str | float:
    if key in ("bus", "to_bus"):
        return cell
    if key == "open" and cell.casefold() in _STATES:
        return _STATES[cell.casefold()]
    try:
        value = parse_number(
            cell.removesuffix("%") if key == "sigma_percent" else cell, sheet.notation
        )
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error
    return value if math.isfinite(value) else cell
