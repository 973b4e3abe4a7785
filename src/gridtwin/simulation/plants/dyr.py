"""PSS/E .dyr files: for each device a bus, a model, a machine's ID, parameters and a slash."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.grid.readers.psse_records import before_slash, record_fields
from gridtwin.textio.text import read_text

EXPECTED = "A record is a bus, a model's name in quotes, a machine's ID, parameters and a slash."
_COMMENT = re.compile(r"\s*(@!|[#!%]|COM\b)", re.IGNORECASE)


@dataclass(frozen=True)
class DyrRecord:
    place: str
    """The file and the line, for messages."""
    line: int
    bus: str
    """Not always a number: models of other equipment begin otherwise."""
    model: str
    identifier: str
    parameters: tuple[str, ...]

    def number(self, position: int) -> float:
        text = self.parameters[position]
        try:
            # Fortran writes the exponent of a double with a D.
            value = float(text.upper().replace("D", "E").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{self.place}: parameter {position + 1} of {self.model} is {text!r}. "
                "It must be a number."
            )
        return value


def read_dyr(path: Path) -> list[DyrRecord]:
    records = []
    for line, fields in _records(path):
        place = f"{path}, line {line}"
        if len(fields) < 3 or not fields[1][:1].isalpha():
            raise InputError(f"{place} begins {' '.join(fields[:3])[:40]!r}. {EXPECTED}")
        bus, model, identifier, *parameters = fields
        records.append(
            DyrRecord(place, line, bus, model.upper(), identifier.upper(), tuple(parameters))
        )
    if not records:
        raise InputError(f"{path} has no records. {EXPECTED}")
    return records


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and its fields. A record may go on over many lines."""
    first, data = 0, ""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if _COMMENT.match(line):
            continue
        part = before_slash(line)
        if not data:
            first = number
        data = f"{data} {part}".strip()
        if part != line and data:
            yield first, record_fields(data)
            data = ""
    if data:
        raise InputError(f"{path}, line {first}: the last record has no slash. {EXPECTED}")
