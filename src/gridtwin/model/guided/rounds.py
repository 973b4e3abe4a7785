"""Deciding what to believe in a bounded number of factorisations."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, Float32Array, FloatArray
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import ranked, rows_where
from gridtwin.model.algebra.solving import Voltages, voltages_and_sigmas
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.grading import at_stake
from gridtwin.model.graph.misfits import explain_misfits
from gridtwin.model.graph.outages import open_measured
from gridtwin.model.graph.problems import Problem, Tables, around, uncontradicted
from gridtwin.model.guided.appeal import appeal
from gridtwin.model.guided.features import LOG_SCALE, MISS, Features, rivals

ROUNDS = 5
"""Each ends in a factorisation, and one comes before the first."""
LEAST_SCALE = 0.1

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
    before: Voltages | None = None
    for done in range(ROUNDS):
        present, fitting = problem.present, all_fit(graph.tables, belief.believed, fit, done)
        # Done once what is believed fits, and the last round moved no bus by as much as its σ.
        if before is None and believes_all(belief.believed, present) and fitting:
            break
        now = voltages_and_sigmas(graph.system.answer)
        if fitting and before and stood_still(before, now):
            break
        if features and not done:
            features.start(problem)
        before, earlier, problem = now, belief, around(graph.tables, problem, now)
        if features is None:
            # Drop each factor that fits worst in its neighbourhood, and readmit what now fits.
            cleared = present & (fit.chi_square <= graph.threshold)
            blame = graph.blame(problem, fit)
            outdone = blame < rivals(graph, blame * belief.believed)
            belief = _plain_belief(cleared | (belief.believed & outdone))
        else:
            values = features.update(problem, fit, belief.trust, belief.believed, done)
            belief = judged_belief((yield values, present), values, present)
        # After the first solve a gross error still makes its innocent neighbours look wrong.
        if done and (opened := open_measured(graph, problem, belief.believed, fit)):
            problem, relieved = opened
            trust = np.where(relieved, 1.0, belief.trust) * problem.present
            believed = (belief.believed | relieved) & problem.present
            belief = belief._replace(believed=believed, trust=trust)
        elif done and would_stand(earlier.trust, belief.trust, fit.miss, fit.leverage):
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
    belief = _plain_belief(uncontradicted(graph.tables, problem))
    explained, fit = explain_misfits(graph, problem, belief.trust, graph.solve(belief.trust))
    if explained is not problem:
        belief = _plain_belief(belief.believed & explained.present)
    return explained, belief, fit


def judged_belief(verdicts: Float32Array, features: Float32Array, present: BoolArray) -> Belief:
    """trust = 1 / (1 + odds × e^caution × (1 + miss)^gate), where gate = sigmoid(alarm).

    Dividing by the miss leaves a doubted factor too weak to pull, however gross its error is.
    """
    return Belief(*weigh(verdicts, features, present))


def _plain_belief(believed: BoolArray) -> Belief:
    return Belief(believed, believed.astype(np.float64))


@compiled
def weigh(
    verdicts: Float32Array, features: Float32Array, present: BoolArray
) -> tuple[BoolArray, FloatArray, Float32Array]:
    believed, trust = np.empty_like(present), np.empty(len(present))
    for k in range(len(present)):
        calm = math.exp(min(-verdicts[2, k], np.float32(40)))
        log_doubt = verdicts[0, k] + verdicts[1, k] + LOG_SCALE * features[MISS, k] / (1 + calm)
        believed[k] = present[k] & (verdicts[0, k] < 0)
        # In single precision, as in training: a factor that is not doubted has a trust of 1.
        doubt = math.exp(np.float32(min(log_doubt, 40.0)))
        trust[k] = np.float32(present[k]) / (np.float32(1) + doubt)
    return believed, trust, verdicts[0]


@glue
def all_fit(graph: Tables, believed: BoolArray, fit: Fit, done: int) -> bool:
    """A prior that the network has weighed may stay at odds with the phasors."""
    judged = len(graph.loaded) if done else len(believed)
    return _all_fit(believed, fit.chi_square, judged, graph.threshold)


@compiled
def believes_all(believed: BoolArray, present: BoolArray) -> bool:
    doubts = 0
    for k in range(len(present)):
        doubts += believed[k] != present[k]
    return doubts == 0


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
def would_stand(
    trust: FloatArray, new_trust: FloatArray, miss: FloatArray, leverage: FloatArray
) -> bool:
    moves = 0
    for step in steps(trust, new_trust, miss, leverage):
        moves += not step < 1
    return moves == 0


@compiled
def stood_still(before: Voltages, now: Voltages) -> bool:
    """The smaller σ counts, because a round that doubts too much also makes σ large."""
    (voltage, sigma), (new_voltage, new_sigma) = before, now
    moved = 0
    for bus in range(len(voltage)):
        step = new_voltage[bus] - voltage[bus]
        moved += not step.real**2 + step.imag**2 < min(sigma[bus], new_sigma[bus]) ** 2
    return moved == 0


@compiled
def risk_of(log_odds: Float32Array, miss: FloatArray, leverage: FloatArray) -> FloatArray:
    """The chance that a verdict is wrong is the logistic function of −|log odds|."""
    risk = np.zeros(len(log_odds))
    for k in rows_where(np.isfinite(log_odds)):
        odds = math.exp(-abs(log_odds[k]))
        risk[k] = at_stake(miss[k], leverage[k]) * (odds / (1 + odds))
    return risk


@compiled
def sigma_scale(believed: BoolArray, trust: FloatArray, channels: int) -> float:
    """Only the ratios of the weights move the solution, and a network may scale all phasors down
    to give the priors more say. A typical believed phasor sets the scale of σ."""
    trusts, count = np.empty(channels), 0
    for k in range(channels):
        trusts[count] = trust[k]
        count += believed[k]
    return math.sqrt(max(ranked(trusts[:count], count // 2), LEAST_SCALE)) if count else 1.0
