"""Deciding what to believe in a bounded number of factorisations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.factor_graph import FactorGraph, Problem
from gridtwin.model.guided.features import LOG_SCALE, MISS, Features, Float32Array, rivals

MAX_FACTORISATIONS = 6

Judge = Callable[[Float32Array, BoolArray], Float32Array]
"""From the features and which factors are present, to the network's three outputs for each."""


@dataclass(frozen=True, eq=False)
class Belief:
    believed: BoolArray
    trust: FloatArray
    """What scales each weight in the solve. It can lie between yes and no."""

    @classmethod
    def plain(cls, believed: BoolArray) -> "Belief":
        return cls(believed, believed.astype(np.float64))


def judged_belief(verdicts: Float32Array, features: Float32Array, present: BoolArray) -> Belief:
    """trust = 1 / (1 + odds × e^caution × (1 + miss)^gate), where gate = sigmoid(alarm).

    Dividing by the miss leaves a doubted factor too weak to pull, however gross its error is.
    """
    log_odds, caution, alarm = verdicts
    gate = 0.5 + 0.5 * np.tanh(0.5 * alarm)
    doubt = np.exp(np.minimum(log_odds + caution + gate * LOG_SCALE * features[MISS], 40))
    return Belief(present & (log_odds < 0), (present / (1 + doubt)).astype(np.float64))


def plain_belief(graph: FactorGraph, present: BoolArray, belief: Belief, fit: Fit) -> Belief:
    """Drop each factor that stands out and fits worst in its neighbourhood; readmit what fits."""
    suspicion = fit.chi_square * graph.handicap
    worst_around = suspicion >= rivals(graph, suspicion * belief.believed)
    fits = suspicion <= graph.threshold
    return Belief.plain(present & (fits | (belief.believed & ~worst_around)))


def is_settled(graph: FactorGraph, present: BoolArray, belief: Belief, fit: Fit) -> bool:
    """Whether exactly the factors that fit are believed."""
    fits = fit.chi_square * graph.handicap <= graph.threshold
    return np.array_equal(present & fits, belief.believed)


def decide(
    graph: FactorGraph, features: Features, problem: Problem, judge: Judge, judged_rounds: int
) -> tuple[Belief, Fit]:
    belief = Belief.plain(problem.present)
    fit = graph.solve(belief.trust)
    if is_settled(graph, problem.present, belief, fit):
        return belief, fit
    features.start(problem)
    for done in range(MAX_FACTORISATIONS - 1):
        if done < judged_rounds:
            values = features.update(fit, belief.trust, belief.believed, done)
            belief = judged_belief(judge(values, problem.present), values, problem.present)
        else:
            belief = plain_belief(graph, problem.present, belief, fit)
        fit = graph.solve(belief.trust)
    return belief, fit
