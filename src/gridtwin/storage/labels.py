"""Finding channels, branches and PMUs by their labels, where a store's rows cannot say.

Format 1.0 kept no rows, and those of another fleet's run mean something else.
"""

import re

from gridtwin.fleet.fleet import Fleet
from gridtwin.storage.line_protocol import as_stored
from gridtwin.storage.reading import Row
from gridtwin.storage.tables import NO_ROW


class Labels:
    def __init__(self, fleet: Fleet) -> None:
        network = fleet.network
        self._branches = {network.branch_label(row): row for row in range(len(network.branches))}
        self._pmus = {as_stored(name): row for row, name in enumerate(fleet.pmus.name)}
        self._channels: dict[str, dict[int, int]] = {}
        """By label and then by PMU."""
        for row, pmu in enumerate(fleet.channels.pmu.tolist()):
            self._channels.setdefault(fleet.channel_label(row), {}).setdefault(pmu, row)

    def find_rows(self, check: Row, distrusted: list[Row], heard: list[Row]) -> None:
        """Fill in one instant's rows for this fleet. What it does not have gets NO_ROW."""
        for kind in ("open", "suspect"):
            # Format 1.0 ends a long list with 'and 5 more'.
            labels = re.split(", | and ", check[f"{kind}_branches"])
            rows = (self._branches[label] for label in labels if label in self._branches)
            check[f"{kind}_branch_rows"] = " ".join(map(str, rows))
        for row in (*heard, *distrusted):
            row["pmu_row"] = self._pmus.get(as_stored(row["pmu"]), NO_ROW)
        for row in distrusted:
            alike = self._channels.get(row["channel"], {})
            row["channel_row"] = alike.get(row["pmu_row"], next(iter(alike.values()), NO_ROW))
