"""What the live model adds to a snapshot's own evidence: lasting distrust, and values for gaps.

The recent state is used only after the phasors have been judged, and only at buses that they leave
unobserved. So it can neither overrule a measurement, nor get one blamed for a real change.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Factors
from gridtwin.model.graph.factor_graph import LARGE_FACTORS, FactorGraph, Problem
from gridtwin.model.graph.priors import EMPTY_BUS_SIGMA_PU, PriorKind
from gridtwin.model.graph.readings import Readings, read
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


def heed(graph: FactorGraph, snapshot: Snapshot) -> Readings:
    """Read a snapshot by its model's calibration, and without the channels that it distrusts."""
    graph.calibrate(snapshot.model.calibration if snapshot.model else None)
    if len(distrusted := _distrusted(graph, snapshot)):
        phasors = snapshot.phasors.copy()
        phasors[distrusted] = MISSING
        snapshot = replace(snapshot, phasors=phasors)
    return read(graph.fleet, snapshot)


def recalled(
    graph: FactorGraph, problem: Problem, believed: BoolArray, snapshot: Snapshot, state: State
) -> State:
    if snapshot.model is None:
        return state
    if len(distrusted := _distrusted(graph, snapshot)):
        state = replace(state, distrusted=np.union1d(state.distrusted, distrusted))
    recent, gaps = snapshot.model.recent, state.status == Status.INFERRED.value
    if recent is None or not np.count_nonzero(gaps) or state.sigma_pu is None:
        return state
    age_s = abs(snapshot.slot - recent.slot) / graph.fleet.rate_hz
    drift = math.hypot(DRIFT, DRIFT_PER_S * age_s)
    switched = recent.open_branches.tolist() != problem.open_branches.tolist()
    known = np.isfinite(recent.voltage_pu)
    both = known & (state.status == Status.OBSERVED.value)
    turn = complex(np.vdot(recent.voltage_pu[both], state.voltage_pu[both]))
    if drift > STALE_DRIFT or switched or not turn:
        return state
    draw = partial(drawn_around, graph, problem.factors, recent, drift, turn / abs(turn))
    large = len(graph.own_bus) >= LARGE_FACTORS
    solved = _solve_near(graph, problem, draw, gaps, state.sigma_pu) if large else None
    if (solved := solved or _solve_all(graph, problem, draw, believed)) is None:
        return state
    gaps &= known
    return replace(
        state,
        voltage_pu=np.where(gaps, solved[0], state.voltage_pu),
        sigma_pu=np.where(gaps, np.hypot(solved[1], recent.sigma_pu), state.sigma_pu),
    )


def drawn_around(
    graph: FactorGraph,
    case: Factors,
    recent: Recent,
    drift: FloatArray | float,
    turn: complex = 1,
    chosen: IntArray | None = None,
) -> Factors:
    """The same factors, with the chosen priors moved to the recent state and as wide as its
    drift."""
    priors, factors = graph.priors, Factors(*(values.copy() for values in case))  # type: ignore[arg-type]
    drifts = np.full(len(priors.buses), drift)
    chosen = np.arange(len(drifts)) if chosen is None else chosen
    state = recent.voltage_pu, recent.injection_pu, complex(turn)
    _draw(chosen, len(graph.loaded), priors.buses, priors.kind, drifts, state, *factors)
    return factors


@compiled
def _draw(
    chosen: IntArray,
    first: int,
    buses: IntArray,
    kind: IntArray,
    drifts: FloatArray,
    state: tuple[ComplexArray, ComplexArray, complex],
    target: ComplexArray,
    axis: ComplexArray,
    along: FloatArray,
    across: FloatArray,
) -> None:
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


def _solve_near(
    graph: FactorGraph,
    problem: Problem,
    draw: Callable[..., Factors],
    gaps: BoolArray,
    sigma_pu: FloatArray,
) -> tuple[ComplexArray, FloatArray] | None:
    """Only for the gaps and their surroundings. None if that leaves a doubt."""
    system, first = graph.system, len(graph.loaded)
    near, free = system.around(gaps)
    chosen = np.flatnonzero(near[first : len(graph.own_bus)] & problem.present[first:])
    rows = first + chosen
    system.set_factors(draw(chosen), rows)
    solved = system.adjusted(free, rows, np.ones(len(rows)))
    if (misfit := solved.chi_square[rows] > graph.threshold).any():
        if misfit.mean() > MOST_MISFITS:
            return None
        solved = system.adjusted(free, rows, np.where(misfit, 0.0, 1.0))
    # The buses that stayed were taken as exact, but pass their common error on.
    return solved.voltage_pu, np.hypot(solved.sigma_pu, sigma_pu[free & ~gaps].mean())


def _solve_all(
    graph: FactorGraph, problem: Problem, draw: Callable[..., Factors], believed: BoolArray
) -> tuple[ComplexArray, FloatArray] | None:
    """None if the recent state no longer fits the believed phasors."""
    system, channels = graph.system, len(graph.loaded)
    system.set_factors(draw())
    trust = believed.astype(np.float64)
    trust[channels:] = problem.present[channels:]
    misfit = graph.solve(trust).chi_square[channels:] > graph.threshold
    if (misfits := np.count_nonzero(misfit)) > MOST_MISFITS * len(misfit):
        return None
    if misfits:
        trust[channels:] *= ~misfit
        graph.solve(trust)
    return system.voltage_pu, system.sigma_pu


def _distrusted(graph: FactorGraph, snapshot: Snapshot) -> IntArray:
    model = snapshot.model
    if model is None or snapshot.slot - model.revision > DISTRUST_S * graph.fleet.rate_hz:
        return no_rows()
    if not len(model.distrusted):
        return model.distrusted
    present: IntArray = model.distrusted[np.isfinite(snapshot.phasors[model.distrusted])]
    return present
