"""The one compiled call gives what the rounds give, step by step."""

from dataclasses import replace

import numpy as np
import pytest
from fields import steps
from grids import samples, with_injections

from gridtwin.model.guided import direct, features
from gridtwin.model.guided.estimator import GuidedEstimator
from gridtwin.model.learning.teaching import Teacher
from gridtwin.phasors.fleet_records import decode_fleet, encode_fleet
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator


def share_done_directly(fleet, snapshots):
    guided, stepwise = GuidedEstimator(fleet), GuidedEstimator(fleet).step_by_step
    left = []
    guided.step_by_step = lambda some: left.extend(some) or stepwise(some)
    for state, expected in zip(guided.estimate_batch(snapshots), stepwise(snapshots), strict=True):
        for name, values in vars(expected).items():
            np.testing.assert_allclose(getattr(state, name), values, 1e-6, err_msg=name)
    # Another kind of array would hold a live stream up while it is compiled for.
    assert len(direct._estimate.signatures) == 1
    return 1 - len(left) / len(snapshots)


@pytest.mark.parametrize("grid", ["ieee14", "ieee118", "ieee300"])
@pytest.mark.parametrize("outliers", [0.002, 0.1])
def test_the_one_call_gives_the_same_state(fleet_of, grid, outliers):
    fleet = decode_fleet(encode_fleet(fleet_of(grid)))
    drawn = samples(fleet, 60, outliers=outliers, lost=0.05)
    assert share_done_directly(fleet, [sample.snapshot for sample in drawn]) > 1 / 3


@pytest.mark.parametrize(
    ("scenario", "injections"), [("default", (2, 10)), ("storm", ()), ("field", (2, 10))]
)
def test_so_it_does_with_switching_injections_and_a_live_model(ieee30, scenario, injections):
    fleet, scenario = (
        replace(with_injections(ieee30, *injections), rate_hz=10),
        load_scenario(scenario),
    )
    teacher = Teacher(fleet)
    snapshots = [teacher.taught(step.snapshot) for step in steps(Simulator(fleet, scenario), 40)]
    assert any(snapshot.model and snapshot.model.recent for snapshot in snapshots)
    assert 0.3 < share_done_directly(fleet, snapshots) < 1


def test_the_logarithms_of_the_features_are_right_to_single_precision():
    values = np.geomspace(1, 1e30, 3000, dtype=np.float32).reshape(3, -1)
    expected = np.vstack([np.log(values[:2], dtype=float) / features.LOG_SCALE, values[2]])
    features._take_logs(values, 0, 2)
    np.testing.assert_allclose(values, expected, 3e-7, 3e-8)
