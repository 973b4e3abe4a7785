"""What holds for every estimator."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from grids import samples, with_phasors

from gridtwin.errors import InputError
from gridtwin.model.registry import BUILT_IN_ESTIMATORS, load_estimator
from gridtwin.phasors.estimates import Status
from gridtwin.phasors.frames import Snapshot


@pytest.fixture(scope="module", params=BUILT_IN_ESTIMATORS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def estimator(name, ieee30):
    return load_estimator(name, ieee30)


@pytest.mark.parametrize("name", ["wls", "gat", "robust", "guided"])
def test_turning_every_angle_by_137_degrees_turns_the_answer_and_nothing_else(name, ieee30):
    estimator, turn = load_estimator(name, ieee30), np.exp(1j * np.radians(137))
    for sample in samples(ieee30, 30, outliers=0.03, lost=0.15):
        before = estimator.estimate(sample.snapshot)
        after = estimator.estimate(replace(sample.snapshot, phasors=sample.snapshot.phasors * turn))
        # The networks compute in single precision.
        tolerance = 1e-5 if name in ("gat", "guided") else 1e-9
        np.testing.assert_allclose(after.voltage_pu, before.voltage_pu * turn, atol=tolerance)
        assert list(after.status) == list(before.status)
        assert list(after.distrusted) == list(before.distrusted)


def garbage(count):
    rng = np.random.default_rng(0)
    for constant in (np.nan, np.inf, 0, 1e30, 1e300, 1e-300, -7):
        yield np.full(count, constant, complex)
    for scale in (1e-3, 1, 1e3):
        for _ in range(20):
            yield scale * (rng.normal(size=count) + 1j * rng.normal(size=count))
    for _ in range(20):
        yield np.exp(1j * rng.uniform(0, 7, count))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_pmu_or_only_garbage_gives_no_value_that_looks_measured(estimator, ieee30):
    for phasors in garbage(len(ieee30.channels)):
        state = estimator.estimate(Snapshot(0, phasors))
        assert not (state.status == Status.OBSERVED).any(), phasors[:3]
        assert np.isnan(state.voltage_pu[state.status == Status.UNOBSERVABLE]).all()


def test_a_reused_estimator_equals_a_fresh_one_and_leaves_its_input_alone(name, estimator, ieee30):
    *earlier, last = (sample.snapshot for sample in samples(ieee30, 6, outliers=0.1, lost=0.2))
    for snapshot in earlier:
        estimator.estimate(replace(snapshot, open_branches=np.array([snapshot.slot])))
    phasors = last.phasors.copy()
    fresh = load_estimator(name, ieee30).estimate(last)
    np.testing.assert_array_equal(estimator.estimate(last).voltage_pu, fresh.voltage_pu)
    np.testing.assert_array_equal(last.phasors, phasors)


@pytest.mark.parametrize("shape", [49, 51, (50, 1)])
def test_a_snapshot_of_another_fleet_is_refused(estimator, shape):
    with pytest.raises(InputError, match="each of the fleet's 50 channels"):
        estimator.estimate(Snapshot(0, np.ones(shape, complex)))


def test_a_pmu_that_sends_only_zeros_counts_as_missing(estimator, ieee30):
    snapshot, rows = samples(ieee30, 1)[0].snapshot, ieee30.channels_of(np.array([2, 5]))
    zeros, missing = (estimator.estimate(with_phasors(snapshot, rows, v)) for v in (0, np.nan))
    np.testing.assert_array_equal(zeros.voltage_pu, missing.voltage_pu)


def test_the_default_estimators_run_on_a_cpu_without_torch_or_the_stream_libraries():
    script = """
import sys
import gridtwin
from gridtwin.model.panel import Panel
fleet = gridtwin.load_fleet(gridtwin.load_grid("ieee30"))
print(Panel(fleet, options=gridtwin.EstimatorOptions("cpu")).names)
print({"torch", "faust", "kafka", "pandapower"} & set(sys.modules))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert output.splitlines() == ["['guided', 'gat', 'wls']", "set()"]
