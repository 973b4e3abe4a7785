"""What `estimate` writes beside the states."""

import numpy as np
import pandas as pd
import pytest
from api.test_estimate import long_table

from gridtwin.api.estimate import estimate_table
from gridtwin.errors import InputError


@pytest.fixture
def phasors(fleet_of, tmp_path):
    """The current from 2 to 4 is half as large again at the second instant."""
    table = long_table(fleet_of("ieee14", "all"), 3)
    wrong = table.index[(table.bus == 2) & (table.to_bus == 4)][1]
    table.loc[wrong, "magnitude_pu"] *= 1.5
    table.to_csv(tmp_path / "phasors.csv", index=False)
    return tmp_path / "phasors.csv"


def test_each_estimator_runs_and_the_checks_and_the_distrusted_are_written(gridtwin, phasors):
    states, checks, distrusted = (phasors.with_name(f"{name}.csv") for name in "scd")
    gridtwin(
        *("estimate", "--grid", "ieee14", "--input", phasors, "--output", states),
        *("--estimator", "wls", "--estimator", "robust"),
        *("--checks", checks, "--distrusted", distrusted),
    )
    by_name = dict(list(pd.read_csv(states).groupby("estimator")))
    drift = {
        name: np.ptp(one.vm_pu.to_numpy().reshape(3, 14), axis=0) for name, one in by_name.items()
    }
    assert drift["robust"].max() < 1e-6 < drift["wls"].max()
    assert pd.read_csv(checks).verdict.tolist() == ["passed", "failed", "passed"]
    [row] = pd.read_csv(distrusted).itertuples()
    assert (row.time[-7:], row.estimator, row.bus, row.to_bus) == ("00.020Z", "robust", 2, 4)


def test_two_tables_cannot_share_a_file(phasors):
    both = phasors.with_name("both.csv")
    with pytest.raises(InputError, match="cannot hold two tables"):
        estimate_table("ieee14", phasors, both, checks=both)
