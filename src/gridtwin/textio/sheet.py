"""Rows and numbers of a CSV file, as people and spreadsheets save them.

Nothing is guessed: a cell that could mean two numbers is refused.
"""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from gridtwin.errors import InputError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

NO_VALUE = frozenset({"", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "null", "none", "\\n"})
_DELIMITERS = (",", ";", "\t", "|", " ")
_SAMPLE_LINES = 300
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers, as far as those that can mean only one thing show it."""

    decimal_comma: bool = False
    thousands: bool = False


POINTS = Notation()


class Sheet:
    """The header and rows of a file, whatever its delimiter and whatever stands above the header.

    `is_header` recognises the header by its cells, or failing that `may_be_header` does.
    `expected` describes it to the user.
    """

    def __init__(
        self,
        text: TextIO,
        path: Path,
        is_header: Callable[[list[str]], bool],
        expected: str,
        may_be_header: Callable[[list[str]], bool] = lambda _: False,
    ) -> None:
        self.path = path
        sample = list(itertools.islice(text, _SAMPLE_LINES))
        if not any(line.strip() for line in sample):
            raise InputError(f"{path} is empty. {expected}")
        found = next(
            itertools.chain(_headers(sample, is_header), _headers(sample, may_be_header)), None
        )
        if found is None:
            first = next(line.strip() for line in sample if line.strip())
            raise InputError(
                f"{path} has no header that fits; it starts {first[:80]!r}. {expected}"
            )
        self.line, self.delimiter, self.header = found
        """`line` is the last one that has been turned into cells."""
        self.title = "".join(sample[: self.line - 1])
        self._start, self._rest = sample[self.line :], text
        cells = [cell.strip() for line in self._start for cell in split_cells(line, self.delimiter)]
        self.notation = _notation(cells, self.delimiter)

    def rows(self) -> Iterator[Row]:
        """Each row as wide as the header, less empty rows, comments and repeats of the header."""
        for block in self.blocks(_SAMPLE_LINES):
            yield from self.rows_of(block)

    def blocks(self, lines: int) -> Iterator[str]:
        """The text below the header, about so many lines at a time. Read each before the next."""
        usual = sum(map(len, self._start)) // max(len(self._start), 1)
        characters = lines * max(usual, len(self.header))
        if self._start:
            yield "".join(self._start)
        while block := self._rest.read(characters) + self._rest.readline():
            yield block

    def rows_of(self, block: str) -> Iterator[Row]:
        """The rows that begin in a block. A quoted cell may run on past its end."""
        lines, above = io.StringIO(block, newline="").readlines(), self.line
        source = itertools.chain(lines, self._rest)
        reader = csv.reader(source, delimiter=self.delimiter, skipinitialspace=True)
        try:
            while reader.line_num < len(lines):
                cells = next(reader)
                self.line = above + reader.line_num
                if self.holds_data(cells):
                    yield self.line, self._fit(cells)
        except csv.Error as error:
            line = above + reader.line_num
            raise InputError(f"{self.path}, line {line}: {error}. Is a quote open?") from error

    def holds_data(self, cells: Sequence[str]) -> bool:
        if not "".join(cells).strip(" \t\xa0\x1a") or _is_comment(cells[0]):
            return False
        named = cells[: len(self.header)]
        return named[-1].strip() != self.header[-1] or _tidy(named) != self.header

    def _fit(self, cells: list[str]) -> list[str]:
        width = len(self.header)
        if "".join(cells[width:]).strip():
            raise InputError(
                f"{self.path}, line {self.line} has {len(cells)} cells and the header {width}. "
                f"Put quotes around any cell that holds {self.delimiter!r}."
            )
        return cells[:width] + [""] * (width - len(cells))


def plain(cell: str) -> str:
    """A cell without padding, typographic signs, or the marks that make a spreadsheet keep text."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip(" \t\r\n\0\ufeff\u200b\x1a")
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")


def column_key(name: str) -> str:
    """'To bus', 'TO-BUS' and 'toBus' are all 'to_bus'."""
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", plain(name))
    return "_".join(re.findall(r"[^\W_]+", words.casefold()))


def parse_number(cell: str, notation: Notation = POINTS) -> float:
    """The number in a cell, or NaN if it holds none. A ValueError says what is wrong with it."""
    text = plain(cell)
    if text.casefold() in NO_VALUE:
        return math.nan
    if _PLAIN.fullmatch(text):
        separator = "." if notation.decimal_comma else ","
        if _COULD_BE_THOUSANDS.fullmatch(text) and separator in text:
            if notation.thousands:
                return float(text.replace(separator, ""))
            raise ValueError(
                f"{text!r} could be thousands or decimals. Write numbers without thousands "
                "separators, and with one decimal mark throughout the file"
            )
        return float(text.replace(",", "."))
    grouped = _GROUPED.fullmatch(text)
    # '1.059.390.341' is what a spreadsheet makes of a decimal point that it did not expect.
    if grouped and (grouped[1] != "." or grouped[3]):
        return float(text.replace(grouped[1], "").replace(",", "."))
    raise ValueError(f"{text[:40]!r} is not a number")


def _is_comment(first_cell: str) -> bool:
    return first_cell == "#" or first_cell.startswith(("# ", "##"))


def _tidy(cells: Sequence[str]) -> list[str]:
    return [" ".join(plain(cell).split()) for cell in cells]


def split_cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _headers(
    lines: Sequence[str], is_header: Callable[[list[str]], bool]
) -> Iterator[tuple[int, str, list[str]]]:
    # Spaces come last of all, because a title's words could pass for a header.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for number, line in enumerate(lines, 1):
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                cells = _tidy(split_cells(line, delimiter))
                while cells and not cells[-1]:
                    cells.pop()
                if cells and is_header(cells):
                    yield number, delimiter, cells


def _notation(cells: Sequence[str], delimiter: str) -> Notation:
    marks = {",": 0, ".": 0}
    unclear, thousands = set(), False
    for cell in cells:
        if (_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell)) and (
            found := re.findall("[.,]", cell)
        ):
            if _COULD_BE_THOUSANDS.fullmatch(cell):
                unclear.add(found[0])
            elif found.count(found[-1]) == 1:
                marks[found[-1]] += 1
                thousands |= len(set(found)) == 2
    if any(marks.values()):
        return Notation(marks[","] > marks["."], thousands and not all(marks.values()))
    return Notation(delimiter == ";" and unclear == {","})
