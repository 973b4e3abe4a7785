"""The `guided` estimator."""

import math

import numpy as np

from gridtwin.grid.fleet import Fleet
from gridtwin.model.device import choose_device
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.factor_graph import FactorGraph
from gridtwin.model.guided.features import Features
from gridtwin.model.guided.kernel import CompiledJudge
from gridtwin.model.guided.rounds import Judge, decide
from gridtwin.model.guided.weights import SHIPPED, load_model
from gridtwin.model.readings import read
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import Snapshot

LEAST_SCALE = 0.1
GPU_WORTHY_FACTORS = 20_000
"""Every round returns to the CPU for its solve. On a smaller graph the compiled network is done
before torch has dispatched its operations, so 'auto' keeps it there."""


class GuidedEstimator(Estimator):
    """Solves, lets the network say what to trust, and solves again: six times at most."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        model = load_model(self.options.model or SHIPPED)
        self._graph = FactorGraph(fleet)
        self._features = Features(self._graph)
        device = self.options.device
        if device == "auto" and len(self._graph.own_bus) < GPU_WORTHY_FACTORS:
            device = "cpu"
        self._judge: Judge | None
        if choose_device(device) == "cpu":
            self._judge = CompiledJudge(self._graph, model)
        else:
            from gridtwin.model.guided.network import TorchJudge

            self._judge = TorchJudge(self._graph, model, "cuda")

    def estimate(self, snapshot: Snapshot) -> State:
        graph, readings = self._graph, read(self.fleet, snapshot)
        problem = graph.pose(readings, snapshot.open_branches)
        if problem is None:
            return no_state(self.fleet, np.flatnonzero(readings.used))
        belief, fit = decide(graph, self._features, problem, self._judge)
        # Only the ratios of the weights move the solution, and a network may scale all phasors down
        # to give the priors more say. A typical believed phasor sets the scale of σ.
        channels = len(readings.used)
        trusts = np.sort(belief.trust[:channels][belief.believed[:channels]])
        scale = math.sqrt(max(trusts[len(trusts) // 2], LEAST_SCALE)) if len(trusts) else 1.0
        return graph.state(problem, belief.believed, fit, scale)


class PlainRoundsEstimator(GuidedEstimator):
    """The same number of rounds without the network: the measure of what it adds."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, EstimatorOptions("cpu"))
        self._judge = None
