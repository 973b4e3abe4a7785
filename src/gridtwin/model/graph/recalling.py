"""What the live model adds to a snapshot's own evidence: lasting distrust, and values for gaps.

The recent state is used only after the phasors have been judged, and only at buses that they leave
unobserved. So it can neither overrule a measurement, nor get one blamed for a real change.
"""

import math
from dataclasses import replace

import numpy as np

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.equations import Factors, whiten
from gridtwin.model.algebra.solving import Voltages, voltages_and_sigmas
from gridtwin.model.graph.factor_graph import LARGE_FACTORS, FactorGraph
from gridtwin.model.graph.priors import EMPTY_BUS_SIGMA_PU, PriorKind
from gridtwin.model.graph.problems import Problem, Tables, solved
from gridtwin.model.graph.readings import Given, given_in
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.phasors.live_model import Recent

DISTRUST_S = 5
"""A model's distrust lapses then, unless a newer one repeats it."""
DRIFT, DRIFT_PER_S = 0.004, 0.006
"""How far an injection moves, as a share of it."""
STALE_DRIFT = 0.2
"""By then the case says as much."""
HELD_SIGMA_PU = 3e-4
MOST_MISFITS = 0.1
"""Of the priors. With more, the grid is no longer as it was."""

Memory = tuple[ComplexArray, FloatArray, ComplexArray, float]
"""The recent voltages, their σ, the injections, and how far those may have drifted since."""
_NO_MEMORY: Memory = np.empty(0, np.complex128), np.empty(0), np.empty(0, np.complex128), 0.0
Buses = tuple[ComplexArray, ByteArray, FloatArray]
"""A state's voltages, statuses and σ."""


def heed(graph: FactorGraph, snapshot: Snapshot) -> Given:
    """Take a snapshot by its model's calibration, and without the channels that it distrusts."""
    graph.calibrate(snapshot.model.calibration if snapshot.model else None)
    given = given_in(graph.fleet, snapshot)
    if len(distrusted := _distrusted(graph, snapshot)):
        given[0][distrusted] = MISSING
    return given


def recalled(
    graph: FactorGraph, problem: Problem, believed: BoolArray, snapshot: Snapshot, state: State
) -> State:
    """It fills the gaps in the state's own arrays."""
    memory = memory_of(graph, snapshot, problem.open_branches)
    if memory is not _NO_MEMORY and state.sigma_pu is not None:
        buses = state.voltage_pu, state.status, state.sigma_pu
        if len(graph.own_bus) < LARGE_FACTORS or not _fill_near(graph, problem, memory, buses):
            fill_gaps(graph.tables, problem, believed, memory, buses)
    return with_distrust(graph, snapshot, state)


def with_distrust(graph: FactorGraph, snapshot: Snapshot, state: State) -> State:
    if not len(lasting := _distrusted(graph, snapshot)):
        return state
    rows = sorted({*state.distrusted.tolist(), *lasting.tolist()})
    return replace(state, distrusted=np.array(rows, np.int64))


def memory_of(graph: FactorGraph, snapshot: Snapshot, open_branches: IntArray) -> Memory:
    """It is empty if there is no recent state, or if that is stale or of another topology."""
    recent = snapshot.model.recent if snapshot.model else None
    if recent is None or recent.open_branches.tolist() != open_branches.tolist():
        return _NO_MEMORY
    age_s = abs(snapshot.slot - recent.slot) / graph.fleet.rate_hz
    if (drift := math.hypot(DRIFT, DRIFT_PER_S * age_s)) > STALE_DRIFT:
        return _NO_MEMORY
    return recent.voltage_pu, recent.sigma_pu, recent.injection_pu, drift


@glue
def fill_gaps(
    graph: Tables, problem: Problem, believed: BoolArray, memory: Memory, buses: Buses
) -> None:
    """By a solve of the whole grid, unless the recent state no longer fits the believed phasors."""
    turn, channels, count = _turn(memory[0], buses), len(graph.loaded), len(graph.prior_kind)
    if not turn:
        return
    recent, drifts = (memory[0], memory[2], turn), np.full(count, memory[3])
    factors = _draw(np.arange(count), _priors(graph), drifts, recent, problem.factors)
    whiten(graph.whitening, graph.pairs, factors)
    trust = _trusts(believed, problem.present, channels)
    misfits = _drop_misfits(trust, solved(graph, trust).chi_square, channels, graph.threshold)
    if misfits > MOST_MISFITS * count:
        return
    if misfits:
        solved(graph, trust)
    _fill(buses, voltages_and_sigmas(graph.answer), memory)


