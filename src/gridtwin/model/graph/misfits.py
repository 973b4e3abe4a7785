"""Why priors fail where the phasors agree: a generator has tripped, or a line is open.

An open line shows as two false injections, equal to the currents that the intact model has it
carry. Left alone, the priors at its ends would outvote the sound phasors next to them.
"""

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.outages import open_measured
from gridtwin.model.graph.problems import Problem, Tables
from gridtwin.model.graph.profile import Guess

MAX_DISCORD = 0.02
"""With more bad phasors than this, a few would always look like open lines."""
LEAST_SHARE = 0.65
"""Of a line's current, that must be missing at its end."""
MOST_LEFT = 0.7
"""Of the currents that are missing where priors fail, after the lines have explained theirs."""
FITTING_SIGMAS = 3.0
TELLING_SIGMAS = 8.0
LONE_CHI_SQUARE = 6.0
"""The 95% point of two degrees of freedom."""
LONE_RANGE_PU = (0.8, 1.2)
TRIPPED_SHARE = 0.1
"""Of a generator's output, that may seem to remain after its trip."""


def explain_misfits(
    graph: FactorGraph, problem: Problem, trust: FloatArray, fit: Fit, near: IntArray | None = None
) -> tuple[Problem, Fit]:
    """Try generators tripped, then unmeasured lines open, then those that read zero.

    Each trial costs a factorisation. `near` keeps the unmeasured lines to those at these buses.
    """
    if not priors_fail(graph.tables, problem, fit):
        return problem, fit
    testimony, channels = problem.guess.testimony, len(graph.loaded)
    misfit = graph.imbalance(problem, fit) > graph.threshold
    misfit[graph.priors.buses[fit.chi_square[channels:] > graph.threshold]] = True
    voltage = np.where(testimony.variance > 0, testimony.voltage_pu, graph.system.voltage_pu)
    guess = problem.guess._replace(direction=np.exp(1j * np.angle(voltage)))
    injected = graph.fleet.best_network.injections(voltage, problem.open_branches)
    factors = problem.factors
    excess = injected - graph.at_buses(factors.target * factors.axis.conj(), 0.0) * guess.direction
    variance = graph.at_buses(factors.variance_along + factors.variance_across, np.inf)

    tripped = misfit & _tripped(graph, guess, injected, excess)
    present = problem.present & ~np.append(np.zeros(channels, bool), tripped[graph.priors.buses])
    problem, trust = problem._replace(present=present), trust * present
    misfit &= ~tripped
    if near is not None:
        misfit &= np.bincount(near, minlength=len(misfit)) > 0
    lines = _explaining_lines(graph, problem, misfit, voltage, excess, variance)
    restore = graph.system.keep() if len(lines) else None
    if restore and (found := _try_open(graph, problem, trust, lines, voltage, variance)):
        # Among many gross errors, a few always look like open lines.
        left, before = (
            np.sum(one.chi_square[channels:] > graph.threshold) for one in (found[1], fit)
        )
        if 2 * left <= before:
            return found
        graph.opened(problem, no_rows())
    if restore:
        restore()
    believed = trust > 0
    believed[:channels] &= ~problem.readings.zero
    if idle := open_measured(graph, problem, believed, fit):
        trial, relieved = idle
        fit = graph.solve(trust * trial.present)
        if (fit.chi_square[relieved] <= graph.threshold).all():
            return trial, fit
        graph.opened(problem, no_rows())
    return problem, graph.solve(trust) if idle or tripped.any() else fit


@glue
def priors_fail(graph: Tables, problem: Problem, fit: Fit) -> bool:
    """While the phasors agree."""
    failing = _any_above(fit.chi_square, len(graph.loaded), graph.threshold)
    return failing and not problem.guess.testimony.discord > MAX_DISCORD


@compiled
def _any_above(values: FloatArray, start: int, limit: float) -> bool:
    above = 0
    for k in range(start, len(values)):
        above += not values[k] <= limit
    return above > 0


def _try_open(
    graph: FactorGraph,
    problem: Problem,
    trust: FloatArray,
    lines: IntArray,
    voltage_pu: ComplexArray,
    variance: FloatArray,
) -> tuple[Problem, Fit] | None:
    trial = graph.revise(graph.opened(problem, lines), voltage_pu)
    fit = graph.solve(trust)
    kept = _borne_out(graph, trial, lines, fit, variance)
    if len(kept) < len(lines):
        trial = graph.opened(problem, kept)
        if not len(kept):
            return None
        trial = graph.revise(trial, voltage_pu)
        fit = graph.solve(trust)
    if len(kept) > 1:
        # The grid is coming apart, perhaps at more lines. The priors cannot convict a phasor then.
        testimony = trial.guess.testimony
        bound = np.where(testimony.accused, np.inf, np.minimum(testimony.bound, 1))
        guess = trial.guess._replace(testimony=testimony._replace(bound=bound))
        trial = trial._replace(guess=guess)
    return trial._replace(inferred_open=kept), fit


