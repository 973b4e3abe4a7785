"""Lines that no PMU measures, and that look open.

The intact model shows such a line as two false injections, equal to the currents that it would
carry. Left alone, the priors at its ends would outvote the sound phasors next to them.
"""

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import Network

LEAST_SHARE = 0.65
"""Of a line's current, that must be missing at its end."""
FITTING_SIGMAS = 3.0
LONE_CHI_SQUARE = 6.0
"""The 95% point of two degrees of freedom."""
LONE_RANGE_PU = (0.8, 1.2)


def explaining_lines(
    network: Network,
    open_branches: IntArray,
    candidates: IntArray,
    voltage_pu: ComplexArray,
    expected: tuple[ComplexArray, FloatArray],
) -> IntArray:
    """The candidates whose opening mends Kirchhoff's law at both ends, largest current first.

    `expected` is each bus's injected current and its variance.
    """
    branches, size = network.branches, len(network.buses)
    currents = network.branch_currents(voltage_pu, open_branches)
    ends = np.stack([branches.from_bus, branches.to_bus], axis=1)
    excess = network.buses.shunt_pu * voltage_pu - expected[0]
    excess += np.bincount(ends.ravel(), currents.real.ravel(), size)
    excess += np.bincount(ends.ravel(), currents.imag.ravel(), size) * 1j
    lines = []
    for line in candidates[np.argsort(-np.abs(currents[candidates, 0]))]:
        current, there = currents[line], excess[ends[line]]
        tolerated = FITTING_SIGMAS**2 * expected[1][ends[line]]
        missing = (there * current.conj()).real > LEAST_SHARE * np.abs(current) ** 2
        fitting = np.abs(there - current) ** 2 < tolerated
        if (missing | fitting).all() and (missing & (np.abs(there) ** 2 > tolerated)).any():
            excess[ends[line]] -= current
            lines.append(line)
    return np.array(lines, np.int64)


def borne_out(
    network: Network,
    opened: tuple[IntArray, IntArray],
    chi_square: FloatArray,
    threshold: float,
    measured: tuple[IntArray, FloatArray],
) -> IntArray:
    """The lines that a solve with them open confirms, given each bus's injection's chi-square.

    `opened` is all open branches and those on trial, and `measured` the buses and magnitudes of
    the voltage phasors. Cutting off one of those would excuse any error in it, so such an island
    must be able to live on its own, and fit closely.
    """
    open_branches, lines = opened
    branches, generators = network.branches, network.generators
    ends = np.stack([branches.from_bus[lines], branches.to_bus[lines]])
    worst = chi_square[ends].max(axis=0)
    island = islands(network, network.closed(open_branches))
    count = island.max() + 1
    buses, magnitude_pu = measured
    lone = np.bincount(island[buses], minlength=count) < 2
    alive = np.bincount(island[generators.bus], generators.in_service, count) > 0
    low, high = LONE_RANGE_PU
    alive &= np.bincount(island[buses], (low < magnitude_pu) & (magnitude_pu < high), count) > 0
    ties: BoolArray = island[ends[0]] != island[ends[1]]
    alive[island[ends[:, ties & (worst > LONE_CHI_SQUARE)]]] = False
    excusing = ties & (lone & ~alive)[island[ends]].any(axis=0)
    confirmed: IntArray = lines[(worst <= threshold) & ~excusing]
    return confirmed
