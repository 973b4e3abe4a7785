"""Deciding what to believe in a bounded number of factorisations."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.misfits import explain_misfits
from gridtwin.model.graph.outages import open_measured
from gridtwin.model.guided.appeal import appeal
from gridtwin.model.guided.features import LOG_SCALE, MISS, Features, rivals

ROUNDS = 5
"""Each ends in a factorisation, and one comes before the first."""

Question = tuple[Float32Array, BoolArray]
"""The features, and which factors are present. The answer is the network's three outputs."""


class Belief(NamedTuple):
    believed: BoolArray
    trust: FloatArray
    """What scales each weight in the solve. It can lie between yes and no."""
    log_odds: Float32Array | None = None
    """That each factor is wrong, if the network has spoken."""


Decision = tuple[Problem, Belief, Fit]


def decide(
    graph: FactorGraph, features: Features | None, problem: Problem
) -> Generator[Question, Float32Array, Decision]:
    """Yields each question for the network, so that the questions of a batch can be put together.

    Without features, the rounds follow a plain rule.
    """
    problem, belief, fit = first_solve(graph, problem)
    before: tuple[ComplexArray, FloatArray] | None = None
    for done in range(ROUNDS):
        present, suspicion = problem.present, fit.chi_square
        # A prior that the network has weighed may stay at odds with the phasors.
        judged = len(problem.readings.used) if done else len(present)
        all_fit = _all_fit(belief.believed, suspicion, judged, graph.threshold)
        # Done once what is believed fits, and the last round moved no bus by as much as its σ.
        if all_fit and before is None and np.array_equal(belief.believed, present):
            break
        now = graph.system.voltage_pu, graph.system.sigma_pu
        if all_fit and before and _stood_still(*before, *now):
            break
        if features and not done:
            features.start(problem)
        before, earlier, problem = now, belief, graph.revise(problem)
        if features is None:
            # Drop each factor that fits worst in its neighbourhood, and readmit what now fits.
            fitting = present & (suspicion <= graph.threshold)
            blame = graph.blame(problem, fit)
            outdone = blame < rivals(graph, blame * belief.believed)
            belief = _plain_belief(fitting | (belief.believed & outdone))
        else:
            values = features.update(problem, fit, belief.trust, belief.believed, done)
            belief = judged_belief((yield values, present), values, present)
        # After the first solve a gross error still makes its innocent neighbours look wrong.
        if done and (opened := open_measured(graph, problem, belief.believed, fit)):
            problem, relieved = opened
            trust = np.where(relieved, 1.0, belief.trust) * problem.present
            believed = (belief.believed | relieved) & problem.present
            belief = belief._replace(believed=believed, trust=trust)
        elif done and steps(earlier.trust, belief.trust, fit.miss, fit.leverage).max() < 1:
            # Another factorisation would only confirm the last.
            belief = belief._replace(trust=earlier.trust)
            break
        fit = graph.solve(belief.trust)
    return appealed(graph, problem, belief, fit) if before else (problem, belief, fit)


def appealed(graph: FactorGraph, problem: Problem, belief: Belief, fit: Fit) -> Decision:
    if heard := appeal(graph, problem, belief.believed, belief.trust, fit):
        problem, believed, trust, fit = heard
        belief = belief._replace(believed=believed, trust=trust)
    return problem, belief, fit


def first_solve(graph: FactorGraph, problem: Problem) -> Decision:
    belief = _plain_belief(graph.uncontradicted(problem))
    problem, fit = explain_misfits(graph, problem, belief.trust, graph.solve(belief.trust))
    return problem, _plain_belief(belief.believed & problem.present), fit


def judged_belief(verdicts: Float32Array, features: Float32Array, present: BoolArray) -> Belief:
    """trust = 1 / (1 + odds × e^caution × (1 + miss)^gate), where gate = sigmoid(alarm).

    Dividing by the miss leaves a doubted factor too weak to pull, however gross its error is.
    """
    # The exponentials are left to numpy, which takes eight at a time.
    doubt = _log_doubt(verdicts, features[MISS], np.exp(np.minimum(-verdicts[2], 40)))
    return Belief(*_weigh(verdicts[0], np.exp(doubt, out=doubt), present), verdicts[0])


def _plain_belief(believed: BoolArray) -> Belief:
    return Belief(believed, believed.astype(np.float64))


@compiled
def _log_doubt(verdicts: Float32Array, miss: Float32Array, calm: Float32Array) -> Float32Array:
    doubt = np.empty_like(miss)
    for k in range(len(miss)):
        doubt[k] = min(verdicts[0, k] + verdicts[1, k] + LOG_SCALE * miss[k] / (1 + calm[k]), 40.0)
    return doubt


@compiled
def _weigh(
    log_odds: Float32Array, doubt: Float32Array, present: BoolArray
) -> tuple[BoolArray, FloatArray]:
    believed, trust = np.empty_like(present), np.empty(len(present))
    for k in range(len(present)):
        believed[k] = present[k] & (log_odds[k] < 0)
        # In single precision, as in training: a factor that is not doubted has a trust of 1.
        trust[k] = np.float32(present[k]) / (np.float32(1) + doubt[k])
    return believed, trust


@compiled
def _all_fit(believed: BoolArray, suspicion: FloatArray, count: int, threshold: float) -> bool:
    misfits = 0
    for k in range(count):
        misfits += believed[k] & (not suspicion[k] <= threshold)
    return misfits == 0


@compiled
def steps(
    trust: FloatArray, new_trust: FloatArray, miss: FloatArray, leverage: FloatArray
) -> FloatArray:
    """How far the new trust in each factor alone would move the state: squared, in its σ.

    It is exact where the other factors check both parts of that one equally well.
    """
    step = np.empty(len(trust))
    for k in range(len(trust)):
        # The variance of what the other factors predict, in the factor's own.
        others = leverage[k] / (1 + 1e-9 - leverage[k])
        old, new = 1 + trust[k] * others, 1 + new_trust[k] * others
        step[k] = (new_trust[k] - trust[k]) ** 2 * others * miss[k] / (old * new * min(old, new))
    return step


@compiled
def _stood_still(
    voltage: ComplexArray, sigma: FloatArray, new_voltage: ComplexArray, new_sigma: FloatArray
) -> bool:
    """The smaller σ counts, because a round that doubts too much also makes σ large."""
    moved = 0
    for bus in range(len(voltage)):
        step = new_voltage[bus] - voltage[bus]
        moved += not step.real**2 + step.imag**2 < min(sigma[bus], new_sigma[bus]) ** 2
    return moved == 0
