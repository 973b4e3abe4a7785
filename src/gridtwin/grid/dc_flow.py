"""A rough operating point from the case file alone, which need not hold a solved power flow."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.network import Network

PLAUSIBLE_LOSSES = (-0.001, 0.25)
"""As a share of the load. Outside this the case's dispatch is taken to be a placeholder."""
TYPICAL_LOSSES = 0.02


@dataclass(frozen=True, eq=False)
class DcFlow:
    """The DC power flow, linear in a *level* that scales all load and generation together."""

    dispatch_pu: FloatArray
    """Each generator's active power at level 1: the case's, scaled if it misses the load."""
    magnitude_pu: FloatArray
    shift_rad: FloatArray
    """The angles at level 0, which phase shifters alone cause."""
    angle_rad: FloatArray
    """What each unit of level adds to the angles."""
    flow_pu: FloatArray
    """Active power into each branch's from end at level 1."""

    def voltage_pu(self, level: float = 1.0) -> ComplexArray:
        direction: ComplexArray = np.exp(1j * (self.shift_rad + level * self.angle_rad))
        return direction * self.magnitude_pu


def islands(network: Network, closed: BoolArray) -> IntArray:
    """For each bus, the number of the island that the closed branches put it in."""
    return connected_components(network.adjacency(closed), directed=False)[1].astype(np.int64)


def dc_flow(network: Network, open_branches: IntArray | None = None) -> DcFlow:
    buses, branches, generators = network.buses, network.branches, network.generators
    closed = network.closed(open_branches)
    island = islands(network, closed)
    load = buses.load_pu.real + buses.shunt_pu.real
    dispatch = _balanced_dispatch(network, island, load)
    injection = np.bincount(generators.bus, dispatch, len(buses)) - load
    # The losses are drawn where the load is, so that each island balances.
    share = np.abs(load) + 1e-9
    injection -= (np.bincount(island, injection) / np.bincount(island, share))[island] * share

    susceptance = np.where(branches.series_pu.imag > 0, -1, 1) * np.abs(branches.series_pu)
    susceptance *= closed / np.abs(branches.ratio)
    rows = np.arange(len(branches))
    ends = (np.tile(rows, 2), np.concatenate([branches.from_bus, branches.to_bus]))
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), ends), (len(rows), len(buses)))
    grounding = np.full(len(buses), 1e-9)
    grounding[np.unique(island, return_index=True)[1]] = 1
    laplacian = incidence.T @ sparse.diags_array(susceptance) @ incidence
    solve = splu((laplacian + sparse.diags_array(grounding)).tocsc()).solve
    shift = np.angle(branches.ratio)
    shift_rad, angle_rad = solve(incidence.T @ (susceptance * shift)), solve(injection)

    magnitude = np.abs(buses.voltage_pu)
    magnitude[generators.bus[generators.in_service]] = generators.setpoint_vm_pu[
        generators.in_service
    ]
    magnitude[~(np.abs(magnitude - 1) < 0.5)] = 1
    flow = susceptance * (incidence @ (shift_rad + angle_rad) - shift)
    return DcFlow(dispatch, magnitude, shift_rad, angle_rad, flow)


def _balanced_dispatch(network: Network, island: IntArray, load_pu: FloatArray) -> FloatArray:
    generators = network.generators
    dispatch = generators.power_pu.real * generators.in_service
    for number in np.unique(island[generators.bus[generators.in_service]]):
        local = generators.in_service & (island[generators.bus] == number)
        load, supply = load_pu[island == number].sum(), dispatch[local].sum()
        if load > 0 and not PLAUSIBLE_LOSSES[0] <= supply / load - 1 <= PLAUSIBLE_LOSSES[1]:
            shares = dispatch[local] if supply > 0 else np.ones(local.sum())
            dispatch[local] = shares / shares.sum() * load * (1 + TYPICAL_LOSSES)
    return dispatch
