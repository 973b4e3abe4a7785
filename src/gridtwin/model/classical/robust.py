"""The classical answer to bad data: the largest normalised residual test."""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.grading import at_stake, graded_state
from gridtwin.model.graph.misfits import explain_misfits
from gridtwin.model.graph.outages import open_measured
from gridtwin.model.graph.problems import Problem, uncontradicted
from gridtwin.model.graph.readings import as_readings
from gridtwin.model.graph.recalling import heed, recalled
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import Snapshot

MAX_RETURNS = 2
"""How often a dropped factor may be taken back, so that no two can trade places for ever."""
TIE = 6.0
"""Two explanations whose chi-squares differ by less have odds under 20 to 1."""


class Solved(NamedTuple):
    problem: Problem
    believed: BoolArray
    fit: Fit
    risk: FloatArray


class RobustEstimator(Estimator):
    """Solves with priors, drops the factor that fits worst until none stands out, and takes back
    those that then fit. Each dropped factor costs another factorisation."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self.graph = FactorGraph(fleet)
        self._threshold = np.full(len(self.graph.own_bus), self.graph.threshold)

    def estimate(self, snapshot: Snapshot) -> State:
        if (solved := self.solve(snapshot)) is None:
            return no_state(
                self.fleet, np.flatnonzero(as_readings(heed(self.graph, snapshot)).used)
            )
        state = graded_state(self.graph, *solved)
        return recalled(self.graph, solved.problem, solved.believed, snapshot, state)

    def solve(self, snapshot: Snapshot) -> Solved | None:
        """It leaves the solution in the graph. None if the phasors are garbage."""
        graph = self.graph
        problem = graph.pose(as_readings(heed(graph, snapshot)), snapshot.open_branches)
        if problem is None:
            return None
        problem, believed, fit = self._first_solve(problem)
        returns, risk = np.zeros(len(believed), np.int64), np.zeros(len(believed))
        first = True
        while True:
            misfit = fit.chi_square > self._threshold
            returning = problem.present & ~believed & ~misfit & (returns < MAX_RETURNS)
            misfit &= believed
            worst = None
            if not misfit.any():
                if not returning.any():
                    return Solved(problem, believed, fit, risk)
                believed |= returning
                returns += returning
            # Nothing is dropped for the sake of priors that rest on the first guess.
            elif not first:
                worst = np.where(misfit, graph.blame(problem, fit), 0).argmax()
                believed[worst] = False
            problem, first = graph.revise(problem), False
            if opened := open_measured(graph, problem, believed, fit):
                problem, relieved = opened
                believed = (believed | relieved) & problem.present
            before, fit = fit, graph.solve(believed.astype(np.float64))
            if worst is not None:
                # Whatever the drop has cleared, and stood out as much, could have been the cause.
                tied = misfit & believed & (fit.chi_square <= graph.threshold)
                tied &= before.chi_square > before.chi_square[worst] - TIE
                tied[worst] = tied.any()
                risk = np.where(tied, at_stake(before.miss, before.leverage) / 2, risk)

    def _first_solve(self, problem: Problem) -> tuple[Problem, BoolArray, Fit]:
        graph, believed = self.graph, uncontradicted(self.graph.tables, problem)
        trust = believed.astype(np.float64)
        problem, fit = explain_misfits(graph, problem, trust, graph.solve(trust))
        return problem, believed & problem.present, fit
