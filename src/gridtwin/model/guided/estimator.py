"""The `guided` estimator."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from gridtwin.arrays import Float32Array
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.device import choose_device
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.graph.factor_graph import LARGE_FACTORS, FactorGraph
from gridtwin.model.graph.grading import graded_state
from gridtwin.model.graph.readings import as_readings
from gridtwin.model.graph.recalling import heed, recalled
from gridtwin.model.guided.direct import Direct
from gridtwin.model.guided.doubts import Doubts
from gridtwin.model.guided.features import Features
from gridtwin.model.guided.kernel import CompiledJudge
from gridtwin.model.guided.rounds import Question, decide, risk_of, sigma_scale
from gridtwin.model.guided.weights import SHIPPED, SHIPPED_FOR_FIELD, load_model
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import Snapshot

if TYPE_CHECKING:
    from gridtwin.model.guided.network import TorchJudge

Lane = Generator[Question, Float32Array, None]
GPU_WORTHY_FACTORS = 20_000
"""Every round returns to the CPU for its solve. On a smaller graph the compiled network is done
before torch has dispatched its operations, so 'auto' keeps it there."""


class GuidedEstimator(Estimator):
    """Solves, lets the network say what to trust, and solves again: six times at most.

    On a large and calm grid it amends the first solve instead, where there is doubt.
    """

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        graph = FactorGraph(fleet)
        device = choose_device(self.options.device, len(graph.own_bus) >= GPU_WORTHY_FACTORS)
        paths = [self.options.model] if self.options.model else [SHIPPED, SHIPPED_FOR_FIELD]
        models = [load_model(path) for path in paths]
        self._compiled = [CompiledJudge(graph, model) for model in models]
        """A patch is too small for a GPU."""
        self._judges: Sequence[CompiledJudge | TorchJudge] = self._compiled
        if device != "cpu":
            from gridtwin.model.guided import network

            self._judges = [network.TorchJudge(graph, model, device) for model in models]
        graphs = [graph, *(FactorGraph(fleet) for _ in range(self._judges[0].batch - 1))]
        self._lanes = [_equipped(graph) for graph in graphs]
        """Each holds one snapshot of a batch."""
        graph, features, doubts = self._lanes[0]
        self._direct: list[Direct] = []
        if device == "cpu" and features and not doubts:
            self._direct = [Direct(graph, features, judge) for judge in self._compiled]

    def estimate(self, snapshot: Snapshot) -> State:
        return self.estimate_batch([snapshot])[0]

    def estimate_batch(self, snapshots: Sequence[Snapshot]) -> list[State]:
        if not self._direct:
            return self.step_by_step(snapshots)
        states = [self._direct[self._model_of(one)].estimate(one) for one in snapshots]
        left = [one for one, state in zip(snapshots, states, strict=True) if state is None]
        others = iter(self.step_by_step(left) if left else ())
        return [state or next(others) for state in states]

    def step_by_step(self, snapshots: Sequence[Snapshot]) -> list[State]:
        """The same states, with Python between the kernels. Any snapshot can go this way."""
        groups = groupby(snapshots, self._model_of)
        return [state for model, group in groups for state in self._judged(model, list(group))]

    def _model_of(self, snapshot: Snapshot) -> int:
        in_the_field = self.fleet.spread or (snapshot.model and snapshot.model.calibration)
        return -1 if in_the_field else 0

    def _judged(self, model: int, snapshots: list[Snapshot]) -> list[State]:
        """A lane whose snapshot is done takes the next, so the network's batches stay full."""
        states: dict[int, State] = {}
        waiting = iter(enumerate(snapshots))
        lanes = [self._work(*lane, model, waiting, states) for lane in self._lanes]
        answers: Sequence[Any] = [None] * len(lanes)
        while asking := _advance(lanes, answers):
            lanes, answers = list(asking), self._judges[model](list(asking.values()))
        return [states[index] for index in range(len(snapshots))]

    def _work(
        self,
        graph: FactorGraph,
        features: Features | None,
        doubts: Doubts | None,
        model: int,
        waiting: Iterator[tuple[int, Snapshot]],
        states: dict[int, State],
    ) -> Lane:
        for index, snapshot in waiting:
            readings = as_readings(heed(graph, snapshot))
            problem = graph.pose(readings, snapshot.open_branches)
            if problem is None:
                states[index] = no_state(self.fleet, np.flatnonzero(readings.used))
                continue
            if doubts:
                problem, belief, fit = yield from doubts.decide(self._compiled[model], problem)
            else:
                problem, belief, fit = yield from decide(graph, features, problem)
            believed, trust, log_odds = belief
            risk = None if log_odds is None else risk_of(log_odds, fit.miss, fit.leverage)
            scale = sigma_scale(believed, trust, len(readings.used))
            state = graded_state(graph, problem, believed, fit, risk, scale)
            states[index] = recalled(graph, problem, believed, snapshot, state)


def _equipped(graph: FactorGraph) -> tuple[FactorGraph, Features | None, Doubts | None]:
    features = Features(graph)
    return graph, features, Doubts(graph, features) if len(graph.own_bus) >= LARGE_FACTORS else None


def _advance(lanes: Sequence[Lane], answers: Sequence[Any]) -> dict[Lane, Question]:
    """Give each lane its answer. Returns the next question of those that have one."""
    asking = {}
    for lane, answer in zip(lanes, answers, strict=True):
        with suppress(StopIteration):
            asking[lane] = lane.send(answer)
    return asking
