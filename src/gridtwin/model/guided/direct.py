"""An ordinary snapshot from its readings to its state, in one compiled call.

On a small grid, passing arrays between Python and the kernels takes four times as long as they do.
This follows `rounds.decide` step by step, and leaves to it every snapshot on which a line or a
generator must be tried, or an appeal heard.
"""

from typing import Any

import numpy as np
from numba import types
from numba.experimental import structref

from gridtwin.arrays import IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.solving import voltages_and_sigmas
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.grading import Graded, graded
from gridtwin.model.graph.misfits import priors_fail
from gridtwin.model.graph.observability import reach_of
from gridtwin.model.graph.outages import some_read_zero
from gridtwin.model.graph.problems import Tables, around, posed, solved, uncontradicted
from gridtwin.model.graph.readings import Given, as_readings
from gridtwin.model.graph.recalling import Memory, fill_gaps, heed, memory_of, with_distrust
from gridtwin.model.guided.appeal import wronged
from gridtwin.model.guided.features import Features, start_features, update_features
from gridtwin.model.guided.kernel import CompiledJudge, judge_patch
from gridtwin.model.guided.rounds import (
    ROUNDS,
    all_fit,
    believes_all,
    risk_of,
    sigma_scale,
    stood_still,
    weigh,
    would_stand,
)
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import Snapshot


@structref.register
class _HeldType(types.StructRef):  # type: ignore[misc]
    pass


class _Held(structref.StructRefProxy):  # type: ignore[misc]
    """A graph's `Tables` and more, as one reference. Passing them takes a hundred arrays."""


structref.define_proxy(_Held, _HeldType, [*Tables._fields, "sight", "whole", "values", "network"])


class Direct:
    def __init__(self, graph: FactorGraph, features: Features, judge: CompiledJudge) -> None:
        self._graph, self._more = graph, (*features.arrays, judge.network)
        self._tables: Tables | None = None

    def estimate(self, snapshot: Snapshot) -> State | None:
        """None if the snapshot is not ordinary."""
        graph, opened = self._graph, snapshot.open_branches
        given = heed(graph, snapshot)
        graph.prepare(opened)
        if self._tables is not graph.tables:
            self._tables, self._held = graph.tables, _hold((*graph.tables, *self._more))
        memory = memory_of(graph, snapshot, opened)
        # A copy, because an array of another kind would be compiled for anew.
        found = _estimate(self._held, given, np.array(opened, np.int64), memory)
        return None if found is None else with_distrust(graph, snapshot, State(*found))


@compiled
def _hold(values: tuple[Any, ...]) -> _Held:
    return _Held(*values)


@compiled
def _estimate(graph: Any, given: Given, open_branches: IntArray, memory: Memory) -> Graded | None:
    problem = posed(graph, as_readings(given), open_branches)
    if problem.guess.garbage:
        return None
    believed = uncontradicted(graph, problem)
    trust, risk = believed.astype(np.float64), np.empty(0)
    fit = solved(graph, trust)
    if priors_fail(graph, problem, fit):
        return None
    present, channels = problem.present, len(graph.loaded)
    if not (all_fit(graph, believed, fit, 0) and believes_all(believed, present)):
        now = voltages_and_sigmas(graph.answer)
        start_features(graph.sight, graph.whole, problem, graph.values)
        for done in range(ROUNDS):
            problem, before, earlier = around(graph, problem, now), now, trust
            beliefs = trust, believed
            update_features(graph.sight, graph.whole, problem, fit, beliefs, done, graph.values)
            verdicts = judge_patch(graph.network, graph.whole, graph.values, present)
            believed, trust, log_odds = weigh(verdicts, graph.values, present)
            if done and some_read_zero(graph, problem):
                return None
            if done and would_stand(earlier, trust, fit.miss, fit.leverage):
                trust = earlier
                break
            fit, now = solved(graph, trust), voltages_and_sigmas(graph.answer)
            if all_fit(graph, believed, fit, done + 1) and stood_still(before, now):
                break
        if wronged(graph, problem, believed, trust, fit).any():
            return None
        risk = risk_of(log_odds, fit.miss, fit.leverage)
    observed, certain = reach_of(graph.links, believed[:channels])
    if not certain:
        return None
    scale = sigma_scale(believed, trust, channels)
    state = graded(graph, problem, believed, observed, fit, risk, scale)
    fill_gaps(graph, problem, believed, memory, state[:3])
    return state
