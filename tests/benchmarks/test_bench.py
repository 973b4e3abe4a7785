"""That the benchmark compares like with like. No time is asserted."""

import json

import pytest

from gridtwin.model.registry import BUILT_IN_ESTIMATORS


def test_every_peer_solves_the_same_problem_as_its_estimator(gridtwin):
    done = gridtwin("bench", "--grid", "ieee30", "--seconds", 0, "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout.splitlines()[-1])["rows"]
    by_pair = {(row["task"], row["peer"], row["batch"]): row for row in rows}
    assert all(row["speed_up"] == row["peer_ms"] / row["ours_ms"] > 0 for row in rows)
    scipy = by_pair["wls", "scipy", 1]
    assert scipy["peer_mse"] == pytest.approx(scipy["ours_mse"], rel=1e-6)
    # A single voltage phasor would score 1e-5.
    assert by_pair["wls", "power-grid-model", 1]["peer_mse"] < 3e-6
    assert by_pair["wls", "pandapower", 1]["peer_mse"] < 2e-5
    assert max(by_pair["gat", "eager-pyg", batch]["difference"] for batch in (1, 32)) < 1e-4
    assert by_pair["guided", "robust", 1]["ours_mse"] < 3e-6
    single, batched = (by_pair["wls", "power-grid-model", batch] for batch in (1, 32))
    assert batched["peer_mse"] == pytest.approx(single["peer_mse"], rel=0.5)
    assert all((task, "power-grid-model", 32) in by_pair for task in BUILT_IN_ESTIMATORS)
    trained = by_pair["gat", "power-grid-model", 32]
    assert trained["pmus"] == 10 and trained["ours_mse"] < 1e-5
