"""Reading either store back. Rows are dictionaries with `time_ns` and a table's columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from gridtwin.storage.tables import Table

Row = dict[str, Any]
Tags = Mapping[str, Sequence[str | int]]
"""The values wanted of some tags. Of the other tags, all are."""
END_NS = 1 << 62
PAGE_ROWS = 20_000


@dataclass(frozen=True)
class Run:
    name: str
    first_ns: int
    last_ns: int
    """The dates of its snapshots, which for a replay are the recording's."""


class StoreReader(Protocol):
    """Any thread may call it. A span of time includes both its ends, and a NaN comes as None."""

    def runs(self) -> list[Run]:
        """Those with an estimate, the one last written first."""

    def latest_ns(self, table: Table, run: str, at_ns: int, tags: Tags) -> int | None:
        """The time of the last row up to `at_ns`."""

    def pages(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags
    ) -> Iterator[list[Row]]:
        """Every row, in the order of time and then of the tags."""

    def thinned(
        self, table: Table, run: str, start_ns: int, end_ns: int, tags: Tags, step_ns: int
    ) -> list[Row]:
        """The rows of the first instant in each step, dated at the step's start, in any order."""
