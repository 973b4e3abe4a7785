"""Results as tables in the terminal."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_table(
    title: str, columns: Mapping[str, tuple[str, str]], rows: Iterable[Mapping[str, Any]]
) -> None:
    """`columns` maps each heading to a row's key and its format. NaN shows as a dash."""
    table = Table(title=Text(title), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for heading, (_, spec) in columns.items():
        table.add_column(heading, justify="right" if spec else "left", overflow="fold")
    for row in rows:
        table.add_row(*(_cell(row[key], spec) for key, spec in columns.values()))
    console = Console()
    (console if console.is_terminal else Console(width=160)).print(table)


def _cell(value: Any, spec: str) -> Text:
    return Text("–" if isinstance(value, float) and math.isnan(value) else format(value, spec))
