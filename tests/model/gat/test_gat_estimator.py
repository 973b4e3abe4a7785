"""`gat` as users meet it, with the shipped model."""

import csv
import logging
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from grids import with_injections

from gridtwin.errors import InputError
from gridtwin.fleet.channels import Channels, Pmus
from gridtwin.fleet.fleet import Fleet, fleet_at
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.gat.estimator import GatEstimator
from gridtwin.model.gat.weights import SHIPPED, has_shipped_model, load_model, save_model
from gridtwin.model.model_file import read_model_file, write_model_file
from gridtwin.model.registry import default_estimators
from gridtwin.phasors.estimates import Status, mean_squared_error
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.simulation.samples import Corruption, Operation, draw_operating_points, draw_sample
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.gat.trainer import train_gat

CPU = EstimatorOptions("cpu")
IEEE30_MODEL = SHIPPED / "ieee30.safetensors"


@pytest.fixture(scope="module")
def gat(ieee30):
    return GatEstimator(ieee30, CPU)


@pytest.fixture(scope="module")
def draw(ieee30):
    points = draw_operating_points(
        ieee30.network, 20, Operation(level=(0.6, 1.1)), np.random.default_rng(7)
    )

    def samples(**corruption):
        rng = np.random.default_rng(8)
        return [draw_sample(ieee30, point, Corruption(**corruption), rng) for point in points]

    return samples


def without(fleet, snapshot, *buses):
    lost = np.isin(fleet.network.buses.number[fleet.channels.bus], buses)
    return replace(snapshot, phasors=np.where(lost, MISSING, snapshot.phasors))


def assert_same(state, expected, turn=1):
    np.testing.assert_allclose(state.voltage_pu, expected.voltage_pu * turn, rtol=0, atol=1e-6)
    assert state.status.tolist() == expected.status.tolist()


def read_voltages(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    polar = np.array([[row["vm_pu"], row["va_deg"]] for row in rows], float).reshape(-1, 30, 2)
    return polar[..., 0] * np.exp(1j * np.radians(polar[..., 1]))


def test_it_beats_the_constant_on_the_authors_data(gridtwin, reference_data, tmp_path):
    folder, output = reference_data / "ieee30-authors", tmp_path / "states.csv"
    files = "--input", folder / "measurements.csv", "--output", output
    result = gridtwin("estimate", "--grid", "ieee30", "--estimator", "gat", *files)
    assert result.returncode == 0, result.stderr
    estimated = read_voltages(output)
    assert np.isfinite(estimated).all()
    assert mean_squared_error(estimated, read_voltages(folder / "wls.csv")) < 4.3e-6


def test_it_is_closer_to_the_truth_than_wls_under_the_default_scenario(ieee30, gat):
    simulator = Simulator(ieee30, load_scenario("default"), 3, 0)
    steps = [simulator.step() for _ in range(600)]
    truth = np.array([step.truth.voltage_pu for step in steps])
    ours, wls = (
        np.array([estimator.estimate(step.snapshot).voltage_pu for step in steps])
        for estimator in (gat, WlsEstimator(ieee30))
    )
    assert np.isfinite(ours).all()
    assert mean_squared_error(ours, truth) < mean_squared_error(wls, truth)


@pytest.mark.parametrize("lost", [0, 0.3, 0.8])
def test_turning_every_phasor_turns_the_answer(gat, draw, lost):
    turn = np.exp(1j * np.radians(137))
    for sample in draw(lost=lost, outliers=0.03):
        turned = replace(sample.snapshot, phasors=sample.snapshot.phasors * turn)
        assert_same(gat.estimate(turned), gat.estimate(sample.snapshot), turn)


def test_a_batch_gives_what_its_snapshots_give_alone(gat, draw):
    snapshots = [sample.snapshot for sample in draw(lost=0.3, outliers=0.03)]
    for state, snapshot in zip(gat.estimate_batch(snapshots), snapshots, strict=True):
        assert_same(state, gat.estimate(snapshot))
    assert gat.estimate_batch([]) == []


def test_sound_measurements_are_trusted_and_observe_every_bus(gat, draw):
    for state in gat.estimate_batch([sample.snapshot for sample in draw()]):
        assert (state.status == Status.OBSERVED).all()
        assert not len(state.distrusted)


def test_buses_that_only_lost_pmus_saw_are_inferred(ieee30, gat, draw):
    sample = draw()[0]
    state = gat.estimate(without(ieee30, sample.snapshot, 15, 18))
    assert ieee30.network.buses.number[state.status != Status.OBSERVED].tolist() == [18, 19, 23]
    assert state.status.max() == Status.INFERRED
    assert np.abs(state.voltage_pu - sample.truth.voltage_pu).max() < 0.02


@pytest.mark.parametrize("wrong", [1.2, 3, 100, 1j])
def test_a_wrong_voltage_is_named_and_does_no_harm(ieee30, gat, draw, wrong):
    sample, channel = draw()[1], int(ieee30.channel_start[2])
    sample.snapshot.phasors[channel] *= wrong
    state = gat.estimate(sample.snapshot)
    assert state.distrusted.tolist() == [channel]
    assert np.abs(state.voltage_pu - sample.truth.voltage_pu).max() < 0.01


def test_channels_on_an_open_branch_are_as_good_as_missing(ieee30, gat, draw):
    snapshot, branch = draw()[2].snapshot, ieee30.network.branch_row(2, 6)
    on_branch = ieee30.channels.branch == branch
    missing = replace(snapshot, phasors=np.where(on_branch, MISSING, snapshot.phasors))
    opened = Snapshot(0, np.where(on_branch, 0.3, snapshot.phasors), np.array([branch]))
    assert_same(gat.estimate(opened), gat.estimate(missing))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [MISSING, np.inf, complex(0, -np.inf), 1e30, 1e300, 1e4, 0, 1])
