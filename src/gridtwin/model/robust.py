"""The classical answer to bad data: the largest normalised residual test."""

from dataclasses import replace

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.grid.fleet import Fleet
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.factor_graph import FactorGraph
from gridtwin.model.readings import read
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import MISSING, Snapshot


class RobustEstimator(Estimator):
    """Solves with priors and drops the factor that fits worst, until none stands out.

    Each dropped factor costs another factorisation.
    """

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self._graph = FactorGraph(fleet)

    def estimate(self, snapshot: Snapshot) -> State:
        return self._drop_until_fit(snapshot, self._graph.handicap)

    def estimate_knowing(self, snapshot: Snapshot, bad: BoolArray) -> State:
        """The oracle of evaluations: told which channels are bad, it doubts only the priors."""
        blame = self._graph.handicap.copy()
        blame[: len(bad)] = 0
        known = replace(snapshot, phasors=np.where(bad, MISSING, snapshot.phasors))
        return self._drop_until_fit(known, blame)

    def _drop_until_fit(self, snapshot: Snapshot, blame: FloatArray) -> State:
        graph, readings = self._graph, read(self.fleet, snapshot)
        problem = graph.pose(readings, snapshot.open_branches)
        if problem is None:
            return no_state(self.fleet, np.flatnonzero(readings.used))
        believed = problem.present.copy()
        while True:
            fit = graph.solve(believed.astype(np.float64))
            suspicion = np.where(believed, fit.chi_square * blame, 0)
            worst = suspicion.argmax()
            if not suspicion[worst] > graph.threshold:
                return graph.state(problem, believed, fit)
            believed[worst] = False
            if opened := graph.open_suspects(problem, believed):
                problem, relieved = opened
                believed = (believed | relieved) & problem.present
