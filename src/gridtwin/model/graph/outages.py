"""Measured lines that are open although no breaker says so. Their currents read zero."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.channels import ChannelKind
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import rows_where
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.observability import islands
from gridtwin.model.graph.problems import Problem, Tables

_KINDS = len(ChannelKind)


def open_measured(
    graph: FactorGraph, problem: Problem, believed: BoolArray, fit: Fit
) -> tuple[Problem, BoolArray] | None:
    """Take lines out of the model that should carry power, but read zero and do not fit.

    Returns the new problem, and the priors and injections at those lines' ends, which hold again.
    """
    network, channels = graph.fleet.network, len(graph.loaded)
    if not some_read_zero(graph.tables, problem):
        return None
    zero = problem.readings.zero
    doubted = problem.present[:channels] & graph.loaded & zero
    rows = doubted.nonzero()[0]
    misfit = graph.imbalance(problem, fit) > graph.threshold
    doubted[rows] = (fit.chi_square[rows] > graph.threshold) | misfit[graph.fleet.far_bus[rows]]
    if not doubted.any():
        return None
    lines = graph.fleet.channels.branch, len(network.branches)
    suspects, _ = reading_open(lines, zero, believed, doubted)
    if len(suspects):
        # One zero could be a gross error. Its twin, or Kirchhoff's law at an end, must confirm it.
        zeros = graph.fleet.channels.branch[problem.readings.used & zero]
        twice = (zeros == suspects[:, None]).sum(axis=1) > 1
        confirmed = twice if twice.any() else misfit[network.branches.ends[suspects]].any(axis=1)
        suspects = suspects[confirmed]
    if not len(suspects):
        return None
    # A wrong guess must not cost a part of the grid its value.
    island = islands(network, network.closed(np.union1d(problem.open_branches, suspects)))
    heard = problem.guess.testimony.witnesses[:, 0]
    anchored = np.unique(island[graph.fleet.channels.bus[heard[(heard >= 0) & believed[heard]]]])
    if len(anchored) <= island.max() > graph.island.max():
        return None
    ends = network.branches.ends[suspects]
    relieved = np.isin(graph.own_bus, ends)
    relieved[:channels] &= graph.fleet.is_injection & problem.present[:channels]
    return graph.opened(problem, suspects), relieved


@glue
def some_read_zero(graph: Tables, problem: Problem) -> bool:
    """Of the currents on lines that should carry power."""
    return _any_in_all(problem.present, graph.loaded, problem.readings.zero)


@compiled
def _any_in_all(present: BoolArray, loaded: BoolArray, zero: BoolArray) -> bool:
    count = 0
    for channel in range(len(zero)):
        count += present[channel] & loaded[channel] & zero[channel]
    return count > 0


@compiled
def reading_open(
    lines: tuple[IntArray, int], zero: BoolArray, believed: BoolArray, among: BoolArray
) -> tuple[IntArray, IntArray]:
    """Of the channels not believed, some are right to read zero, because their branch is open.

    Given each channel's branch and their number, it returns those branches, and the other channels.
    """
    branch, branches = lines
    unbelieved = np.empty_like(among)
    for channel in range(len(among)):
        unbelieved[channel] = among[channel] & (not believed[channel])
    doubted = rows_where(unbelieved)
    # The kinds of channel that are on no branch index spare entries at the end.
    suspect = np.zeros(branches + _KINDS, np.bool_)
    for one in doubted:
        suspect[branch[one]] |= zero[one]
    suspect[branches:] = False
    if not suspect.any():
        return doubted[:0], doubted
    for channel in range(len(branch)):
        if suspect[branch[channel]] and believed[channel]:
            suspect[branch[channel]] = zero[channel]
    return suspect.nonzero()[0], doubted[~(suspect[branch[doubted]] & zero[doubted])]
