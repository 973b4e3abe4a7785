"""Variations on the built-in estimators that serve only to measure them."""

import numpy as np

from gridtwin.arrays import BoolArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.classical.robust import RobustEstimator
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.graph.problems import Problem
from gridtwin.model.guided.estimator import GuidedEstimator


class OracleEstimator(RobustEstimator):
    """`robust` for snapshots whose bad phasors have been taken out: it doubts only the priors."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self._threshold[: len(fleet.channels)] = np.inf

    def _first_solve(self, problem: Problem) -> tuple[Problem, BoolArray, Fit]:
        believed = problem.present.copy()
        return problem, believed, self.graph.solve(believed.astype(np.float64))


class PlainRoundsEstimator(GuidedEstimator):
    """The same number of rounds without the network: the measure of what it adds."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, EstimatorOptions("cpu"))
        self._lanes = [(graph, None, None) for graph, _, _ in self._lanes]
        self._direct = []
