"""Which column of a table holds the time, and in what form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gridtwin.errors import InputError
from gridtwin.formats.tables.times import DATE_ORDERS, TIME_UNITS_NS
from gridtwin.textio.sheet import column_key
from gridtwin.textio.text import first_few

HINT = "Name it with --time COLUMN, or --time COLUMN:FORM."
_UNIT = rf"(?:_(?:in_)?(?P<unit>{'|'.join(TIME_UNITS_NS)}))?"
_NAMES = (
    r"(?:(?:utc|unix|epoch)_?)?(?:time(?:_?stamp)?|date_?time|t|ts|utc|epoch)(?:_(?:utc|unix))?",
    r"time_?stamps|times|date_and_time|elapsed(?:_time)?|seconds|secs?|soc|ticks",
)
"""The usual ones, and those that count only without them."""
_INDEX_KEYS = ("date", "index", "index_level_0", "unnamed_0", "")
_FRACTIONS = ("fracsec", "frac_sec", "fraction")


@dataclass(frozen=True)
class TimeForm:
    """What the user says of the times. Whatever is left out is told from the table."""

    column: str = ""
    unit_ns: int | None = None
    order: str = ""
    """Of day, month and year."""
    time_base: int | None = None
    """What a FRACSEC column counts up to."""

    @classmethod
    def parse(cls, text: str | None) -> Self:
        """From 'COLUMN', 'FORM' or 'COLUMN:FORM'."""
        column, _, form = (text or "").rpartition(":")
        if form in TIME_UNITS_NS:
            return cls(column, unit_ns=TIME_UNITS_NS[form])
        if form in DATE_ORDERS:
            return cls(column, order=form)
        if form.isdecimal() and 0 < int(form[:12]) <= 10**9:
            return cls(column, time_base=int(form))
        return cls(text or "")


UNSAID = TimeForm()


@dataclass(frozen=True)
class TimeColumns:
    index: int
    form: TimeForm
    named: bool
    """Otherwise it is only the table's index, which may just count the rows."""
    date: int | None
    fraction: int | None

    def __contains__(self, index: int) -> bool:
        return index in (self.index, self.date, self.fraction)


def find_time(names: Sequence[str], form: TimeForm) -> TimeColumns | None:
    keys = [column_key(name) for name in names]
    for pattern in [re.escape(column_key(form.column))] if form.column else _NAMES:
        matches = [
            (row, re.fullmatch(f"(?:{pattern}){_UNIT}", key)) for row, key in enumerate(keys)
        ]
        if found := [(row, match) for row, match in matches if match]:
            # 'T' beside 'Timestamp' is something else.
            index, match = next((one for one in found if len(keys[one[0]]) > 3), found[0])
            unit_ns = form.unit_ns or TIME_UNITS_NS.get(match["unit"])
            return _with_others(keys, index, replace(form, unit_ns=unit_ns), named=True)
    for key in () if form.column else _INDEX_KEYS:
        if key in keys and (key or keys[0] == key):
            return _with_others(keys, keys.index(key), form, named=False)
    return None


def no_time(names: Sequence[str], form: TimeForm) -> InputError:
    if not form.column:
        return InputError(f"there is no time column among {first_few(names, 8)}. {HINT}")
    return InputError(
        f"there is no time column {form.column!r} among {first_few(names, 8)}. The forms of "
        "--time COLUMN:FORM are s, ms, us, ns, ticks, dmy, mdy, or the time base of FRACSEC."
    )


def _with_others(keys: list[str], index: int, form: TimeForm, named: bool) -> TimeColumns:
    date = keys.index("date") if "date" in keys and keys[index] != "date" else None
    fraction = next((keys.index(key) for key in _FRACTIONS if key in keys), None)
    return TimeColumns(index, form, named, date, fraction)
