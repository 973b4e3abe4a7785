"""Posing a snapshot's problem on a factor graph, and drawing its priors anew.

All of it runs both from Python and within compiled code, so it takes the graph as `Tables`.
"""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, Indices, IntArray, no_rows
from gridtwin.model.algebra import solving
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.equations import Factors, Whitening, whiten
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.observability import Links
from gridtwin.model.graph.priors import Expectations, with_priors
from gridtwin.model.graph.profile import Guess, Neighbours, Survey, first_guess, from_neighbours
from gridtwin.model.graph.readings import Readings, as_factors


class Tables(NamedTuple):
    """A `FactorGraph` under one calibration and with one set of branches open."""

    survey: Survey
    neighbours: Neighbours
    expectations: Expectations
    prior_kind: IntArray
    whitening: Whitening
    pairs: IntArray
    system: solving.System
    answer: solving.Answer
    moments: FloatArray
    links: Links
    channels: tuple[IntArray, IntArray, BoolArray]
    """The branch, the far bus, and whether it is a voltage."""
    voltages: Indices
    coefficients: ComplexArray
    own_bus: IntArray
    loaded: BoolArray
    closed: BoolArray
    island: IntArray
    threshold: float
    bus_pu2: FloatArray
    """What the fleet's tolerances add to each variance. Empty without them."""


class Problem(NamedTuple):
    readings: Readings
    guess: Guess
    sag: FloatArray
    """For each bus, how far its surroundings lie from the voltage level, beyond the usual."""
    factors: Factors
    """The measured ones and the priors."""
    open_branches: IntArray
    present: BoolArray
    """For each judged factor."""
    inferred_open: IntArray = no_rows()
    """The open branches that no PMU measures."""


@glue
def coming_apart(problem: Problem) -> bool:
    """Several lines are open, so more may be."""
    return len(problem.open_branches) > 1


@glue
def posed(graph: Tables, readings: Readings, open_branches: IntArray) -> Problem:
    guess = first_guess(graph.survey, readings)
    sag, factors = _drawn(graph, as_factors(readings, 0.0, True), guess)
    present = _present(readings.used, len(graph.own_bus))
    return Problem(readings, guess, sag, factors, open_branches, present, open_branches[:0])


@glue
def around(graph: Tables, problem: Problem, state: solving.Voltages) -> Problem:
    """The same problem, with its priors drawn around these voltages."""
    old = problem.guess
    known = state[0], state[1], old.first_pu
    turn, ratio = from_neighbours(graph.neighbours, graph.closed, old.case_direction, known)
    guess = Guess(*old[:6], turn, ratio, *old[8:])
    sag, factors = _drawn(graph, problem.factors, guess)
    return Problem(problem.readings, guess, sag, factors, *problem[4:])


@glue
def solved(graph: Tables, trust: FloatArray) -> Fit:
    """As `FactorGraph.solve`, but no amendment can follow."""
    chi_square, miss, leverage = solving.tested(graph.system, graph.answer[1], graph.moments, trust)
    return Fit(chi_square, miss, leverage)


@glue
def uncontradicted(graph: Tables, problem: Problem) -> BoolArray:
    """The judged factors that no phasor contradicts, which the first solve believes."""
    testimony = problem.guess.testimony
    channels = testimony.contradicted, testimony.accused, graph.loaded, problem.readings.zero
    return _uncontradicted(problem.present, channels, testimony.shorted, graph.own_bus)


@glue
def _drawn(graph: Tables, measured: Factors, guess: Guess) -> tuple[FloatArray, Factors]:
    local = guess.direction, guess.ratio
    sag, factors = with_priors(graph.expectations, measured, len(graph.loaded), guess[:4], local)
    whiten(graph.whitening, graph.pairs, factors)
    return sag, factors


@compiled
def _present(used: BoolArray, judged: int) -> BoolArray:
    present = np.ones(judged, np.bool_)
    for channel in range(len(used)):
        present[channel] = used[channel]
    return present


@compiled
def _uncontradicted(
    present: BoolArray, channels: tuple[BoolArray, ...], shorted: BoolArray, own_bus: IntArray
) -> BoolArray:
    contradicted, accused, loaded, zero = channels
    believed = np.empty_like(present)
    for k in range(len(zero)):
        believed[k] = present[k] & (not contradicted[k] | (accused[k] & loaded[k] & zero[k]))
    for k in range(len(zero), len(present)):
        believed[k] = present[k] & (not shorted[own_bus[k]])
    return believed
