"""The classical answer to bad data: the largest normalised residual test."""

from dataclasses import replace

import numpy as np

from gridtwin.arrays import BoolArray
from gridtwin.grid.fleet import Fleet
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.factor_graph import FactorGraph
from gridtwin.model.readings import read
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import MISSING, Snapshot

MAX_RETURNS = 2
"""How often a dropped factor may be taken back, so that no two can trade places for ever."""


class RobustEstimator(Estimator):
    """Solves with priors and drops the factor that fits worst, until none stands out.

    Each dropped factor costs another factorisation.
    """

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self._graph = FactorGraph(fleet)

    def estimate(self, snapshot: Snapshot) -> State:
        return self._drop_until_fit(snapshot, doubt_phasors=True)

    def estimate_knowing(self, snapshot: Snapshot, bad: BoolArray) -> State:
        """The oracle of evaluations: told which channels are bad, it doubts only the priors."""
        known = replace(snapshot, phasors=np.where(bad, MISSING, snapshot.phasors))
        return self._drop_until_fit(known, doubt_phasors=False)

    def _drop_until_fit(self, snapshot: Snapshot, doubt_phasors: bool) -> State:
        graph, readings = self._graph, read(self.fleet, snapshot)
        problem = graph.pose(readings, snapshot.open_branches)
        if problem is None:
            return no_state(self.fleet, np.flatnonzero(readings.used))
        if doubt_phasors:
            problem, believed, fit = graph.begin(problem)
        else:
            believed, fit = problem.present.copy(), graph.solve(problem.present * 1.0)
        returns = np.zeros(len(believed), np.int64)
        revised = False
        while True:
            misfit = fit.chi_square > graph.threshold
            misfit[: len(readings.used)] &= doubt_phasors
            returning = problem.present & ~believed & ~misfit & (returns < MAX_RETURNS)
            if (believed & misfit).any():
                if revised:
                    blame = graph.blame(problem, fit)
                    believed[np.where(believed & misfit, blame, 0).argmax()] = False
            elif returning.any():
                believed |= returning
                returns += returning
            else:
                return graph.state(problem, believed, fit)
            problem, revised = graph.revise(problem, graph.system.voltage_pu), True
            if opened := graph.open_suspects(problem, believed):
                problem, relieved = opened
                believed = (believed | relieved) & problem.present
            fit = graph.solve(believed.astype(np.float64))
