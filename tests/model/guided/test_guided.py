from dataclasses import replace

import numpy as np
import pytest
import torch
from grids import samples

from gridtwin.benchmarks.baselines import PlainRoundsEstimator
from gridtwin.benchmarks.comparison import Condition
from gridtwin.benchmarks.scoring import score_estimators
from gridtwin.errors import InputError
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.guided import estimator, network
from gridtwin.model.guided.estimator import GuidedEstimator
from gridtwin.model.guided.features import FEATURES
from gridtwin.model.guided.kernel import CompiledJudge
from gridtwin.model.guided.network import TorchJudge
from gridtwin.model.guided.weights import SHIPPED, load_model, save_model
from gridtwin.model.model_file import write_model_file
from gridtwin.simulation.samples import Corruption

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
on_each_device = pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, needs_cuda])]
)


@on_each_device
def test_the_compiled_network_equals_its_definition(fleet_of, device):
    graph, model, rng = (
        FactorGraph(fleet_of("ieee118")),
        load_model(SHIPPED),
        np.random.default_rng(0),
    )
    size = len(graph.own_bus)
    questions = [(rng.random((FEATURES, size), np.float32), rng.random(size) > 0.2) for _ in "abc"]
    defined = np.array(TorchJudge(graph, model, device)(questions))
    assert defined.std(axis=2).min() > 0.1
    np.testing.assert_allclose(CompiledJudge(graph, model)(questions), defined, 1e-3, 1e-3)


@on_each_device
def test_a_batch_in_torch_answers_as_single_snapshots_on_the_cpu(ieee30, device, monkeypatch):
    snapshots = [sample.snapshot for sample in samples(ieee30, 30, outliers=0.03, lost=0.1)]
    snapshots[3] = replace(snapshots[3], phasors=np.full(len(ieee30.channels), np.nan + 0j))
    single, batches = GuidedEstimator(ieee30, EstimatorOptions("cpu")), []

    class Counting(TorchJudge):
        def __call__(self, questions):
            batches.append(len(questions))
            return super().__call__(questions)

    monkeypatch.setattr(estimator, "choose_device", lambda *_: "through torch")
    monkeypatch.setattr(network, "TorchJudge", lambda *given: Counting(*given[:2], device))
    states = GuidedEstimator(ieee30).estimate_batch(snapshots)
    assert np.median(batches) == TorchJudge.batch
    for snapshot, state in zip(snapshots, states, strict=True):
        expected = single.estimate(snapshot)
        np.testing.assert_allclose(state.voltage_pu, expected.voltage_pu, atol=1e-4)
        assert np.array_equal(state.distrusted, expected.distrusted)


def test_it_factorises_once_for_a_clean_snapshot_and_six_times_at_most(fleet_of, monkeypatch):
    fleet, solves, solve = fleet_of("ieee300"), [], FactorGraph.solve
    monkeypatch.setattr(FactorGraph, "solve", lambda *given: solves.append(1) or solve(*given))
    guided = GuidedEstimator(fleet)

    def count(sample):
        solves.clear()
        guided.step_by_step([sample.snapshot])
        return len(solves)

    assert np.median([count(sample) for sample in samples(fleet, 9)]) == 1
    assert max(count(sample) for sample in samples(fleet, 9, outliers=0.2)) == 6


def scores(fleet, count, **corruption):
    estimators = {"guided": GuidedEstimator, "plain": PlainRoundsEstimator, "wls": WlsEstimator}
    condition = Condition(label="", corruption=Corruption(**corruption), points=10)
    made = {name: kind(fleet) for name, kind in estimators.items()}
    found = score_estimators(fleet, made, condition.samples(fleet, count, seed=11))
    return {score.estimator: score for score in found}


@pytest.mark.parametrize("pmus", ["fewest", "all"])
def test_on_an_unseen_grid_it_is_near_the_oracle_and_beats_plain_rounds(fleet_of, pmus):
    found = scores(fleet_of("ieee300", pmus), 250, outliers=0.08, lost=0.1)
    assert found["guided"].oracle_ratio < 2
    assert found["guided"].mse < found["plain"].mse
    assert found["guided"].mse < found["constant"].mse / 10


def test_on_clean_data_it_is_no_worse_than_wls_and_its_intervals_hold(fleet_of):
    found = scores(fleet_of("ieee300"), 300)
    assert found["guided"].mse <= found["wls"].mse
    assert found["guided"].distrusted < 0.005
    assert 0.9 <= found["guided"].covered_observed <= 0.99


def test_a_model_that_does_not_fit_is_refused_with_the_cause(tmp_path):
    model, path = load_model(SHIPPED), tmp_path / "model.safetensors"
    save_model(replace(model, layers=model.layers + 1), path)
    with pytest.raises(InputError, match="does not fit the network"):
        load_model(path)
    write_model_file(path, {"estimator": "guided", "version": 3}, model.parameters)
    with pytest.raises(InputError, match="format version 3"):
        load_model(path)
    path.write_bytes(SHIPPED.read_bytes()[:200])
    with pytest.raises(InputError, match="not a gridtwin model"):
        load_model(path)
