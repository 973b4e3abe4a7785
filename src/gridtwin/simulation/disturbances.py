"""One instant of a disturbance, by the classical model and with no time to step through.

Each generator is a voltage behind its transient reactance, and each load an admittance. Turning
the rotors, shorting a bus or cutting the grid then takes one linear solve.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from gridtwin.arrays import ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import Network

TRANSIENT_REACTANCE = (0.12, 0.45)
"""On the machine's own rating."""
FAULT_IMPEDANCE_PU = (3e-4, 0.3)
EXCITATION = 0.25
"""How far the voltages behind the reactances move, for each radian of swing."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    network: Network
    """As it really is, which may differ from the case."""
    voltage_pu: ComplexArray
    open_branches: IntArray
    faulted: IntArray = field(default_factory=no_rows)
    """Branches with a short circuit along them."""


def disturbed(
    steady: OperatingPoint,
    swing_rad: float,
    short_circuit: bool,
    split: bool,
    rng: np.random.Generator,
) -> OperatingPoint:
    """The steady state after its rotors have swung, by a size drawn up to `swing_rad`."""
    network, opened, faulted = steady.network, steady.open_branches, no_rows()
    behind, machine, load = _equivalents(steady, rng)
    swing = swing_rad * np.exp(rng.uniform(np.log(0.05), 0))
    behind *= np.exp(swing * (1j * _mode(network, rng) + EXCITATION * _mode(network, rng)))
    if split:
        side = _mode(network, rng, roughness=0) > 0
        branches = network.branches
        cut = network.closed(opened) & (side[branches.from_bus] != side[branches.to_bus])
        opened = np.union1d(opened, np.flatnonzero(cut))
        island = islands(network, network.closed(opened))
        behind *= np.exp(1j * rng.uniform(-np.pi, np.pi, island.max() + 1))[island]
    if short_circuit:
        size = np.exp(rng.uniform(*np.log(FAULT_IMPEDANCE_PU)))
        fault = np.exp(-1j * rng.uniform(0, np.pi / 2)) / size
        lines = np.flatnonzero(network.closed(opened) & (network.branches.ratio == 1))
        if len(lines) and rng.random() < 0.4:
            faulted = rng.choice(lines, 1)
            network = _with_fault_along(network, faulted[0], rng.uniform(0.05, 0.95), fault)
        else:
            load[rng.integers(len(load))] += fault
    # The least of shunts gives a dead island its zero.
    matrix = network.admittance(opened) + sparse.diags_array(machine + load + 1e-9)
    voltage = np.asarray(spsolve(matrix.tocsc(), machine * behind), np.complex128)
    return OperatingPoint(network, voltage, opened, faulted)


def _equivalents(
    steady: OperatingPoint, rng: np.random.Generator
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """For each bus: the voltage behind its machines, their admittance, and its load's."""
    network = steady.network
    generators, size = network.generators, len(network.buses)
    voltage = np.where(steady.voltage_pu == 0, 1, steady.voltage_pu)
    injected = np.asarray(network.admittance(steady.open_branches) @ steady.voltage_pu)
    generating = np.bincount(generators.bus, generators.in_service, size) > 0
    drawn = np.where(generating, (network.buses.load_pu / voltage).conj(), -injected)
    supplied = injected + drawn
    rating = (np.abs(supplied) + 0.1) * rng.uniform(1.05, 2, size)
    machine = rating / (1j * rng.uniform(*TRANSIENT_REACTANCE, size))
    load = np.asarray(drawn / voltage, np.complex128)
    return voltage + supplied / machine, machine * generating, load


def _mode(network: Network, rng: np.random.Generator, roughness: float = 0.3) -> FloatArray:
    """A number from -1 to 1 for each bus: one region against another, and each bus a little."""
    branches, size = network.branches, len(network.buses)
    ends = branches.from_bus[branches.in_service], branches.to_bus[branches.in_service]
    lengths = np.abs(branches.series_pu[branches.in_service]) ** -0.5
    graph = sparse.csr_array((lengths, ends), (size, size))
    distance = dijkstra(graph, directed=False, indices=rng.choice(size, 2, replace=False))
    here, there = np.minimum(distance, 1e6)
    regional = np.tanh(2 * (here - there) / np.abs(here - there).max())
    mode: FloatArray = (1 - roughness) * regional + roughness * rng.uniform(-1, 1, size)
    return mode


def _with_fault_along(network: Network, branch: int, place: float, fault_pu: complex) -> Network:
    """The line's two parts and the fault are a star, which turns into a pi section."""
    branches = network.branches
    series, at_from = branches.series_pu.copy(), branches.shunt_from_pu.copy()
    at_to = branches.shunt_to_pu.copy()
    first, second = series[branch] / place, series[branch] / (1 - place)
    total = first + second + fault_pu
    series[branch] = first * second / total
    at_from[branch] += first * fault_pu / total
    at_to[branch] += second * fault_pu / total
    changed = replace(branches, series_pu=series, shunt_from_pu=at_from, shunt_to_pu=at_to)
    return replace(network, branches=changed)
