"""A first guess at the state, without a solve: the case's DC flow, fitted to the measurements.

Load moves the angles of a large grid by tens of degrees, but it moves neighbours alike. So each
bus takes its angle from the measured voltages nearest to it, and each measured voltage is judged
by those nearest to it.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.dc_flow import dc_flow
from gridtwin.grid.fleet import Fleet
from gridtwin.model.compiled import compiled
from gridtwin.model.readings import Readings

NEAREST = 7
MAGNITUDE_TOLERANCE_PU = 0.35
ANGLE_TOLERANCE_RAD = 0.4
LEVEL_RANGE = (0.1, 1.6)
MAX_LEVEL_CHANNELS = 255
MIN_SCATTER_CHANNELS = 12


class Guess(NamedTuple):
    level: float
    """Load and generation, as a multiple of the case's."""
    scatter: float
    """How far the measured flows lie from the case's at that level, as a share of them."""
    direction: ComplexArray
    """Each bus's angle, as a complex number of length 1."""
    garbage: bool
    """Most measured voltages are implausible, or none is present: no grid looks like this."""


class Profile:
    def __init__(self, fleet: Fleet) -> None:
        self._network = fleet.network
        self.flow = dc_flow(fleet.network)
        self._open_branches, self._switched_flow = b"", self.flow
        self._voltages = np.flatnonzero(fleet.is_voltage)
        self._buses = fleet.channels.bus[self._voltages]
        self._nearest = _nearest_sources(fleet, self._buses)
        currents = ~fleet.is_voltage
        branch = fleet.channels.branch[currents]
        at_from_end = fleet.network.branches.from_bus[branch] == fleet.channels.bus[currents]
        self.channel_flow_pu = np.zeros(len(currents))
        """The active power that each current carries at level 1."""
        self.channel_flow_pu[currents] = np.where(at_from_end, 1, -1) * self.flow.flow_pu[branch]
        self._meters = _level_meters(fleet, self.channel_flow_pu)

    def guess(self, readings: Readings) -> Guess:
        if readings.open_branches.tobytes() != self._open_branches:
            # An outage can turn the buses behind it by tens of degrees.
            self._switched_flow = dc_flow(self._network, readings.open_branches)
            self._open_branches = readings.open_branches.tobytes()
        level, scatter = _level(readings.phasor, readings.used, *self._meters)
        measured = (readings.magnitude, readings.sigma_magnitude, readings.sigma_angle)
        direction, garbage = _directions(
            (self._switched_flow.shift_rad, level, self._switched_flow.angle_rad),
            (self._voltages, self._buses, self._nearest),
            readings.used,
            readings.axis,
            measured,
        )
        return Guess(level, scatter, direction, garbage)


def _nearest_sources(fleet: Fleet, sources: IntArray) -> IntArray:
    """For each bus, the indices of the sources nearest by impedance, padded with -1."""
    branches = fleet.network.branches
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(len(fleet.network.buses))]
    columns = (branches.from_bus, branches.to_bus, 1 / np.abs(branches.series_pu))
    for one, other, length in zip(*(c[branches.in_service].tolist() for c in columns), strict=True):
        neighbours[one].append((other, length))
        neighbours[other].append((one, length))
    found: list[list[int]] = [[] for _ in neighbours]
    frontier = [(0.0, source, bus) for source, bus in enumerate(sources.tolist())]
    while frontier:
        distance, source, bus = heapq.heappop(frontier)
        if len(found[bus]) < NEAREST and source not in found[bus]:
            found[bus].append(source)
            for other, length in neighbours[bus]:
                if len(found[other]) < NEAREST:
                    heapq.heappush(frontier, (distance + length, source, other))
    return np.array([near + [-1] * (NEAREST - len(near)) for near in found])