@compiled
def _turn(recent_pu: ComplexArray, buses: Buses) -> complex:
    """How the observed buses have turned since, with length 1. Zero if there are no gaps."""
    voltage_pu, status, _ = buses
    turn, gaps = 0j, 0
    for bus, then in enumerate(recent_pu):
        gaps += status[bus] == Status.INFERRED.value
        if status[bus] == Status.OBSERVED.value and math.isfinite(then.real + then.imag):
            turn += then.conjugate() * voltage_pu[bus]
    return turn / abs(turn) if gaps and turn else 0j


@compiled
def _trusts(believed: BoolArray, present: BoolArray, channels: int) -> FloatArray:
    trust = np.empty(len(present))
    for k in range(len(present)):
        trust[k] = believed[k] if k < channels else present[k]
    return trust


@compiled
def _drop_misfits(trust: FloatArray, chi_square: FloatArray, first: int, threshold: float) -> int:
    misfits = 0
    for k in range(first, len(trust)):
        if chi_square[k] > threshold:
            trust[k], misfits = 0, misfits + 1
    return misfits


@compiled
def _fill(buses: Buses, found: Voltages, memory: Memory) -> None:
    voltage_pu, status, sigma_pu = buses
    for bus, then in enumerate(memory[0]):
        if status[bus] == Status.INFERRED.value and math.isfinite(then.real + then.imag):
            voltage_pu[bus] = found[0][bus]
            sigma_pu[bus] = math.hypot(found[1][bus], memory[1][bus])


def drawn_around(graph: FactorGraph, case: Factors, recent: Recent, drifts: FloatArray) -> Factors:
    """The same factors, with the priors moved to the recent state and as wide as their drifts."""
    state = recent.voltage_pu, recent.injection_pu, 1 + 0j
    return _draw(np.arange(len(drifts)), _priors(graph.tables), drifts, state, case)


@glue
def _priors(graph: Tables) -> tuple[int, IntArray, IntArray]:
    return len(graph.loaded), graph.expectations[0], graph.prior_kind


@compiled
def _draw(
    chosen: IntArray,
    priors: tuple[int, IntArray, IntArray],
    drifts: FloatArray,
    state: tuple[ComplexArray, ComplexArray, complex],
    case: Factors,
) -> Factors:
    first, buses, kind = priors
    target, axis = case.target.copy(), case.axis.copy()
    along, across = case.variance_along.copy(), case.variance_across.copy()
    voltage_pu, injection_pu, turn = state
    for prior in chosen:
        row, drift, held = first + prior, drifts[prior], kind[prior] == PriorKind.SETPOINT.value
        voltage = turn * voltage_pu[buses[prior]]
        wanted = voltage if held else turn * injection_pu[buses[prior]]
        if not math.isfinite(wanted.real + wanted.imag):
            continue
        target[row], axis[row] = wanted, voltage / abs(voltage) if voltage else 1
        if held:
            along[row] = HELD_SIGMA_PU**2 + (4 * drift) ** 2 * along[row]
        else:
            along[row] = drift**2 * (abs(wanted) ** 2 + 4 * along[row]) + EMPTY_BUS_SIGMA_PU**2
            # A generator holds its voltage, with whatever reactive power that takes.
            free = kind[prior] == PriorKind.GENERATION.value
            across[row] = along[row] + free * (10 * drift) ** 2 * across[row]
    return Factors(target, axis, along, across)


def _fill_near(graph: FactorGraph, problem: Problem, memory: Memory, buses: Buses) -> bool:
    """By a solve of only the gaps and their surroundings. False if that leaves a doubt."""
    if not (turn := _turn(memory[0], buses)):
        return True
    system, first, gaps = graph.system, len(graph.loaded), buses[1] == Status.INFERRED.value
    near, free = system.around(gaps)
    chosen = np.flatnonzero(near[first : len(graph.own_bus)] & problem.present[first:])
    rows, drifts = first + chosen, np.full(len(graph.priors.buses), memory[3])
    recent = memory[0], memory[2], turn
    system.set_factors(_draw(chosen, _priors(graph.tables), drifts, recent, problem.factors), rows)
    found = system.adjusted(free, rows, np.ones(len(rows)))
    if (misfit := found.chi_square[rows] > graph.threshold).any():
        if misfit.mean() > MOST_MISFITS:
            return False
        found = system.adjusted(free, rows, np.where(misfit, 0.0, 1.0))
    # The buses that stayed were taken as exact, but pass their common error on.
    _fill(
        buses, (found.voltage_pu, np.hypot(found.sigma_pu, buses[2][free & ~gaps].mean())), memory
    )
    return True


def _distrusted(graph: FactorGraph, snapshot: Snapshot) -> IntArray:
    model = snapshot.model
    if model is None or snapshot.slot - model.revision > DISTRUST_S * graph.fleet.rate_hz:
        return no_rows()
    if not len(model.distrusted):
        return model.distrusted
    present: IntArray = model.distrusted[np.isfinite(snapshot.phasors[model.distrusted])]
    return present
