"""On a large grid, a snapshot costs one factorisation and no accuracy."""

from dataclasses import replace

import numpy as np
import pytest
from grids import samples

from gridtwin.arrays import no_rows
from gridtwin.model.algebra import solving
from gridtwin.model.graph import problems, recalling
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.readings import read
from gridtwin.model.guided import estimator
from gridtwin.model.guided.estimator import GuidedEstimator
from gridtwin.model.guided.features import FEATURES
from gridtwin.model.guided.kernel import CompiledJudge
from gridtwin.model.guided.patches import Patches
from gridtwin.model.guided.weights import SHIPPED, load_model
from gridtwin.phasors.estimates import Status, mean_squared_error
from gridtwin.phasors.live_model import LiveModel, Recent


@pytest.fixture(scope="module")
def large(fleet_of):
    fleet = fleet_of("activsg2000")
    return GuidedEstimator(fleet), samples(fleet, 15, outliers=0.002, lost=0.01)


@pytest.fixture
def solves(monkeypatch):
    """Those of the whole grid."""
    calls, solve = [], solving.solve

    def counting(system, pinned):
        calls.extend([1] * (len(system[-1]) == 2000))
        solve(system, pinned)

    monkeypatch.setattr(solving, "solve", counting)
    return calls


def test_a_few_outliers_cost_no_second_factorisation_and_no_accuracy(large, solves, monkeypatch):
    local, drawn = large
    monkeypatch.setattr(estimator, "LARGE_FACTORS", np.inf)
    figures = []
    for guided in (local, GuidedEstimator(local.fleet)):
        rows = []
        for sample in drawn:
            solves.clear()
            voltage_pu = guided.step_by_step([sample.snapshot])[0].voltage_pu
            rows.append((len(solves), mean_squared_error(voltage_pu, sample.truth.voltage_pu)))
        figures.append(np.median(rows, axis=0))
    (few, error), (many, error_of_rounds) = figures
    assert few == 1 and many >= 3
    assert error < 1.1 * error_of_rounds


@pytest.mark.parametrize(
    ("buses", "ratio", "amended"), [([700], 1.0, True), ([700], 0.5, False), ([7, 700], 1.0, False)]
)
def test_signs_of_a_short_circuit_cost_the_rounds_unless_they_are_rare_and_nothing_sags(
    large, solves, monkeypatch, buses, ratio, amended
):
    guided, drawn = large
    guess = problems.first_guess

    def with_a_short(survey, readings):
        found = guess(survey, readings)
        found.testimony.shorted[buses], found.ratio[buses] = True, ratio
        return found

    monkeypatch.setattr(problems, "first_guess", with_a_short)
    counts = []
    for sample in drawn[:5]:
        solves.clear()
        guided.estimate(sample.snapshot)
        counts.append(len(solves))
    assert (np.median(counts) == 1) == amended


def test_gaps_are_filled_from_the_recent_state_by_their_surroundings_alone(
    large, solves, monkeypatch
):
    guided, drawn = large

    def run(with_model):
        errors, counts = [], []
        for sample in drawn:
            truth = sample.truth.voltage_pu
            injected = guided.fleet.network.injections(truth)
            recent = Recent(sample.snapshot.slot, truth, np.zeros(len(truth)), injected, no_rows())
            model = LiveModel("run", 0, recent=recent) if with_model else None
            solves.clear()
            state = guided.estimate(replace(sample.snapshot, model=model))
            gaps = state.status == Status.INFERRED
            errors += zip(abs(state.voltage_pu - truth)[gaps], state.sigma_pu[gaps], strict=True)
            counts.append(len(solves))
        error, sigma = np.transpose(errors)
        return np.sqrt(np.mean(error**2)), np.mean(error > 3 * sigma), np.median(counts)

    (by_the_case, _, _), (near, overconfident, count) = run(False), run(True)
    monkeypatch.setattr(recalling, "LARGE_FACTORS", np.inf)
    whole, _, whole_count = run(True)
    assert near < min(by_the_case / 3, 2 * whole) and overconfident < 0.02
    assert count == 1 < whole_count


def test_a_patch_that_covers_the_graph_is_judged_as_the_whole(fleet_of):
    graph, rng = FactorGraph(fleet_of("ieee118")), np.random.default_rng(0)
    judge, size = CompiledJudge(graph, load_model(SHIPPED)), len(graph.own_bus)
    question = rng.random((FEATURES, size), np.float32), rng.random(size) > 0.2
    patches = Patches(graph)
    assert 1 < len(patches.around(np.array([5])).factors) < size / 4
    np.testing.assert_allclose(
        judge.answer(patches.around(np.arange(size)), *question), judge([question])[0], atol=1e-5
    )


def test_amendments_that_leave_their_paths_early_end_near_the_exact_solution(fleet_of):
    fleet = fleet_of("activsg2000")
    graph, (sample,) = FactorGraph(fleet), samples(fleet, 1, outliers=0.01)
    trust = graph.pose(read(fleet, sample.snapshot), no_rows()).present.astype(float)
    system, fit = graph.system, graph.solve(trust)
    wrong = np.flatnonzero(sample.bad & (fit.leverage[: len(sample.bad)] < 0.99))[:12]
    before = system.voltage_pu
    assert system.amend(trust, (wrong, np.zeros(len(wrong))), fit) is fit
    system.settle()
    amended = system.voltage_pu
    graph.solve(trust)
    moved, left = (abs(one - system.voltage_pu) / system.sigma_pu for one in (before, amended))
    assert moved.max() > 50 and 1e-6 < left.max() < 0.3
