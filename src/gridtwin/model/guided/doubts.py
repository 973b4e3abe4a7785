"""Deciding on a large, calm grid, at a cost for each thing in doubt and not for the whole.

Most outliers are plain to see, and are dropped by rule. The network is asked only about the
surroundings of what is left. Each verdict amends the first factorisation.
"""

from collections.abc import Generator

import numpy as np

from gridtwin.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import rows_where
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.misfits import explain_misfits
from gridtwin.model.graph.outages import open_measured
from gridtwin.model.graph.priors import SETPOINT_SIGMA_PU, PriorKind
from gridtwin.model.graph.problems import Problem, uncontradicted
from gridtwin.model.graph.profile import Guess
from gridtwin.model.guided.features import Features
from gridtwin.model.guided.kernel import CompiledJudge
from gridtwin.model.guided.patches import Patches
from gridtwin.model.guided.rounds import (
    ROUNDS,
    Belief,
    Decision,
    Question,
    appealed,
    decide,
    judged_belief,
    steps,
)

USUAL_TRUST = 0.5, 0.72, 0.93
"""The network's median for a sound voltage, current and prior. Those not in doubt are given it."""
MOST_MISFITS = 0.04
"""Of the factors. With more, the surroundings of the doubts are most of the grid."""
SAG = 0.9
"""Of the usual voltage. Two outliers may mimic a short circuit's currents, but not its sag."""
MOST_MIMICS = 0.0005
"""Of the buses. The rounds judge such a pair better, but a vast grid has one in every snapshot."""
CLEAR_LEAD = 14.0
"""In chi-square, over every rival: a likelihood ratio of a thousand."""
SUSPECT_CHI_SQUARE = 9.0
UNCHECKED_LEVERAGE = 0.9
"""A factor that so little checks is in doubt if it is suspect, or fails a test among phasors."""
WORTHY_STEP = 1.0
"""How far a new trust must move the state to be applied: squared, in its σ. Another round takes
one of twice that."""
FAR_STEP = 1000.0
"""After one so long, the residuals that an amendment has not reached are off by their σ."""