def _tripped(
    graph: FactorGraph, guess: Guess, injected: ComplexArray, excess: ComplexArray
) -> BoolArray:
    """The buses that draw their load and no more. A gross error seldom cancels a generator."""
    load, variance = graph.priors.without_generation(guess)
    buses, tripped = graph.priors.injected, np.zeros(len(injected), np.bool_)
    left, lost = np.abs(injected[buses] - load) ** 2, np.abs(excess[buses]) ** 2
    tolerated = TRIPPED_SHARE**2 * lost + variance
    tripped[buses] = (left < tolerated) & (lost > 4 * tolerated)
    return tripped & graph.profile.held


def _explaining_lines(
    graph: FactorGraph,
    problem: Problem,
    misfit: BoolArray,
    voltage_pu: ComplexArray,
    excess: ComplexArray,
    variance: FloatArray,
) -> IntArray:
    """Unmeasured lines whose opening mends Kirchhoff's law at both ends, largest current first."""
    if not misfit.any():
        return no_rows()
    fleet, branches = graph.fleet, graph.fleet.network.branches
    near, far = branches.from_bus, branches.to_bus
    # Between buses that no phasor reaches, any current could be made to fit.
    heard = problem.guess.testimony.variance > 0
    candidates = graph.closed & (misfit[near] | misfit[far]) & heard[near] & heard[far]
    candidates[fleet.channels.branch[problem.readings.used & fleet.on_branch]] = False
    rows, whole = np.flatnonzero(candidates), np.linalg.norm(excess[misfit])
    two_port, ends = fleet.best_network.branches.two_port[rows], branches.ends[rows]
    currents = np.einsum("bij,bj->bi", two_port, voltage_pu[ends])
    turns = np.argsort(-np.abs(currents[:, 0]))
    lines: IntArray = rows[turns][_mend(ends[turns], currents[turns], excess, variance)]
    return lines if np.linalg.norm(excess[misfit]) < MOST_LEFT * whole else no_rows()


@compiled
def _mend(
    ends: IntArray, currents: ComplexArray, excess: ComplexArray, variance: FloatArray
) -> BoolArray:
    """Take each line's currents off the excess at its ends, if they are what is missing there."""
    mending = np.zeros(len(ends), np.bool_)
    for line in range(len(ends)):
        possible, telling = True, False
        for end in range(2):
            current, there = currents[line, end], excess[ends[line, end]]
            limit = FITTING_SIGMAS**2 * variance[ends[line, end]]
            missing = (there * current.conjugate()).real > LEAST_SHARE * abs(current) ** 2
            possible &= missing or abs(there - current) ** 2 < limit
            telling |= missing and abs(there) ** 2 > limit
        if possible and telling:
            mending[line] = True
            for end in range(2):
                excess[ends[line, end]] -= currents[line, end]
    return mending


def _borne_out(
    graph: FactorGraph, trial: Problem, lines: IntArray, fit: Fit, variance: FloatArray
) -> IntArray:
    """The lines whose ends fit in the trial, or whose usual flow one end would have shown.

    Cutting off a single voltage phasor would excuse any error in it. So such an island must be
    able to live on its own, and fit closely. So must a line next to one that reads zero, which
    is likelier to be the open one.
    """
    fleet, island, count = graph.fleet, graph.island, graph.island.max() + 1
    branches, generators = fleet.network.branches, fleet.network.generators
    voltages = trial.readings.used & fleet.is_voltage
    where, magnitude = island[fleet.channels.bus[voltages]], trial.readings.magnitude[voltages]
    meters = np.bincount(where, minlength=count)
    ends = branches.ends[lines].T
    chi_square = graph.imbalance(trial, fit)[ends]
    worst = chi_square.max(axis=0)
    low, high = LONE_RANGE_PU
    alive = np.bincount(where, (low < magnitude) & (magnitude < high), count) > 0
    alive &= np.bincount(island[generators.bus], generators.in_service, count) > 0
    ties = island[ends[0]] != island[ends[1]]
    alive[island[ends[:, ties & (worst > LONE_CHI_SQUARE)]]] = False
    excusing = ties & ((meters < 2) & ~alive)[island[ends]].any(axis=0)
    idle = trial.readings.used & trial.readings.zero & graph.loaded
    excusing |= np.isin(ends, fleet.far_bus[idle]).any(axis=0) & (worst > LONE_CHI_SQUARE)
    flow = trial.guess.level * graph.profile.flow.flow_pu[lines]
    usual = np.bincount(ends.ravel(), np.append(flow, -flow))[ends] ** 2
    telling = usual * (1 - graph.at_buses(fit.leverage, 1.0)[ends]) / variance[ends]
    missed = ((telling > TELLING_SIGMAS**2) & (chi_square <= graph.threshold)).any(axis=0)
    confirmed: IntArray = lines[missed | ((worst <= graph.threshold) & ~excusing)]
    return confirmed
