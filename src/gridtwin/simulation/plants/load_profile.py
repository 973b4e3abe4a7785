"""Load over time, from a CSV file: `time_s`, then `level`, bus numbers or both.

Each value multiplies the case's load. A bus without a column follows `level`.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.network import Network
from gridtwin.textio.sheet import Sheet, column_key, parse_number
from gridtwin.textio.text import open_bytes, open_text

EXPECTED = "A load profile has the column time_s, and level or one column for each of some buses."
NEAR = 0.01
"""As a share of the case's load."""
TRAVEL_KEPT = 0.95
"""Of all the ups and downs. A ripple can be small and still be most of them."""


@dataclass(frozen=True, eq=False)
class LoadProfile:
    time_s: FloatArray
    factors: FloatArray
    """Shape (times, columns)."""
    column_of_bus: IntArray

    def at(self, time_s: float) -> FloatArray:
        """Each bus's factor: linear between the rows, and constant before and after them."""
        place = float(np.interp(time_s, self.time_s, np.arange(len(self.time_s))))
        before, after = self.factors[math.floor(place)], self.factors[math.ceil(place)]
        factors: FloatArray = before + (after - before) * (place % 1)
        return factors[self.column_of_bus]

    def is_followed(self, interval_s: float) -> bool:
        """Whether straight lines between samples this far apart draw the profile."""
        place = self.time_s / interval_s
        samples_s = np.union1d(np.floor(place), np.ceil(place)) * interval_s
        for column in self.factors.T[np.unique(self.column_of_bus)]:
            sampled = np.interp(samples_s, self.time_s, column)
            drawn = np.interp(self.time_s, samples_s, sampled)
            kept, travel = (np.abs(np.diff(one)).sum() for one in (sampled, column))
            if np.abs(drawn - column).max() > NEAR or kept < TRAVEL_KEPT * travel:
                return False
        return True


def read_load_profile(path: Path, network: Network) -> LoadProfile:
    with open_bytes(path) as file, open_text(file, path) as text:
        sheet = Sheet(text, path, lambda cells: "time_s" in map(column_key, cells), EXPECTED)
        lines = list(sheet.rows())
    keys = [_key(sheet, cell) for cell in sheet.header]
    columns = [i for i, key in enumerate(keys) if key in ("time_s", "level") or key.isdecimal()]
    for column, name in enumerate(sheet.header):
        # Remarks may stand beside the loads, but numbers under a misspelt name must not vanish.
        if name and column not in columns and all(_is_number(c[column]) for _, c in lines[:1]):
            raise InputError(f"{path} has numbers under {name!r}, which is no bus. {EXPECTED}")
    rows = [[_number(sheet, line, cells, i) for i in columns] for line, cells in lines]
    names = [keys[column] for column in columns]
    if len(names) < 2 or not rows or len(set(names)) < len(names):
        raise InputError(f"{path} has no rows, no loads or a column twice. {EXPECTED}")
    table = np.array(rows)
    table = np.column_stack([table, np.ones(len(table))])
    table = table[np.argsort(table[:, names.index("time_s")], kind="stable")]
    time_s = table[:, names.index("time_s")]
    if len(twice := time_s[1:][np.diff(time_s) == 0]):
        raise InputError(f"{path} has two rows for time_s {twice[0]:g}. Keep one.")
    column_of_bus = np.full(len(network.buses), names.index("level") if "level" in names else -1)
    for column, name in enumerate(names):
        if name.isdecimal():
            column_of_bus[network.bus_row(int(name))] = column
    return LoadProfile(time_s, table, column_of_bus)


def _key(sheet: Sheet, name: str) -> str:
    """'Bus 21', and the '21.0' that a spreadsheet may make of it, are both '21'."""
    with suppress(ValueError):
        if (number := parse_number(name, sheet.notation)).is_integer():
            return str(int(number))
    return re.sub(r"^bus_?", "", column_key(name))


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+.,%eE ]*\d[-+.,%eE\d ]*", cell) is not None


def _number(sheet: Sheet, line: int, cells: list[str], column: int) -> float:
    place, cell = f"{sheet.path}, line {line}, column {sheet.header[column]}", cells[column].strip()
    try:
        value = parse_number(cell.removesuffix("%"), sheet.notation)
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from error
    if not 0 <= value < math.inf:
        raise InputError(f"{place} is {cell!r}. It must be a number, 0 or more.")
    return value / 100 if cell.endswith("%") else value
