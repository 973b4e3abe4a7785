"""The real sag of two micro-PMUs, on the example case."""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "examples"
GRID, FLEET = EXAMPLES / "campus.m", EXAMPLES / "campus-fleet.csv"


def recorded_vm_pu(reference_data):
    """The positive sequence at the 480 V bus, straight from the file."""
    table = pd.read_csv(reference_data / "recordings" / "lbnl_event_2017-11-05_B90.csv")
    phases = (
        table[f"L{n + 1}-Mag [Vrms]"]
        * np.exp(1j * np.radians(table[f"L{n + 1}-Ang [Deg]"] + 120 * n))
        for n in range(3)
    )
    return np.abs(sum(phases).to_numpy()) / 3 / (480 / np.sqrt(3))


def assert_follows_the_sag(rows, reference_data):
    """`rows` are the stored (bus, vm_pu, status) of `guided`, in time order."""
    recorded = recorded_vm_pu(reference_data)
    assert recorded.min() < 0.96 and recorded.max() > 1.02
    assert len(rows) == 4 * len(recorded)
    assert all(vm_pu is not None and status != "unobservable" for _, vm_pu, status in rows)
    at_pmu = [(vm_pu, status) for bus, vm_pu, status in rows if int(bus) == 1]
    assert {status for _, status in at_pmu} == {"observed"}
    np.testing.assert_allclose([vm_pu for vm_pu, _ in at_pmu], recorded, atol=0.005)
