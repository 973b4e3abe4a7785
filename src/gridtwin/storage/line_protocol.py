"""Rows as InfluxDB's line protocol. Text stays text, and numbers that are not finite go."""

from functools import lru_cache
from typing import Any

import numpy as np

from gridtwin.storage.tables import Table

_LINE_ENDS = {"\n": " ", "\r": " "}
# InfluxDB's escaping of a backslash in a tag is ambiguous, so a look-alike stands in for it.
_TAG = str.maketrans({",": r"\,", "=": r"\=", "\\": "⧵"} | dict.fromkeys(" \t\n\r", r"\ "))
_TEXT = str.maketrans({'"': r"\"", "\\": r"\\"} | _LINE_ENDS)
_FORMATS = {int: "%di", float: "%.7g", str: '"%s"'}


def as_stored(tag: str) -> str:
    """A tag as InfluxDB gives it back."""
    return tag.translate(_TAG).replace("\\", "")


def render(table: Table, rows: list[tuple[Any, ...]]) -> list[str]:
    """One line a row. Each must have a field that is text, whole or finite."""
    if not rows:
        return []
    times, *columns = zip(*rows, strict=True)
    absent = np.zeros(len(rows), np.int64)
    for index, kind in enumerate((*table.tags.values(), *table.fields.values())):
        field = index - len(table.tags)
        if kind is str:
            escapes = _TAG if field < 0 else _TEXT
            escaped = {text: text.translate(escapes) for text in set(columns[index])}
            columns[index] = tuple(map(escaped.__getitem__, columns[index]))
        elif kind is float:
            absent |= ~np.isfinite(columns[index]) * (1 << field)
    every_field = (1 << len(table.fields)) - 1
    values = zip(*columns, times, strict=True)
    return [
        _template(table, mask) % row
        for mask, row in zip(absent.tolist(), values, strict=True)
        if mask != every_field
    ]


@lru_cache(maxsize=256)
def _template(table: Table, absent: int) -> str:
    fields, separator = "", ""
    for index, (name, kind) in enumerate(table.fields.items()):
        if absent >> index & 1:
            fields += "%.0s"
        else:
            fields += f"{separator}{name}={_FORMATS[kind]}"
            separator = ","
    return f"{table.name}{''.join(f',{tag}=%s' for tag in table.tags)} {fields} %d"
