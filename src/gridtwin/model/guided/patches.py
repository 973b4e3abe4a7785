"""A part of the factor graph, numbered on its own, for the network to judge alone."""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, Indices, IntArray, as_indices
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.ranks import rows_where
from gridtwin.model.graph.factor_graph import FactorGraph


class Patch(NamedTuple):
    factors: IntArray
    """The graph's judged factors that are in it, in their order."""
    buses: int
    edges: IntArray
    own_bus: IntArray
    far_start: IntArray
    far_bus: IntArray
    """These four are as in `FactorGraph`. But a factor with no far bus has the spare one, `buses`:
    with loops of one length the processor does not guess wrong at every other factor."""
    branch_ends: IntArray


def whole(graph: FactorGraph) -> Patch:
    network, counts = graph.fleet.network, np.diff(graph.far_start)
    buses, branches = len(network.buses), network.branches
    return Patch(
        np.arange(len(graph.own_bus)),
        buses,
        graph.edges,
        graph.own_bus,
        np.concatenate([[0], np.maximum(counts, 1).cumsum()]),
        np.insert(graph.far_bus, graph.far_start[:-1][counts == 0], buses),
        np.stack([branches.from_bus, branches.to_bus], axis=1)[branches.in_service],
    )


class Patches:
    def __init__(self, graph: FactorGraph) -> None:
        everything = whole(graph)
        factor, bus = graph.edges.T
        by_bus = np.argsort(bus, kind="stable")
        bus_start = np.searchsorted(factor, np.arange(len(graph.own_bus) + 1))
        factor_start = np.searchsorted(bus[by_bus], np.arange(everything.buses + 1))
        self._buses_of = as_indices(bus_start), as_indices(bus)
        self._factors_of = as_indices(factor_start), as_indices(factor[by_bus])
        self._wiring = *everything[3:6], as_indices(everything.branch_ends)

    def rivals(self, factors: IntArray, values: FloatArray, among: BoolArray) -> FloatArray:
        """For each of these, the largest value among the others that share a bus with it."""
        return _rivals(*self._buses_of, *self._factors_of, factors, values, among)

    def around(self, centres: IntArray) -> Patch:
        """These factors, and all that share a bus with one of them."""
        factors, buses, number = _surroundings(*self._buses_of, *self._factors_of, centres)
        return Patch(factors, buses, *_renumbered(factors, number, *self._wiring))


@compiled
def _surroundings(
    bus_start: Indices,
    buses: Indices,
    factor_start: Indices,
    holders: Indices,
    centres: IntArray,
) -> tuple[IntArray, int, IntArray]:
    """The factors, how many buses they hold, and the new number of each bus and the spare one."""
    reached: BoolArray = np.zeros(len(bus_start) - 1, np.bool_)
    for centre in centres:
        for edge in range(bus_start[centre], bus_start[centre + 1]):
            for place in range(factor_start[buses[edge]], factor_start[buses[edge] + 1]):
                reached[holders[place]] = True
    factors, number, count = rows_where(reached), np.full(len(factor_start), -1), 0
    for factor in factors:
        for edge in range(bus_start[factor], bus_start[factor + 1]):
            new = number[buses[edge]] < 0
            number[buses[edge]] += new * (count + 1)
            count += new
    number[-1] = count
    return factors, count, number


@compiled
def _rivals(
    bus_start: Indices,
    buses: Indices,
    factor_start: Indices,
    holders: Indices,
    factors: IntArray,
    values: FloatArray,
    among: BoolArray,
) -> FloatArray:
    rival = np.zeros(len(factors))
    for k, factor in enumerate(factors):
        for edge in range(bus_start[factor], bus_start[factor + 1]):
            for place in range(factor_start[buses[edge]], factor_start[buses[edge] + 1]):
                other = holders[place]
                rival[k] = max(rival[k], values[other] * (among[other] & (other != factor)))
    return rival


@compiled
def _renumbered(
    factors: IntArray,
    number: IntArray,
    own_bus: IntArray,
    far_start: IntArray,
    far_bus: IntArray,
    branch_ends: Indices,
) -> tuple[IntArray, IntArray, IntArray, IntArray, IntArray]:
    own, start = np.empty_like(factors), np.zeros(len(factors) + 1, np.int64)
    for k, factor in enumerate(factors):
        start[k + 1] = start[k] + far_start[factor + 1] - far_start[factor]
    far, edges = np.empty(start[-1], np.int64), np.empty((len(own) + start[-1], 2), np.int64)
    count = 0
    for k, factor in enumerate(factors):
        own[k] = number[own_bus[factor]]
        edges[count, 0], edges[count, 1] = k, own[k]
        count += 1
        for entry in range(start[k + 1] - start[k]):
            bus = far[start[k] + entry] = number[far_bus[far_start[factor] + entry]]
            edges[count, 0], edges[count, 1] = k, bus
            count += bus != number[-1]
    ends, kept = np.empty(branch_ends.shape, np.int64), 0
    for branch in range(len(branch_ends)):
        one, other = number[branch_ends[branch, 0]], number[branch_ends[branch, 1]]
        if one >= 0 and other >= 0:
            ends[kept, 0], ends[kept, 1] = one, other
            kept += 1
    return edges[:count], own, start, far, ends[:kept]
