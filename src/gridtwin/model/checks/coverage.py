"""What a fleet can and cannot see, before any data."""

from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.grading import graded_state
from gridtwin.model.graph.observability import Observability
from gridtwin.model.graph.readings import read
from gridtwin.phasors.frames import Snapshot


@dataclass(frozen=True, eq=False)
class Coverage:
    """Rows of buses, channels and PMUs."""

    unobserved: IntArray
    """Buses in service that no measurement determines."""
    critical: IntArray
    """Channels that no other phasor checks: without one, a bus is no longer observed."""
    uncheckable: IntArray
    """Channels in which `robust` can miss 20 σ, although it knows the case's injections."""
    critical_pmus: IntArray
    shared: IntArray
    """Injections that are right only if they add up the currents of several things in the case."""


def coverage(fleet: Fleet) -> Coverage:
    observability, connected = Observability(fleet), fleet.connected()
    observed = observability.observed(connected)

    def matters(channels: slice) -> bool:
        remaining = connected.copy()
        remaining[channels] = False
        return bool((observability.observed(remaining) != observed).any())

    start = fleet.channel_start
    pmus = np.flatnonzero([matters(slice(*start[p : p + 2])) for p in range(len(fleet.pmus))])
    suspects = fleet.channels_of(pmus)
    critical = suspects[np.array([matters(slice(row, row + 1)) for row in suspects], bool)]
    in_service = fleet.network.buses.kind != BusKind.ISOLATED
    unobserved = np.flatnonzero(in_service & ~observed)
    return Coverage(unobserved, critical, _uncheckable(fleet), pmus, _shared(fleet))


def _shared(fleet: Fleet) -> IntArray:
    generators, load = fleet.network.generators, fleet.network.buses.load_pu
    equipment = np.bincount(generators.bus, generators.in_service, len(load)) + (load != 0)
    return np.flatnonzero(fleet.is_injection & (equipment[fleet.channels.bus] > 1))


def _uncheckable(fleet: Fleet) -> IntArray:
    # Leverage depends on the weights alone, so a rough state will do, and no solved one is needed.
    graph = FactorGraph(fleet)
    snapshot = Snapshot(0, fleet.measure(graph.profile.flow.voltage_pu()))
    problem = graph.pose(read(fleet, snapshot), snapshot.open_branches)
    if problem is None:
        return np.arange(len(fleet.channels))
    fit = graph.solve(problem.present.astype(np.float64))
    return graded_state(graph, problem, problem.present, fit).critical
