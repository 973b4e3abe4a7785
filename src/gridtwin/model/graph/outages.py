"""Lines that are open although no breaker says so.

A measured one reads zero. An unmeasured one shows as two false injections, equal to the currents
that the intact model has it carry; left alone, the priors at its ends would outvote the sound
phasors next to them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.dc_flow import islands
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.readings import Readings

MAX_DISCORD = 0.02
"""With more bad phasors than this, a few would always look like open lines."""
LEAST_SHARE = 0.65
"""Of a line's current, that must be missing at its end."""
FITTING_SIGMAS = 3.0
LONE_CHI_SQUARE = 6.0
"""The 95% point of two degrees of freedom."""
LONE_RANGE_PU = (0.8, 1.2)


def open_measured(
    graph: FactorGraph, problem: Problem, believed: BoolArray
) -> tuple[Problem, BoolArray] | None:
    """Take lines out of the model that should carry power, but read zero and are not believed.

    Returns the new problem, and the priors at those lines' ends, which hold again.
    """
    network, channels = graph.fleet.network, len(graph.loaded)
    doubted = problem.present[:channels] & graph.loaded
    suspects, _ = reading_open(graph.fleet, problem.readings, believed, doubted)
    if not len(suspects):
        return None
    # A wrong guess must not cost a part of the grid its value.
    island = islands(network, network.closed(np.union1d(problem.open_branches, suspects)))
    heard = problem.guess.testimony.witnesses[:, 0]
    anchored = np.unique(island[graph.fleet.channels.bus[heard[(heard >= 0) & believed[heard]]]])
    if len(anchored) <= island.max() > graph.island.max():
        return None
    ends = [network.branches.from_bus[suspects], network.branches.to_bus[suspects]]
    relieved = np.concatenate([np.zeros(channels, bool), np.isin(graph.priors.buses, ends)])
    return graph.opened(problem, suspects), relieved


def open_unmeasured(
    graph: FactorGraph, problem: Problem, trust: FloatArray, fit: Fit
) -> tuple[Problem, Fit]:
    """Where the phasors agree and the priors do not, try unmeasured lines open.

    A trial costs a factorisation, and another if it fails.
    """
    testimony = problem.guess.testimony
    if testimony.discord > MAX_DISCORD:
        return problem, fit
    misfit = _at_buses(graph, fit.chi_square, 0.0) > graph.threshold
    if not misfit.any():
        return problem, fit
    voltage = np.where(testimony.variance > 0, testimony.voltage_pu, graph.system.voltage_pu)
    lines = _explaining_lines(graph, problem, misfit, voltage)
    if not len(lines):
        return problem, fit
    trial = graph.revise(graph.opened(problem, lines), voltage)
    fit = graph.solve(trust)
    kept = _borne_out(graph, trial, lines, fit)
    if len(kept) < len(lines):
        trial = graph.opened(problem, kept)
        trial = graph.revise(trial, voltage) if len(kept) else trial
        fit = graph.solve(trust)
    if len(kept) > 1:
        # The grid is coming apart, perhaps at more lines. The priors cannot convict a phasor then.
        bound = np.where(testimony.accused, np.inf, np.minimum(testimony.bound, 1))
        trial = trial._replace(
            guess=trial.guess._replace(testimony=testimony._replace(bound=bound))
        )
    return trial._replace(inferred_open=kept), fit


def reading_open(
    fleet: Fleet, readings: Readings, believed: BoolArray, among: BoolArray
) -> tuple[IntArray, IntArray]:
    """Of the channels not believed, some are right to read zero, because their branch is open.

    Returns those branches, and the other channels.
    """
    return _blame(
        fleet.channels.branch, len(fleet.network.branches), readings.zero, believed, among
    )


def _at_buses(graph: FactorGraph, values: NDArray[Any], elsewhere: float) -> NDArray[Any]:
    """From a value for each factor, that of each bus's injection prior."""
    first, buses = len(graph.fleet.channels), graph.priors.injected
    at_buses = np.full(len(graph.island), elsewhere, values.dtype)
    at_buses[buses] = values[first : first + len(buses)]
    return at_buses


