"""Measured lines that are open although no breaker says so. Their currents read zero."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.observability import islands
from gridtwin.model.graph.readings import Readings

_KINDS = len(ChannelKind)


def open_measured(
    graph: FactorGraph, problem: Problem, believed: BoolArray, fit: Fit
) -> tuple[Problem, BoolArray] | None:
    """Take lines out of the model that should carry power, but read zero and do not fit.

    Returns the new problem, and the priors and injections at those lines' ends, which hold again.
    """
    network, channels = graph.fleet.network, len(graph.loaded)
    doubted = problem.present[:channels] & graph.loaded & problem.readings.zero
    if not len(rows := doubted.nonzero()[0]):
        return None
    misfit = graph.imbalance(problem, fit) > graph.threshold
    doubted[rows] = (fit.chi_square[rows] > graph.threshold) | misfit[graph.fleet.far_bus[rows]]
    if not doubted.any():
        return None
    suspects, _ = reading_open(graph.fleet, problem.readings, believed, doubted)
    if len(suspects):
        # One zero could be a gross error. Its twin, or Kirchhoff's law at an end, must confirm it.
        zeros = graph.fleet.channels.branch[problem.readings.used & problem.readings.zero]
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


def reading_open(
    fleet: Fleet, readings: Readings, believed: BoolArray, among: BoolArray
) -> tuple[IntArray, IntArray]:
    """Of the channels not believed, some are right to read zero, because their branch is open.

    Returns those branches, and the other channels.
    """
    doubted = (among > believed[: len(among)]).nonzero()[0]
    branches = len(fleet.network.branches)
    return _blame(fleet.channels.branch, branches, readings.zero, believed, doubted)


@compiled
def _blame(
    branch: IntArray,
    branches: int,
    zero: BoolArray,
    believed: BoolArray,
    doubted: IntArray,
) -> tuple[IntArray, IntArray]:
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
