"""The operating point that the priors are drawn around: the case's DC flow, fitted to a snapshot.

Load moves the angles of a large grid by tens of degrees, and a fault its magnitudes by as much,
but both move neighbours alike. So each bus takes its voltage from those around it: at first from
the measured voltages nearest to it, and after a solve from its neighbours in the solution.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, Indices, IntArray, as_indices
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.dc_flow import DcFlow, dc_flow
from gridtwin.grid.network import BusKind
from gridtwin.model.algebra.compiled import compiled, glue, inlined
from gridtwin.model.algebra.ranks import ranked
from gridtwin.model.graph.agreement import LAWLESS_PU, Agreement, Laws, Testimony, hear
from gridtwin.model.graph.readings import Readings

NEAREST = 7
MAGNITUDE_TOLERANCE_PU = 0.35
ANGLE_TOLERANCE_RAD = 0.4
LEVEL_RANGE = (0.1, 2.0)
MAX_LEVEL_CHANNELS = 255
MIN_SCATTER_CHANNELS = 12
STRAY_PU = 0.3
VAGUE_SIGMA_PU = 0.05
"""A solution less certain than this says less than the first guess does."""
LOAD_BUS_DRIFT = 0.02
"""How far the voltages at loads wander together while the generators hold theirs."""

Case = tuple[FloatArray, FloatArray, FloatArray]
"""A DC flow's shifts, angles and magnitudes."""
Sources = tuple[Indices, Indices, IntArray]
"""The voltage channels, their buses, and for each bus the nearest of them."""
Meters = tuple[IntArray, IntArray, FloatArray]
Survey = tuple[Laws, Case, Sources, Meters, BoolArray]
"""What a guess goes by. The last says where a generator holds the voltage."""
Neighbours = tuple[IntArray, IntArray, FloatArray, FloatArray]
"""Each branch's ends and admittance, and each bus's magnitude in the case."""


class Guess(NamedTuple):
    level: float
    """Load and generation as admittances, in multiples of the case's."""
    scatter: float
    """How far the measured flows lie from the case's at that level, as a share of them."""
    voltage_level: float
    """The generators' voltages, in multiples of their setpoints."""
    voltage_scatter: float
    """How far single generators lie from that, beyond their noise."""
    case_direction: ComplexArray
    """Each bus's angle in the DC flow."""
    first_pu: ComplexArray
    """Each bus's voltage, from the measured ones nearest to it."""
    direction: ComplexArray
    """Each bus's angle, as a complex number of length 1."""
    ratio: FloatArray
    """Each bus's magnitude, in multiples of the case's."""
    testimony: Testimony
    garbage: bool
    """No voltage is measured, or the phasors fit neither one another nor any usual state."""


class Profile:
    def __init__(self, fleet: Fleet) -> None:
        network = self._network = fleet.network
        self.flow = dc_flow(network)
        self.agreement = Agreement(fleet)
        self._open_branches, self._case = b"", _case_of(self.flow)
        self.voltages = as_indices(np.flatnonzero(fleet.is_voltage))
        """The rows of the voltage channels."""
        buses = as_indices(fleet.channels.bus[self.voltages])
        self._sources = self.voltages, buses, _nearest_sources(fleet, buses)
        generators = network.generators
        self.held = np.zeros(len(network.buses), np.bool_)
        """Where a generator holds the voltage."""
        self.held[generators.bus[generators.in_service]] = True
        self.held &= network.buses.kind != BusKind.LOAD
        branches = network.branches
        lines = branches.from_bus, branches.to_bus, np.abs(branches.series_pu)
        self.neighbours: Neighbours = *lines, self.flow.magnitude_pu
        model, on_branch = fleet.model, fleet.model.branch >= 0
        flow_pu = (1 - 2 * model.end[on_branch]) * self.flow.flow_pu[model.branch[on_branch]]
        summed = np.bincount(model.channel[on_branch], flow_pu, len(model.first))
        self.channel_flow_pu = summed.astype(np.float64)
        """The active power that each current carries at level 1."""
        self._meters = _level_meters(fleet, self.channel_flow_pu, self.flow.magnitude_pu)

    def survey(self, open_branches: IntArray) -> Survey:
        if open_branches.tobytes() != self._open_branches:
            # An outage can turn the buses behind it by tens of degrees.
            self._case = _case_of(dc_flow(self._network, open_branches))
            self._open_branches = open_branches.tobytes()
        return self.agreement.laws, self._case, self._sources, self._meters, self.held

    def is_garbage(self, readings: Readings, open_branches: IntArray) -> bool:
        """As in a guess, which only lawless phasors need."""
        testimony = self.agreement.hear(readings)
        if testimony.dead or not testimony.lawless:
            return testimony.dead
        return first_guess(self.survey(open_branches), readings).garbage


