"""From a factor graph's last solution to a state: each bus's status and σ, and what to report."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.outages import reading_open
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING

CRITICAL_LEVERAGE = 0.95
"""Above this an error of 20 σ can pass the threshold unseen."""
_ALL = slice(None)


def at_stake(fit: Fit, factors: IntArray | slice = _ALL) -> FloatArray:
    """How far the other verdict on each factor would move it: squared, in its own variance."""
    stake: FloatArray = fit.leverage[factors] ** 2 * fit.miss[factors]
    return stake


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
    readings = problem.readings
    believed = believed[: len(readings.used)]
    voltage, sigma = graph.system.voltage_pu, sigma_scale * graph.system.sigma_pu
    if risk is not None:
        witnesses, variance = problem.guess.testimony.witnesses, problem.measured.variance_along
        _widen(sigma, witnesses, risk, variance, graph.fleet.coefficients)
    if spread := graph.fleet.spread:
        sigma = np.sqrt(sigma**2 + spread.bus_pu2)
    observed = graph.observability.observed(believed, problem.open_branches)
    status = _grade(observed, problem.guess.testimony.variance, graph.island, voltage, sigma)
    suspects, distrusted = reading_open(graph.fleet, readings, believed, readings.used)
    if len(problem.inferred_open):
        suspects = np.union1d(suspects, problem.inferred_open)
    critical = (believed & (fit.leverage[: len(believed)] > CRITICAL_LEVERAGE)).nonzero()[0]
    return State(voltage, status, sigma, distrusted, critical, suspects)


@compiled
def _widen(
    sigma: FloatArray,
    witnesses: IntArray,
    risk: FloatArray,
    variance: FloatArray,
    coefficients: ComplexArray,
) -> None:
    for bus in range(len(sigma)):
        voltage, current = witnesses[bus, 0], witnesses[bus, 1]
        if voltage >= 0 and (risk[voltage] or risk[current]):
            extra = risk[voltage] * variance[voltage]
            if current != voltage:
                admittance = coefficients[current, 1]
                extra += (
                    risk[current] * variance[current] / (admittance * admittance.conjugate()).real
                )
            sigma[bus] = math.sqrt(sigma[bus] ** 2 + extra)


@compiled
def _grade(
    observed: BoolArray,
    heard: FloatArray,
    island: IntArray,
    voltage: ComplexArray,
    sigma: FloatArray,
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
