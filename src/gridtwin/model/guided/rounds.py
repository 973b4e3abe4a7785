"""Deciding what to believe in a bounded number of factorisations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.factor_graph import FactorGraph, Problem
from gridtwin.model.guided.features import LOG_SCALE, MISS, Features, rivals

ROUNDS = 5
"""Each ends in a factorisation, and one comes before the first."""

Judge = Callable[[Float32Array, BoolArray], Float32Array]
"""From the features and which factors are present, to the network's three outputs for each."""


@dataclass(frozen=True, eq=False)
class Belief:
    believed: BoolArray
    trust: FloatArray
    """What scales each weight in the solve. It can lie between yes and no."""

    @classmethod
    def plain(cls, believed: BoolArray) -> Self:
        return cls(believed, believed.astype(np.float64))


def decide(
    graph: FactorGraph, features: Features, problem: Problem, judge: Judge | None
) -> tuple[Belief, Fit]:
    """The final belief and its fit. Without a judge, the rounds follow a plain rule."""
    belief = Belief.plain(problem.present)
    fit = graph.solve(belief.trust)
    before: tuple[ComplexArray, FloatArray] | None = None
    for done in range(ROUNDS):
        present, suspicion = problem.present, fit.chi_square * graph.handicap
        fitting = present & (suspicion <= graph.threshold)
        # A prior that the network has weighed may stay at odds with the phasors.
        judged = len(problem.readings.used) if done else len(present)
        all_fit = not (belief.believed & ~fitting)[:judged].any()
        # Done once what is believed fits, and the last round moved no bus by as much as its σ.
        # The smaller σ counts, because a round that doubts too much also makes σ large.
        voltage, sigma = graph.system.voltage_pu, graph.system.sigma_pu
        if all_fit and (
            before is None or (abs(voltage - before[0]) < np.minimum(sigma, before[1])).all()
        ):
            break
        before = voltage, sigma
        if judge is None:
            # Drop each factor that fits worst in its neighbourhood, and readmit what now fits.
            outdone = suspicion < rivals(graph, suspicion * belief.believed)
            belief = Belief.plain(fitting | (belief.believed & outdone))
        else:
            if not done:
                features.start(problem)
            values = features.update(fit, belief.trust, belief.believed, done)
            belief = judged_belief(judge(values, present), values, present)
        # After the first solve a gross error still makes its innocent neighbours look wrong.
        if done and (opened := graph.open_suspects(problem, belief.believed)):
            problem, relieved = opened
            trust = np.where(relieved, 1.0, belief.trust) * problem.present
            belief = Belief((belief.believed | relieved) & problem.present, trust)
        fit = graph.solve(belief.trust)
    return belief, fit


def judged_belief(verdicts: Float32Array, features: Float32Array, present: BoolArray) -> Belief:
    """trust = 1 / (1 + odds × e^caution × (1 + miss)^gate), where gate = sigmoid(alarm).

    Dividing by the miss leaves a doubted factor too weak to pull, however gross its error is.
    """
    log_odds, caution, alarm = verdicts
    gate = 0.5 + 0.5 * np.tanh(0.5 * alarm)
    doubt = np.exp(np.minimum(log_odds + caution + gate * LOG_SCALE * features[MISS], 40))
    return Belief(present & (log_odds < 0), (present / (1 + doubt)).astype(np.float64))