class Doubts:
    def __init__(self, graph: FactorGraph, features: Features) -> None:
        self._graph, self._features, self._patches = graph, features, Patches(graph)
        self._channels = len(graph.fleet.channels)
        voltage, current, prior = USUAL_TRUST
        self._usual = np.full(len(graph.own_bus), prior)
        self._usual[: self._channels] = np.where(graph.fleet.is_voltage, voltage, current)
        self._rehearsed = False

    def decide(
        self, judge: CompiledJudge, problem: Problem
    ) -> Generator[Question, Float32Array, Decision]:
        """As `rounds.decide`, to which it leaves a disturbed grid, and one with many misfits."""
        graph, guess = self._graph, problem.guess
        if not self._rehearsed:
            self._rehearse(judge, problem)
        if _is_disturbed(guess):
            return (yield from decide(graph, self._features, problem))
        unfaulted = guess.testimony._replace(shorted=np.zeros_like(guess.testimony.shorted))
        calm = problem._replace(guess=guess._replace(testimony=unfaulted))
        trust, fit = self._first_solve(calm)
        if len(self._misfits(trust, fit)) > MOST_MISFITS * len(trust):
            return (yield from decide(graph, self._features, problem))
        problem, trust, fit = self._explain(calm, trust, self._sift(calm, trust, fit))
        belief = Belief(trust > 0, trust)
        if len(doubts := self._doubts(problem, belief.believed, fit)):
            belief, fit = self._ask(judge, problem, belief, fit, doubts)
        graph.system.settle()
        return appealed(graph, problem, belief, fit)

    def _rehearse(self, judge: CompiledJudge, problem: Problem) -> None:
        """Call every kernel, so that no later snapshot waits for one to be compiled."""
        system, first, trust = self._graph.system, np.arange(1), self._usual * problem.present
        system.amend(trust, (first, trust[first] / 2), self._graph.solve(trust))
        fit = system.retest()
        system.misses(first)
        self._patches.rivals(first, fit.chi_square, problem.present)
        self._ask(judge, problem, Belief(trust > 0, trust), fit, first)
        self._rehearsed = True

    def _first_solve(self, problem: Problem) -> tuple[FloatArray, Fit]:
        graph = self._graph
        believed = uncontradicted(graph.tables, problem)
        waiting = np.flatnonzero(problem.present & ~believed)
        if len(waiting) > graph.system.most_amendments:
            # Too many to take back one by one. Of twins that differ, the nearer is likely right.
            graph.system.solve(self._usual * believed)
            miss = np.zeros(self._channels + 1)
            miss[waiting] = own = graph.system.misses(waiting)
            other = miss[graph.profile.agreement.twin[waiting]]
            believed[waiting] = own < np.where(other, other, graph.threshold)
        trust = self._usual * believed
        return trust, graph.solve(trust)

    def _misfits(self, trust: FloatArray, fit: Fit) -> IntArray:
        misfits = (fit.chi_square > self._graph.threshold).nonzero()[0]
        return misfits[trust[misfits] > 0]

    def _sift(self, problem: Problem, trust: FloatArray, fit: Fit) -> Fit:
        """Drop each phasor that fits far worse than its rivals, and take back those that fit."""
        threshold, believed = self._graph.threshold, trust > 0
        changed = np.flatnonzero(problem.present & (believed == (fit.chi_square > threshold)))
        changed = changed[: changed.searchsorted(self._channels)]
        blame = np.minimum(fit.chi_square[changed], problem.guess.testimony.bound[changed])
        rival = self._patches.rivals(changed, fit.chi_square, believed)
        changed = changed[~believed[changed] | (blame > np.maximum(rival + CLEAR_LEAD, threshold))]
        if not len(changed):
            return fit
        wanted = self._usual[changed] * ~believed[changed]
        return self._amend(trust, changed, wanted, fit, threshold)

    def _amend(
        self, trust: FloatArray, changed: IntArray, wanted: FloatArray, fit: Fit, threshold: float
    ) -> Fit:
        system = self._graph.system
        far = steps(trust[changed], wanted, fit.miss[changed], fit.leverage[changed]) > FAR_STEP
        fit = system.amend(trust, (changed, wanted), fit, threshold)
        return system.retest() if np.count_nonzero(far) else fit

    def _explain(
        self, problem: Problem, trust: FloatArray, fit: Fit
    ) -> tuple[Problem, FloatArray, Fit]:
        """A line is tried only where a prior fails that no one phasor can answer for."""
        graph, patches, believed = self._graph, self._patches, trust > 0
        misfits = self._misfits(trust, fit)
        priors = misfits[misfits.searchsorted(self._channels) :]
        explained = problem
        if len(priors):
            phasors = believed.copy()
            phasors[self._channels :] = False
            rival = patches.rivals(priors, fit.chi_square, phasors)
            unanswered = fit.chi_square[priors] > rival + CLEAR_LEAD
            unanswered |= patches.rivals(priors, fit.chi_square, problem.present & ~believed) > 0
            # A generator's prior fails by itself wherever the dispatch is not the case's.
            unanswered &= graph.priors.kind[priors - self._channels] < PriorKind.GENERATION
            near = graph.own_bus[priors[unanswered]]
            graph.system.settle()
            explained, fit = explain_misfits(graph, problem, trust, fit, near)
        if opened := open_measured(graph, explained, believed & explained.present, fit):
            explained = opened[0]
            fit = graph.solve(trust * explained.present)
        if explained is not problem:
            trust = trust * explained.present
        if len(explained.open_branches) > len(problem.open_branches):
            fit = self._sift(explained, trust, fit)
        return explained, trust, fit

    def _doubts(self, problem: Problem, believed: BoolArray, fit: Fit) -> IntArray:
        chi_square, present, accused = (
            fit.chi_square,
            problem.present,
            problem.guess.testimony.accused,
        )
        doubted, kept = _in_doubt(
            present, believed, accused, chi_square, fit.leverage, self._graph.threshold
        )
        # Of two phasors at odds, the wrong one may have been kept, if its error can hide in it.
        error = self._patches.rivals(kept, chi_square, present & ~believed)
        return np.append(doubted, kept[error * (1 - fit.leverage[kept]) < 2 * CLEAR_LEAD])

    def _ask(
        self, judge: CompiledJudge, problem: Problem, belief: Belief, fit: Fit, doubts: IntArray
    ) -> tuple[Belief, Fit]:
        graph, features = self._graph, self._features
        believed, trust = belief.believed, belief.trust
        log_odds = np.full(len(trust), -np.inf, np.float32)
        # The sift stands for the first round.
        for done in range(1, ROUNDS):
            patch = self._patches.around(doubts)
            rows = patch.factors
            present = problem.present[rows]
            features.start(problem, patch)
            values = features.update(problem, fit, trust, believed, done)
            verdicts = judge.answer(patch, values, present)
            believed[rows], wished, _ = judged_belief(verdicts, values, present)
            log_odds[rows] = verdicts[0]
            step = steps(trust[rows], wished, fit.miss[rows], fit.leverage[rows])
            if step.max() < 2 * WORTHY_STEP:
                break
            worthy = step > WORTHY_STEP
            fit = self._amend(trust, rows[worthy], wished[worthy], fit, np.inf)
            misfits = np.flatnonzero(believed & (fit.chi_square > graph.threshold))
            doubts = np.append(rows[worthy], misfits)
        return Belief(believed, trust, log_odds), fit


def _is_disturbed(guess: Guess) -> bool:
    shorted = guess.testimony.shorted
    return bool(
        guess.voltage_scatter > SETPOINT_SIGMA_PU
        or np.count_nonzero(shorted) > MOST_MIMICS * len(shorted)
        or (guess.ratio[shorted] < SAG * guess.voltage_level).any()
    )


@compiled
def _in_doubt(
    present: BoolArray,
    believed: BoolArray,
    accused: BoolArray,
    chi_square: FloatArray,
    leverage: FloatArray,
    threshold: float,
) -> tuple[IntArray, IntArray]:
    """Those that the fit puts in doubt, and the other unchecked phasors that are accused."""
    doubted, kept = np.empty_like(present), np.empty_like(accused)
    for k in range(len(present)):
        unchecked = believed[k] & (leverage[k] > UNCHECKED_LEVERAGE)
        misjudged = present[k] & (believed[k] == (chi_square[k] > threshold))
        doubted[k] = misjudged | (unchecked & (chi_square[k] > SUSPECT_CHI_SQUARE))
    for k in range(len(accused)):
        kept[k] = accused[k] & believed[k] & (leverage[k] > UNCHECKED_LEVERAGE) & (not doubted[k])
    return rows_where(doubted), rows_where(kept)