def test_the_same_garbage_on_every_channel_gives_no_value(gat, value):
    state = gat.estimate(Snapshot(0, np.full(50, value, complex)))
    assert (state.status == Status.UNOBSERVABLE).all()
    assert np.isnan(state.voltage_pu).all()


@pytest.mark.parametrize("size", [0.01, 0.3, 1, 30])
def test_random_phasors_give_no_value(gat, size):
    phasors = size * np.exp(2j * np.pi * np.random.default_rng(0).random((100, 50)))
    for state in gat.estimate_batch([Snapshot(0, row) for row in phasors]):
        assert np.isnan(state.voltage_pu).all()


def test_currents_alone_give_no_value_and_are_not_blamed(ieee30, gat, draw):
    state = gat.estimate(
        Snapshot(0, np.where(ieee30.is_voltage, MISSING, draw()[0].snapshot.phasors))
    )
    assert (state.status == Status.UNOBSERVABLE).all()
    assert not len(state.distrusted)


@pytest.mark.parametrize("sigma", [1e-300, 1e300, np.inf, np.nan])
def test_an_absurd_declared_accuracy_leaves_the_answer_finite(gat, draw, sigma):
    sigmas = np.full(50, sigma)
    snapshot = replace(draw()[0].snapshot, sigma_magnitude_pu=sigmas, sigma_angle_rad=sigmas)
    assert np.isfinite(gat.estimate(snapshot).voltage_pu).all()


def one_pmu_a_channel(fleet, rows):
    old, count = fleet.channels, len(rows)
    sigmas = old.sigma_magnitude_pu[rows], old.sigma_angle_rad[rows]
    channels = Channels(np.arange(count), old.bus[rows], old.branch[rows], *sigmas)
    return Fleet(fleet.network, Pmus(("",) * count, old.bus[rows], np.ones(count, int)), channels)


def test_some_of_the_channels_in_another_order_are_read_rightly(ieee30, gat, draw):
    rows, phasors = np.random.default_rng(0).permutation(50)[:42], draw()[0].snapshot.phasors
    fleet = one_pmu_a_channel(ieee30, rows)
    phasors[rows[5]] += 9
    state = GatEstimator(fleet, CPU).estimate(Snapshot(0, phasors[rows]))
    assert_same(
        state, gat.estimate(Snapshot(0, np.where(np.isin(range(50), rows), phasors, MISSING)))
    )
    assert state.distrusted.tolist() == [5]
    assert has_shipped_model(fleet)


def test_unknown_channels_are_ignored_with_a_warning(ieee30, gat, draw, caplog):
    larger, snapshot = fleet_at(ieee30.network, np.append(ieee30.pmus.bus, 29)), draw()[0].snapshot
    with caplog.at_level(logging.WARNING):
        estimator = GatEstimator(larger, CPU)
    assert "ignores 3 of 53 channels" in caplog.text
    assert "voltage at 30" in caplog.text
    state = estimator.estimate(Snapshot(0, np.append(snapshot.phasors, [0.9, 0.1, 0.1])))
    assert_same(state, gat.estimate(snapshot))
    assert not has_shipped_model(larger)