def _explaining_lines(
    graph: FactorGraph, problem: Problem, misfit: BoolArray, voltage_pu: ComplexArray
) -> IntArray:
    """Unmeasured lines whose opening mends Kirchhoff's law at both ends, largest current first."""
    fleet, network = graph.fleet, graph.fleet.network
    ends = np.stack([network.branches.from_bus, network.branches.to_bus], axis=1)
    candidates = graph.closed & misfit[ends].any(axis=1)
    candidates[fleet.channels.branch[problem.readings.used & ~fleet.is_voltage]] = False
    if not candidates.any():
        return no_rows()
    guess = problem.guess._replace(direction=np.exp(1j * np.angle(voltage_pu)))
    factors = graph.priors.after(problem.measured, guess, problem.sag)
    variance = _at_buses(graph, factors.variance_along + factors.variance_across, np.inf)
    tolerated = FITTING_SIGMAS**2 * variance
    currents = network.branch_currents(voltage_pu, problem.open_branches)
    excess = network.buses.shunt_pu * voltage_pu - _at_buses(graph, factors.target, 0.0)
    np.add.at(excess, ends, currents)
    rows, lines = np.flatnonzero(candidates), []
    for line in rows[np.argsort(-np.abs(currents[rows, 0]))]:
        current, there, limit = currents[line], excess[ends[line]], tolerated[ends[line]]
        missing = (there * current.conj()).real > LEAST_SHARE * np.abs(current) ** 2
        fitting = np.abs(there - current) ** 2 < limit
        if (missing | fitting).all() and (missing & (np.abs(there) ** 2 > limit)).any():
            excess[ends[line]] -= current
            lines.append(line)
    return np.array(lines, np.int64)


def _borne_out(graph: FactorGraph, trial: Problem, lines: IntArray, fit: Fit) -> IntArray:
    """The lines whose ends fit in the trial.

    Cutting off a single voltage phasor would excuse any error in it. So such an island must be
    able to live on its own, and fit closely.
    """
    fleet, island, count = graph.fleet, graph.island, graph.island.max() + 1
    branches, generators = fleet.network.branches, fleet.network.generators
    voltages = trial.readings.used & fleet.is_voltage
    where, magnitude = island[fleet.channels.bus[voltages]], trial.readings.magnitude[voltages]
    meters = np.bincount(where, minlength=count)
    ends = np.stack([branches.from_bus[lines], branches.to_bus[lines]])
    worst = _at_buses(graph, fit.chi_square, 0.0)[ends].max(axis=0)
    low, high = LONE_RANGE_PU
    alive = np.bincount(where, (low < magnitude) & (magnitude < high), count) > 0
    alive &= np.bincount(island[generators.bus], generators.in_service, count) > 0
    ties = island[ends[0]] != island[ends[1]]
    alive[island[ends[:, ties & (worst > LONE_CHI_SQUARE)]]] = False
    excusing = ties & ((meters < 2) & ~alive)[island[ends]].any(axis=0)
    confirmed: IntArray = lines[(worst <= graph.threshold) & ~excusing]
    return confirmed


@compiled
def _blame(
    branch: IntArray,
    branches: int,
    zero: BoolArray,
    believed: BoolArray,
    among: BoolArray,
) -> tuple[IntArray, IntArray]:
    # Voltage channels name branch -1: a spare last entry.
    suspect, doubted = np.zeros(branches + 1, np.bool_), np.zeros(len(among), np.bool_)
    for channel in range(len(among)):
        if among[channel] and not believed[channel]:
            doubted[channel] = True
            suspect[branch[channel]] |= zero[channel]
    suspect[-1] = False
    for channel in range(len(among)):
        if suspect[branch[channel]] and believed[channel]:
            suspect[branch[channel]] = zero[channel]
    for channel in range(len(among)):
        if suspect[branch[channel]] and zero[channel]:
            doubted[channel] = False
    return suspect.nonzero()[0], doubted.nonzero()[0]