def _level_meters(fleet: Fleet, flow_pu: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Currents whose active power shows the level: each with its voltage and the case's flow."""
    channels = fleet.channels
    voltage_at = np.full(len(fleet.network.buses), -1)
    voltage_at[channels.bus[fleet.is_voltage]] = np.flatnonzero(fleet.is_voltage)
    strong = np.abs(flow_pu) > 15 * channels.sigma_magnitude_pu
    currents = np.flatnonzero(strong & (voltage_at[channels.bus] >= 0))
    currents = currents[:: len(currents) // MAX_LEVEL_CHANNELS + 1]
    return currents, voltage_at[channels.bus[currents]], flow_pu[currents]


@compiled
def _level(
    phasor: ComplexArray, used: BoolArray, current: IntArray, voltage: IntArray, flow: FloatArray
) -> tuple[float, float]:
    ratios, count = np.empty(len(flow)), 0
    for meter in range(len(flow)):
        if used[current[meter]] and used[voltage[meter]]:
            power = phasor[voltage[meter]] * phasor[current[meter]].conjugate()
            # Insertion keeps the ratios sorted, and compiles far quicker than np.median.
            ratio, place = power.real / flow[meter], count
            while place > 0 and ratios[place - 1] > ratio:
                ratios[place] = ratios[place - 1]
                place -= 1
            ratios[place] = ratio
            count += 1
    if count < 3:
        return 1.0, np.inf
    level = min(max(float(ratios[count // 2]), LEVEL_RANGE[0]), LEVEL_RANGE[1])
    if count < MIN_SCATTER_CHANNELS:
        return level, np.inf
    # A normal distribution's quartiles are 1.35 σ apart.
    return level, float(ratios[3 * count // 4] - ratios[count // 4]) / (1.35 * level)


@compiled
def _directions(
    case: tuple[FloatArray, float, FloatArray],
    sources: tuple[IntArray, IntArray, IntArray],
    used: BoolArray,
    axis: ComplexArray,
    measured: tuple[FloatArray, FloatArray, FloatArray],
) -> tuple[ComplexArray, bool]:
    shift_rad, level, angle_rad = case
    channels, buses, nearest = sources
    magnitude, sigma_magnitude, sigma_angle = measured
    direction = np.empty(len(angle_rad), np.complex128)
    for bus in range(len(direction)):
        angle = shift_rad[bus] + level * angle_rad[bus]
        direction[bus] = complex(math.cos(angle), math.sin(angle))
    turn = np.empty(len(channels), np.complex128)
    for source in range(len(channels)):
        turn[source] = axis[channels[source]] * direction[buses[source]].conjugate()

    credible = np.zeros(len(channels), np.bool_)
    present, believed, overall = 0, 0, 0j
    for source, channel in enumerate(channels):
        if not used[channel]:
            continue
        present += 1
        if abs(magnitude[channel] - 1) > MAGNITUDE_TOLERANCE_PU + 4 * sigma_magnitude[channel]:
            continue
        least_cosine = math.cos(min(ANGLE_TOLERANCE_RAD + 6 * sigma_angle[channel], math.pi))
        votes = 0
        for other in nearest[buses[source]]:
            if other >= 0 and other != source and used[channels[other]]:
                votes += 1 if (turn[source] * turn[other].conjugate()).real >= least_cosine else -1
        if votes >= 0:
            credible[source] = True
            believed += 1
            overall += turn[source]
    if 2 * believed <= present:
        return direction, True

    three = np.empty(3, np.complex128)
    for bus in range(len(direction)):
        count = 0
        for source in nearest[bus]:
            if count < 3 and source >= 0 and credible[source]:
                three[count] = turn[source]
                count += 1
        chosen = three[0] if count else overall / abs(overall)
        if count == 3:
            # The middle one of three angles, so that one wrong PMU cannot turn its surroundings.
            second = (three[1] * chosen.conjugate()).imag
            third = (three[2] * chosen.conjugate()).imag
            if second * third > 0:
                chosen = three[1] if abs(second) < abs(third) else three[2]
        direction[bus] *= chosen
    return direction, False
