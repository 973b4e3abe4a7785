"""Ohm's law among the phasors themselves, a branch at a time, with no prior and no solve.

A disturbance moves the phasors together and a broken instrument does not. So these tests hold in
any state of the grid, and can say what to doubt before the case file has had a word.

A current leads from a measured voltage to the bus at its other end. It is tested against the
voltage there, as measured or as an earlier current gave it, and against its *twin*: the current
at the other end of its branch. An injection belongs to no one branch, and is not tested.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, Indices, IntArray, as_indices
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled, inlined
from gridtwin.model.graph.readings import Readings

NOISE_LIMIT = 16.0
"""A mismatch fails above this many times its variance."""
INSTRUMENT_ERROR = 0.01
"""Allowed on top of each phasor's noise, as a share of it: the tests are for gross errors."""
LAWLESS_PU = 0.1
"""No wrong impedance puts two ways to one voltage this far apart."""
LEAST_LAWLESS = 3
"""A short circuit along a line breaks the law there, so a few failures condemn no snapshot."""
MOST = 0.5
"""Of the tests."""
DEAD_PU = 0.05
FAULT_DROP = 0.3
"""No load takes this share of a voltage along one line, in phase with it."""

Wiring = tuple[Indices, Indices, IntArray, ComplexArray]
"""For each channel: its bus, its far bus, its twin or -1, and its coefficients."""
Kinds = tuple[Indices, Indices, Indices]
"""The voltages, the currents and the injections. A loop over one kind has predictable branches."""
Laws = tuple[Wiring, Kinds, int]
"""With the number of buses."""


class Testimony(NamedTuple):
    """What the phasors say of one another."""

    voltage_pu: ComplexArray
    """For each bus: as measured, or else one measured current away. Zero where neither is."""
    variance: FloatArray
    """Of that voltage; zero where there is none."""
    witnesses: IntArray
    """Shape (buses, 2): the voltage channel and the current that give it, or the first twice."""
    bound: FloatArray
    """For each channel: the most that its squared error can be, in units of its variance, after
    the tests that it passed. Infinite if it passed none."""
    accused: BoolArray
    """For each channel: it failed a test, and nothing else answers for that."""
    contradicted: BoolArray
    """For each channel: it is among the fewest that could explain a failed test."""
    shorted: BoolArray
    """For each bus: the phasors of one of its lines show a short circuit along that line."""
    discord: float
    """The share of the tests that fail, less one test."""
    lawless: bool
    """Most tests fail grossly."""
    dead: bool
    """No bus shows a voltage."""