def test_a_phasor_that_two_pmus_measure_is_read_as_often_as_the_model_has_it(ieee30):
    model, rows = load_model(IEEE30_MODEL), np.array([3, 0, 3])
    fleet = one_pmu_a_channel(ieee30, rows)
    assert model.places(fleet).tolist() == [3, 0, -1]
    trained_on_both = replace(model, bus=model.bus[rows], branch=model.branch[rows])
    assert trained_on_both.places(fleet).tolist() == [0, 1, 2]


def test_a_fleet_of_other_pmus_altogether_is_refused(ieee30):
    with pytest.raises(InputError, match="none of this fleet's voltage channels"):
        GatEstimator(fleet_at(ieee30.network, np.array([2, 3])), CPU)


def test_a_grid_without_a_model_is_told_to_train(fleet_of):
    assert not has_shipped_model(fleet_of("ieee14"))
    with pytest.raises(InputError, match=r"no model for ieee14.*gridtwin train"):
        GatEstimator(fleet_of("ieee14"), CPU)


def test_a_model_knows_its_grid_by_the_admittances_and_not_by_the_name(ieee30):
    network, options = ieee30.network, EstimatorOptions("cpu", IEEE30_MODEL)
    assert has_shipped_model(replace(ieee30, network=replace(network, name="mine")))
    branches = replace(network.branches, series_pu=network.branches.series_pu * 1.01)
    with pytest.raises(InputError, match="was trained for grid ieee30"):
        GatEstimator(replace(ieee30, network=replace(network, branches=branches)), options)


def test_a_saved_model_is_the_same_file_again(tmp_path):
    save_model(load_model(IEEE30_MODEL), tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == IEEE30_MODEL.read_bytes()


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 2}, {}, "format version 2"),
        ({"activation": "gelu"}, {}, "damaged"),
        ({}, {"network.readout.hidden.bias": np.zeros(3)}, "parameters do not fit"),
        ({}, {"scaling.reach_pu": np.zeros(3)}, "wrong sizes"),
        ({}, {"bus": np.full(50, 99)}, "channels that the grid cannot have"),
    ],
)
def test_a_newer_or_damaged_model_is_refused(ieee30, tmp_path, header, arrays, message):
    old_header, old_arrays = read_model_file(IEEE30_MODEL, "gat", 1)
    write_model_file(tmp_path / "model", old_header | header, old_arrays | arrays)
    with pytest.raises(InputError, match=message):
        GatEstimator(ieee30, EstimatorOptions("cpu", tmp_path / "model"))


def test_it_runs_on_a_cpu_without_loading_torch():
    program = (
        "import sys; from gridtwin.grid.cases import load_grid;"
        "from gridtwin.fleet.loading import load_fleet;"
        "from gridtwin.model.gat.estimator import *;"
        "fleet = load_fleet(load_grid('ieee30'));"
        "snapshot = Snapshot(0, fleet.measure(fleet.network.buses.voltage_pu));"
        "GatEstimator(fleet, EstimatorOptions('cpu')).estimate(snapshot);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_an_unknown_device_is_refused(ieee30):
    with pytest.raises(InputError, match="'tpu' is not one of auto, cpu, cuda"):
        GatEstimator(ieee30, EstimatorOptions("tpu"))


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has CUDA")
def test_without_cuda_auto_takes_the_cpu_and_cuda_is_refused(ieee30):
    assert GatEstimator(ieee30).device == "cpu"
    with pytest.raises(InputError, match=r"'cuda' was asked for.*--device cpu"):
        GatEstimator(ieee30, EstimatorOptions("cuda"))


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_a_gpu_gives_the_cpus_states(ieee30, gat, draw):
    on_gpu = GatEstimator(ieee30, EstimatorOptions("cuda"))
    assert on_gpu.device == "cuda"
    snapshots = [sample.snapshot for sample in draw(lost=0.3, outliers=0.03)] * 20
    for pair in zip(on_gpu.estimate_batch(snapshots), gat.estimate_batch(snapshots), strict=True):
        assert_same(*pair)
    for snapshot in snapshots[:5]:
        assert_same(on_gpu.estimate(snapshot), gat.estimate(snapshot))


def test_an_injection_is_refused_by_name_and_gat_is_then_no_default(ieee30, tmp_path):
    fleet = with_injections(ieee30, 10)
    with pytest.raises(InputError, match=r"not the injection at 10\. Use guided"):
        GatEstimator(fleet)
    with pytest.raises(InputError, match="not the injection at 10"):
        train_gat(fleet, GatRecipe(), tmp_path / "gat.safetensors")
    assert default_estimators(fleet) == ["guided"]