@glue
def first_guess(survey: Survey, readings: Readings) -> Guess:
    laws, case, sources, meters, held = survey
    testimony = hear(laws, readings)
    level, scatter = _level(readings.phasor, readings.used, *meters)
    voltage_levels = _voltage_level(testimony.voltage_pu, testimony.variance, case[2], held)
    case_direction, first, direction, ratio, unusual = _from_nearest(
        case, level, sources, readings, testimony.bound
    )
    _doubt_strays(sources[0], sources[1], readings.used, readings.phasor, first, testimony)
    garbage = testimony.dead or (testimony.lawless and unusual)
    levels = (level, scatter, *voltage_levels)
    return Guess(*(*levels, case_direction, first, direction, ratio, testimony, garbage))


def _case_of(flow: DcFlow) -> Case:
    return flow.shift_rad, flow.angle_rad, flow.magnitude_pu


def _nearest_sources(fleet: Fleet, sources: Indices) -> IntArray:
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


def _level_meters(fleet: Fleet, flow_pu: FloatArray, magnitude_pu: FloatArray) -> Meters:
    """Currents that show the level: each with its voltage, and the conductance in the case."""
    channels = fleet.channels
    voltage_at = np.full(len(fleet.network.buses), -1)
    voltage_at[channels.bus[fleet.is_voltage]] = np.flatnonzero(fleet.is_voltage)
    strong = np.abs(flow_pu) > 15 * channels.sigma_magnitude_pu
    currents = np.flatnonzero(strong & fleet.on_branch & (voltage_at[channels.bus] >= 0))
    currents = currents[:: len(currents) // MAX_LEVEL_CHANNELS + 1].copy()
    buses = channels.bus[currents]
    return currents, voltage_at[buses], flow_pu[currents] / magnitude_pu[buses] ** 2


@inlined
def _length(value: complex) -> float:
    """`abs` guards against overflow, at five times the cost."""
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@compiled
def _level(
    phasor: ComplexArray, used: BoolArray, current: IntArray, voltage: IntArray, usual: FloatArray
) -> tuple[float, float]:
    ratios, count = np.empty(len(usual)), 0
    for meter in range(len(usual)):
        if used[current[meter]] and used[voltage[meter]]:
            admittance = phasor[current[meter]] / (phasor[voltage[meter]] + 1e-30)
            ratios[count] = admittance.real / usual[meter]
            count += 1
    if count < 3:
        return 1.0, np.inf
    ratios = ratios[:count]
    level = min(max(ranked(ratios, count // 2), LEVEL_RANGE[0]), LEVEL_RANGE[1])
    if count < MIN_SCATTER_CHANNELS:
        return level, np.inf
    # A normal distribution's quartiles are 1.35 σ apart.
    return level, (ranked(ratios, 3 * count // 4) - ranked(ratios, count // 4)) / (1.35 * level)


@compiled
def _voltage_level(
    voltage: ComplexArray, variance: FloatArray, usual: FloatArray, held: BoolArray
) -> tuple[float, float]:
    """The median over the generators, or over all buses if no phasor reaches a generator.

    The setpoints stand as far as they lie within twice the error of that median.
    """
    known = variance > 0
    at_generators = (known & held).any()
    buses = np.flatnonzero(known & held if at_generators else known)
    buses = buses[:: len(buses) // MAX_LEVEL_CHANNELS + 1]
    count = len(buses)
    if not count:
        return 1.0, 0.0
    ratios, gaps, noises = np.empty(count), np.empty(count), np.empty(count)
    for k, bus in enumerate(buses):
        ratios[k], noises[k] = _length(voltage[bus]) / usual[bus], variance[bus] / 2
    middle = (ranked(ratios, count // 2) + ranked(ratios, (count - 1) // 2)) / 2
    for k in range(count):
        gaps[k] = abs(ratios[k] - middle)
    # Half of a normal distribution lies within 0.6745 σ, and its median errs by 1.25 σ / √n.
    spread, noise = (ranked(gaps, count // 2) / 0.6745) ** 2, ranked(noises, count // 2)
    error = 1.25**2 * max(spread, noise) / count + (0 if at_generators else LOAD_BUS_DRIFT**2)
    shift = (middle - 1) * max(1 - 4 * error / ((middle - 1) ** 2 + 1e-30), 0.0)
    scatter = max(spread - noise, 0.0) if at_generators else 0.0
    return 1 + shift, math.sqrt(scatter)


@compiled
def _from_nearest(
    case: Case, level: float, sources: Sources, readings: Readings, bound: FloatArray
) -> tuple[ComplexArray, ComplexArray, ComplexArray, FloatArray, bool]:
    """A guess's four arrays, and whether most voltages are unusual."""
    shift_rad, angle_rad, case_magnitude = case
    channels, buses, nearest = sources
    used, _, axis, magnitude, sigma_magnitude, sigma_angle, _ = readings
    vouched = np.isfinite(bound)
    case_direction = np.empty(len(angle_rad), np.complex128)
    for bus in range(len(angle_rad)):
        angle = shift_rad[bus] + level * angle_rad[bus]
        case_direction[bus] = complex(math.cos(angle), math.sin(angle))
    turn, size = np.empty(len(channels), np.complex128), np.empty(len(channels))
    for source, channel in enumerate(channels):
        turn[source] = axis[channel] * case_direction[buses[source]].conjugate()
        size[source] = magnitude[channel] / case_magnitude[buses[source]]

    credible = np.zeros(len(channels), np.bool_)
    present, usual, overall = 0, 0, 1e-30 + 0j
    sigma = least_cosine = np.nan
    for source, channel in enumerate(channels):
        if not used[channel]:
            continue
        if sigma_angle[channel] != sigma:
            sigma = sigma_angle[channel]
            least_cosine = math.cos(min(ANGLE_TOLERANCE_RAD + 6 * sigma, math.pi))
        votes = 0
        for rank in range(NEAREST):
            other = nearest[buses[source], rank]
            if other >= 0 and other != source and used[channels[other]]:
                votes += 1 if (turn[source] * turn[other].conjugate()).real >= least_cosine else -1
        off = abs(magnitude[channel] - 1) > MAGNITUDE_TOLERANCE_PU + 4 * sigma_magnitude[channel]
        present += 1
        usual += votes >= 0 and not off
        credible[source] = votes >= 0 or vouched[channel]
        overall += turn[source] * size[source] * (1 if credible[source] else 1e-3)

    direction, ratio = np.empty_like(case_direction), np.empty(len(angle_rad))
    first, three = np.empty_like(direction), np.empty(3, np.int64)
    for bus in range(len(direction)):
        count = 0
        for rank in range(NEAREST):
            source = nearest[bus, rank]
            if source >= 0 and credible[source]:
                three[count] = source
                count += 1
                if count == 3 or vouched[channels[three[0]]]:
                    break
        chosen, ratio[bus] = (turn[three[0]], size[three[0]]) if count else (overall, 1.0)
        if not count:
            chosen /= abs(chosen)
        elif count == 3 and not vouched[channels[three[0]]]:
            # The middle one of three, so that one wrong PMU cannot move its surroundings.
            second = (turn[three[1]] * chosen.conjugate()).imag
            third = (turn[three[2]] * chosen.conjugate()).imag
            if second * third > 0:
                chosen = turn[three[1]] if abs(second) < abs(third) else turn[three[2]]
            one, other = size[three[1]], size[three[2]]
            ratio[bus] = min(max(ratio[bus], min(one, other)), max(one, other))
        direction[bus] = case_direction[bus] * chosen
        first[bus] = direction[bus] * ratio[bus] * case_magnitude[bus]
    return case_direction, first, direction, ratio, 2 * usual <= present


@compiled
def _doubt_strays(
    channels: Indices,
    buses: Indices,
    used: BoolArray,
    phasor: ComplexArray,
    first: ComplexArray,
    testimony: Testimony,
) -> None:
    """Contradict each voltage that is far from those around it, with nothing to vouch for it and
    no fault current beside it. Once believed, it would widen the very priors that can refute it."""
    beside_fault = np.zeros(len(used), np.bool_)
    for bus, voltage in enumerate(testimony.voltage_pu):
        k = testimony.witnesses[bus, 0]
        if k >= 0 and testimony.bound[k] == np.inf and _length(voltage - phasor[k]) >= LAWLESS_PU:
            beside_fault[k] = True
    for source, k in enumerate(channels):
        unvouched = used[k] and testimony.bound[k] == np.inf
        if unvouched and abs(_length(phasor[k]) - _length(first[buses[source]])) > STRAY_PU:
            testimony.contradicted[k] |= not beside_fault[k]


@compiled
def from_neighbours(
    neighbours: Neighbours,
    closed: BoolArray,
    case_direction: ComplexArray,
    known: tuple[ComplexArray, FloatArray, ComplexArray],
) -> tuple[ComplexArray, FloatArray]:
    """The direction and the ratio after a solve: the mean of the neighbours' voltages, each over
    the case's, weighted by admittance. No bus has a say in its own, so no error confirms itself."""
    from_bus, to_bus, admittance, case_magnitude = neighbours
    # Buses that no phasor holds would otherwise follow one another anywhere.
    solved, sigma, first = known
    relative, total = np.empty_like(first), np.empty_like(first)
    weight = np.empty(len(first))
    for bus in range(len(first)):
        share = 1 / (1 + (sigma[bus] * (1 / VAGUE_SIGMA_PU)) ** 2)
        voltage = first[bus] + (solved[bus] - first[bus]) * share
        relative[bus] = voltage * case_direction[bus].conjugate() * (1 / case_magnitude[bus])
        # The bus's own voltage counts only where it has no neighbour.
        total[bus], weight[bus] = 1e-9 * relative[bus] + 1e-30, 1e-9
    for branch in range(len(closed)):
        if closed[branch]:
            one, other = from_bus[branch], to_bus[branch]
            total[one] += admittance[branch] * relative[other]
            total[other] += admittance[branch] * relative[one]
            weight[one] += admittance[branch]
            weight[other] += admittance[branch]
    for bus in range(len(total)):
        length = _length(total[bus])
        total[bus] *= case_direction[bus] * (1 / length)
        weight[bus] = length / weight[bus]
    return total, weight