class Agreement:
    def __init__(self, fleet: Fleet) -> None:
        channels, branches = fleet.channels, fleet.network.branches
        currents = np.flatnonzero(fleet.on_branch)
        end = 2 * channels.branch[currents] + fleet.model.end[fleet.model.first[currents]]
        channel_at, twin = np.full(2 * len(branches), -1), np.full(len(channels), -1)
        channel_at[end] = currents
        twin[currents] = channel_at[end ^ 1]
        self.twin: IntArray = twin
        """For each channel, or -1."""
        near, far = as_indices(channels.bus), as_indices(fleet.far_bus)
        spanning = near != far
        kinds = fleet.is_voltage, spanning, ~(fleet.is_voltage | spanning)
        voltages, spans, others = (as_indices(np.flatnonzero(kind)) for kind in kinds)
        wiring = near, far, twin, fleet.coefficients
        self.laws: Laws = wiring, (voltages, spans, others), len(fleet.network.buses)

    def hear(self, readings: Readings) -> Testimony:
        return hear(self.laws, readings)


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def hear(laws: Laws, readings: Readings) -> Testimony:
    wiring, kinds, size = laws
    near, far, twin, coefficients = wiring
    voltages, currents, injections = kinds
    used, phasor, _, magnitude, sigma_magnitude, sigma_angle, _ = readings
    count = len(used)
    noise, leeway = np.empty(count), np.empty(count)
    voltage, variance, slack = np.zeros(size, np.complex128), np.zeros(size), np.zeros(size)
    meter, witnesses = np.full(size, -1), np.full((size, 2), -1)
    for k in range(count):
        noise[k] = sigma_magnitude[k] ** 2 + (sigma_angle[k] * magnitude[k]) ** 2
        leeway[k] = NOISE_LIMIT * noise[k] + (INSTRUMENT_ERROR * magnitude[k]) ** 2
    for k in voltages:
        if used[k] and meter[near[k]] < 0:
            bus = near[k]
            meter[bus] = witnesses[bus, 0] = witnesses[bus, 1] = k
            voltage[bus], variance[bus], slack[bus] = phasor[k], noise[k], leeway[k]

    # In pu² until the end. `by_twin` and `by_voltage` are 1 for a pass and -1 for a failure.
    bound, accused = np.full(count, np.inf), np.zeros(count, np.bool_)
    by_twin, by_voltage = np.zeros(count, np.int8), np.zeros(count, np.int8)
    shorted, feeding = np.zeros(size, np.bool_), np.zeros(count, np.bool_)
    tests = failures = lawless = 0
    for k in currents:
        side = 0 if meter[near[k]] >= 0 else 1
        start, end = (near[k], far[k]) if side == 0 else (far[k], near[k])
        source, other = meter[start], twin[k]
        if not used[k] or source < 0:
            continue
        admittance = _squared(coefficients[k, 1 - side])
        softness = 1 / admittance
        impedance = coefficients[k, 1 - side].conjugate() * softness
        gain = -coefficients[k, side] * impedance
        reached = gain * phasor[source] + impedance * phasor[k]
        allowed = _squared(gain) * leeway[source] + leeway[k] * softness
        if other >= 0 and used[other]:
            onward, back = coefficients[other, side], coefficients[other, 1 - side]
            mismatch = _squared(onward * reached + back * phasor[source] - phasor[other])
            limit = leeway[other] + _squared(onward * impedance) * leeway[k]
            limit += _squared(onward * gain + back) * leeway[source]
            by_twin[k] = 1 if mismatch <= limit else -1
            bound[k] = limit if mismatch <= limit else np.inf
        first, second = witnesses[end, 0], witnesses[end, 1]
        mismatch, limit = _squared(reached - voltage[end]), allowed + slack[end]
        if first >= 0 and mismatch > limit and not by_twin[k]:
            if _feeds_fault(phasor[source], reached, voltage[end]):
                feeding[k] = shorted[start] = shorted[end] = True
                continue
            if first != second and _feeds_fault(phasor[first], voltage[end], reached):
                feeding[second] = shorted[near[first]] = shorted[end] = True
                first = -1
        if first < 0:
            voltage[end], slack[end] = reached, allowed
            variance[end] = _squared(gain) * noise[source] + noise[k] * softness
            witnesses[end, 0], witnesses[end, 1] = source, k
        elif second != other:
            if by_twin[k] < 0 and first == second:
                ends = (phasor[source], voltage[end], phasor[k], phasor[other])
                if _is_shorted(ends, coefficients[k], slack[start] + slack[end]):
                    shorted[start] = shorted[end] = True
                    bound[source] = min(bound[source], limit)
                    continue
            counts = (by_twin[k] == 0) | (k < other)
            tests += counts
            failures += counts & ((mismatch > limit) | (by_twin[k] < 0))
            lawless += counts & (mismatch > limit + LAWLESS_PU**2)
            if first == second:
                by_voltage[k] = 1 if mismatch <= limit else -1
            # Parallel lines start from one voltage, and say nothing of it.
            if first != source and mismatch > limit:
                accused[source] = accused[first] = True
            elif first != source:
                bound[source], bound[first] = min(bound[source], limit), min(bound[first], limit)
            if mismatch > limit:
                accused[k] = accused[second] = True
                continue
            bound[k] = min(bound[k], limit * admittance)
            if first != second:
                bound[second] = min(bound[second], limit * _squared(coefficients[second, 1]))

    discord = max(failures - 1, 0) / max(tests, 1)
    contradicted = _contradicted(wiring, currents, meter, by_twin, by_voltage, discord) | feeding
    for k in range(count):
        bound[k] = np.inf if contradicted[k] else bound[k]
        accused[k] = (accused[k] | contradicted[k]) & (bound[k] == np.inf)
        # The noise is that of both parts, and an error may lie in one.
        bound[k] *= 2 / noise[k]
    # A line that is not as modelled spoils the injection at its end as much as its own current.
    troubled = shorted.copy()
    for k in currents if len(injections) else currents[:0]:
        troubled[near[k]] |= accused[k]
    for k in injections:
        accused[k], contradicted[k] = troubled[near[k]], shorted[near[k]]
    dead = True
    for bus in range(size):
        dead &= _squared(voltage[bus]) < DEAD_PU**2
    verdicts = (discord, lawless >= LEAST_LAWLESS and 2 * lawless > tests, dead)
    return Testimony(voltage, variance, witnesses, bound, accused, contradicted, shorted, *verdicts)


