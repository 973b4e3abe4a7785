"""Results whose channels and PMUs look alike, and what either store must make of them."""

from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, at_ms, result_at

from gridtwin import load_fleet
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.history import History
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import slot_time_ns

DISTRUSTED = ([0], [2], [0, 2])
"""In each slot. Both are the voltage at bus 6."""


def look_alikes(network, folder):
    """Two PMUs at bus 6, and a third that is missing and whose name differs by a space."""
    (folder / "fleet.csv").write_text("pmu,bus,to_bus\nA,6,\nA,6,2\nB 1,6,\nB 1,6,2\nB1,1,\n")
    fleet, results = load_fleet(network, folder / "fleet.csv"), []
    for number, rows in enumerate(DISTRUSTED):
        result = result_at(fleet, SLOT + number, [0, 1])
        estimate = result.estimate
        phasors = np.array([1.5, 0.1, 2.5, 0.1, np.nan], complex)
        snapshot = replace(estimate.snapshot, phasors=phasors, open_branches=np.arange(25))
        state = replace(
            estimate.main, distrusted=np.array(rows), suspect_branches=np.arange(16, 41)
        )
        estimate = replace(estimate, snapshot=snapshot, states={"wls": state})
        results.append(replace(result, estimate=estimate))
    return fleet, results


def moment_of(fleet, reader, number):
    return History(fleet, Reference(fleet), reader).moment("run", slot_time_ns(SLOT + number, 60))


def check_look_alikes_read_back(fleet, reader):
    for number, rows in enumerate(DISTRUSTED):
        estimate = moment_of(fleet, reader, number).estimate
        assert estimate.main.distrusted.tolist() == rows
        assert estimate.snapshot.phasors[rows] == pytest.approx(1.5 + np.array(rows) / 2)
        assert estimate.snapshot.open_branches.tolist() == list(range(25))
        assert estimate.main.suspect_branches.tolist() == list(range(16, 41))
        assert estimate.snapshot.missing_pmus.tolist() == [2]


AWKWARD_EVENTS = [
    GridEvent(
        f"a:{at_ms(0)}", "overload", "alarm", at_ms(0), None, "Holds.", 0, 2, 1, None, (0, 2)
    ),
    GridEvent(f"b:{at_ms(0)}", "mine", "info", at_ms(0), at_ms(0), "", values={'a \\ "b"': 1 / 3}),
    GridEvent(
        'c, "=\\', "pmu_wrong", "warning", at_ms(1), at_ms(2), '=1, "x" \\ 2–6', pmu="a b,\\"
    ),
]
"""Two at one instant, at bus 0 and at none, with text that means something to a store."""
