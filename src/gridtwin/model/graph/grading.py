"""From a factor graph's last solution to a state: each bus's status and σ, and what to report."""

import math
from typing import TypeVar

import numpy as np

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import rows_where
from gridtwin.model.algebra.solving import voltages_and_sigmas
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.outages import reading_open
from gridtwin.model.graph.problems import Problem, Tables
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING

CRITICAL_LEVERAGE = 0.95
"""Above this an error of 20 σ can pass the threshold unseen."""
_NO_RISK = np.empty(0)
Values = TypeVar("Values", float, FloatArray)
Graded = tuple[ComplexArray, ByteArray, FloatArray, IntArray, IntArray, IntArray]
"""The fields of a `State`."""


@compiled
def at_stake(miss: Values, leverage: Values) -> Values:
    """How far the other verdict on a factor would move it: squared, in its own variance."""
    return leverage**2 * miss


def graded_state(
    graph: FactorGraph,
    problem: Problem,
    believed: BoolArray,
    fit: Fit,
    risk: FloatArray | None = None,
    sigma_scale: float = 1.0,
) -> State:
    """The last solution, in which the `believed` factors had the say.

    `risk` is what is `at_stake` in each factor, times the chance that the verdict on it is wrong.
    It widens σ at the buses that rest on that phasor.
    """
    observed = graph.observability.observed(believed[: len(graph.loaded)], problem.open_branches)
    risk = _NO_RISK if risk is None else risk
    state = graded(graph.tables, problem, believed, observed, fit, risk, sigma_scale)
    if len(problem.inferred_open):
        return State(*state[:5], np.union1d(state[5], problem.inferred_open))
    return State(*state)


@glue
def graded(
    graph: Tables,
    problem: Problem,
    believed: BoolArray,
    observed: BoolArray,
    fit: Fit,
    risk: FloatArray,
    sigma_scale: float,
) -> Graded:
    readings, testimony = problem.readings, problem.guess.testimony
    believed = believed[: len(readings.used)]
    voltage, sigma = voltages_and_sigmas(graph.answer)
    risks = testimony.witnesses, risk, problem.factors.variance_along
    _widen(sigma, sigma_scale, risks, graph.coefficients, graph.bus_pu2)
    status = _grade(voltage, sigma, observed, testimony.variance, graph.island)
    lines = graph.channels[0], len(graph.closed)
    suspects, distrusted = reading_open(lines, readings.zero, believed, readings.used)
    return voltage, status, sigma, distrusted, _critical(believed, fit.leverage), suspects


@compiled
def _critical(believed: BoolArray, leverage: FloatArray) -> IntArray:
    critical = np.empty_like(believed)
    for channel in range(len(believed)):
        critical[channel] = believed[channel] & (leverage[channel] > CRITICAL_LEVERAGE)
    return rows_where(critical)


@compiled
def _widen(
    sigma: FloatArray,
    scale: float,
    risks: tuple[IntArray, FloatArray, FloatArray],
    coefficients: ComplexArray,
    bus_pu2: FloatArray,
) -> None:
    witnesses, risk, variance = risks
    for bus in range(len(sigma)):
        sigma[bus] *= scale
    for bus in range(len(sigma) if len(risk) else 0):
        voltage, current = witnesses[bus, 0], witnesses[bus, 1]
        if voltage >= 0 and (risk[voltage] or risk[current]):
            extra = risk[voltage] * variance[voltage]
            if current != voltage:
                admittance = coefficients[current, 1]
                extra += (
                    risk[current] * variance[current] / (admittance * admittance.conjugate()).real
                )
            sigma[bus] = math.sqrt(sigma[bus] ** 2 + extra)
    for bus in range(len(bus_pu2)):
        sigma[bus] = math.sqrt(sigma[bus] ** 2 + bus_pu2[bus])


@compiled
def _grade(
    voltage: ComplexArray,
    sigma: FloatArray,
    observed: BoolArray,
    heard: FloatArray,
    island: IntArray,
) -> ByteArray:
    """Each bus's status. Blanks what has no value. `heard` is positive where a phasor reaches."""
    anchored, status = np.zeros(len(island), np.bool_), np.zeros(len(island), np.uint8)
    for bus in range(len(island)):
        anchored[island[bus]] |= heard[bus] > 0
    for bus in range(len(island)):
        # Without a measured voltage in its island, a bus's angle could be anything.
        if not anchored[island[bus]]:
            status[bus], voltage[bus], sigma[bus] = Status.UNOBSERVABLE.value, MISSING, np.nan
        elif not observed[bus]:
            status[bus] = Status.INFERRED.value
    return status