@compiled
def _is_shorted(
    ends: tuple[complex, complex, complex, complex], coefficients: ComplexArray, limit: float
) -> bool:
    """Both ends give one voltage at a real share m of the line: V − m z I = V' − (1 − m) z I'.

    One wrong current would put that place at an end. A fault is inside, and draws power.
    """
    here, there, current, twin = ends
    impedance, shunt = -1 / coefficients[1], coefficients[0] + coefficients[1]
    current, twin = current - shunt * here, twin - shunt * there
    whole = impedance * (current + twin)
    length = abs(whole) + 1e-30
    part = (here - there + impedance * twin) * whole.conjugate() / length
    margin = math.sqrt(limit)
    if not (abs(part.imag) < margin and margin < part.real < length - margin):
        return False
    power = (here - part.real / length * impedance * current) * (current + twin).conjugate()
    return bool(min(power.real, power.imag) > -margin * abs(current + twin))


@compiled
def _feeds_fault(source: complex, reached: complex, known: complex) -> bool:
    """As a distance relay sees it from one end: the current overshoots the other end's voltage."""
    along = source.conjugate() / (_squared(source) + 1e-30)
    if _squared(source - reached) < LAWLESS_PU**2:
        return False
    return (reached * along).real < min((known * along).real, 1 - FAULT_DROP)


@compiled
def _contradicted(
    wiring: Wiring,
    currents: Indices,
    meter: IntArray,
    by_twin: NDArray[np.int8],
    by_voltage: NDArray[np.int8],
    discord: float,
) -> BoolArray:
    near, far = wiring[0], wiring[1]
    votes, accusers = np.zeros(len(meter), np.int64), np.zeros(len(meter), np.int64)
    last_accuser, upheld = np.full(len(meter), -1), np.zeros(len(meter), np.bool_)
    for k in currents:
        if by_voltage[k] > 0:
            upheld[near[k]] = upheld[far[k]] = True
            votes[near[k]] += 1
            votes[far[k]] += 1
        # Twins that differ answer for their own failure.
        elif by_voltage[k] < 0 and by_twin[k] >= 0:
            for bus, neighbour in ((near[k], far[k]), (far[k], near[k])):
                votes[bus] -= 1
                accusers[bus] += last_accuser[bus] != neighbour
                last_accuser[bus] = neighbour
    contradicted = np.zeros(len(near), np.bool_)
    for bus in range(len(meter)):
        # Against one neighbour alone, either voltage could be the wrong one.
        if accusers[bus] > 1 and votes[bus] < 0:
            contradicted[meter[bus]] = True
    for k in currents:
        # A voltage that only an upheld one speaks of, and against, waits with the currents.
        # Where most tests fail, that no longer sets it apart.
        if by_voltage[k] < 0 and discord < MOST and upheld[near[k]] != upheld[far[k]]:
            contradicted[meter[far[k] if upheld[near[k]] else near[k]]] = True
        if by_twin[k] < 0 or (by_voltage[k] < 0 and not by_twin[k]):
            contradicted[k] = True
        elif by_voltage[k] < 0:
            # Twins that agree, between two sound voltages, are on a line that is not as modelled.
            contradicted[k] = min(votes[near[k]], votes[far[k]]) >= 0
    return contradicted
