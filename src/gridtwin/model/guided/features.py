"""What the network sees of each factor: nothing that depends on a grid's size, numbers or angle."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.compiled import compiled
from gridtwin.model.factor_graph import FactorGraph, Problem

FEATURES = 20
MISS = 1
"""The row that holds log(1 + miss) / LOG_SCALE."""
LOG_SCALE = 5.0
_CHANGING_LOGS = 7
_TRUST, _RATIO, _BELIEVED, _PROGRESS, _CASE_FIT, _SIZE, _KIND = 7, 8, 9, 10, 11, 12, 16
_CASE_FIT_SAMPLE = 512


class Features:
    """One row a feature and one column a judged factor. The array is reused from round to round."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._size = graph, len(graph.fleet.network.buses)
        fleet, channels, priors = graph.fleet, len(graph.fleet.channels), graph.priors
        self._values = np.zeros((FEATURES, len(graph.own_bus)), np.float32)
        self._values[_KIND, :channels] = fleet.is_voltage
        self._values[_KIND + 1, :channels] = ~fleet.is_voltage
        self._values[_KIND + 2, channels:] = priors.empty
        self._values[_KIND + 3, channels:] = priors.generating
        loads = channels + np.flatnonzero(~priors.empty & ~priors.generating)
        self._loads = loads[:: len(loads) // _CASE_FIT_SAMPLE + 1]

    def start(self, problem: Problem) -> None:
        """Take what holds for a whole snapshot: how each target compares with the first guess."""
        graph, factors, guess = self._graph, problem.factors, problem.guess
        expected = (graph.profile.flow.magnitude_pu, guess.level * graph.profile.channel_flow_pu)
        measured = (factors.target, factors.variance_along, graph.own_bus, graph.fleet.is_voltage)
        _compare(measured, expected, guess.direction, self._values[_SIZE:_KIND])
        _compress(self._values[_SIZE:_KIND])

    def update(self, fit: Fit, trust: FloatArray, believed: BoolArray, rounds: int) -> Float32Array:
        """The features after a solve, when the network has already spoken `rounds` times."""
        _fill(self._graph.edges, self._size, *fit, trust, believed, self._values)
        _compress(self._values[:_CHANGING_LOGS])
        self._values[_PROGRESS] = rounds / 2 - 1
        # How closely the loads follow the case tells how much a prior's objection is worth.
        checked = _checked(self._loads, fit.chi_square, fit.leverage)
        checked.sort()
        typical = checked[len(checked) // 2] if len(checked) > 2 else 1.0
        self._values[_CASE_FIT] = math.log(min(max(typical, 0.02), 10)) / 2
        return self._values


def rivals(graph: FactorGraph, values: FloatArray) -> FloatArray:
    """For each factor, the largest value among the other factors that share a bus with it."""
    return _rivals(graph.edges, values, len(graph.fleet.network.buses))


def _compress(rows: Float32Array) -> None:
    rows += 1
    np.log(rows, out=rows)
    rows *= 1 / LOG_SCALE


@compiled
def _compare(
    measured: tuple[ComplexArray, FloatArray, IntArray, BoolArray],
    expected: tuple[FloatArray, FloatArray],
    direction: ComplexArray,
    values: Float32Array,
) -> None:
    """Each target's size in σ, its surprise along and across its bus's voltage, and the guess."""
    target, variance, own_bus, is_voltage = measured
    magnitude, flow = expected
    for factor, bus in enumerate(own_bus):
        turned, sigma = target[factor] * direction[bus].conjugate(), math.sqrt(variance[factor])
        values[0, factor] = math.sqrt(turned.real**2 + turned.imag**2) / sigma
        if factor >= len(is_voltage):
            continue
        usual = magnitude[bus] if is_voltage[factor] else flow[factor]
        leeway = 0.02 if is_voltage[factor] else 0.1 * abs(usual) + 5 * sigma
        values[1, factor] = ((turned.real - usual) / leeway) ** 2
        values[2, factor] = (turned.imag / leeway) ** 2
        values[3, factor] = abs(usual) / sigma


@compiled
def _checked(loads: IntArray, chi_square: FloatArray, leverage: FloatArray) -> FloatArray:
    values, count = np.empty(len(loads)), 0
    for factor in loads:
        values[count] = chi_square[factor]
        count += leverage[factor] < 0.5
    return values[:count]


@compiled
def _fill(
    edges: IntArray,
    buses: int,
    chi_square: FloatArray,
    miss: FloatArray,
    leverage: FloatArray,
    trust: FloatArray,
    believed: BoolArray,
    values: Float32Array,
) -> None:
    objection = np.empty(len(trust))
    for factor in range(len(trust)):
        objection[factor] = chi_square[factor] * believed[factor]
        values[_BELIEVED, factor] = believed[factor]
    rival = _rivals(edges, objection, buses)
    for factor in range(len(trust)):
        own, other = min(chi_square[factor], 1e7), min(rival[factor], 1e7)
        values[0, factor] = own
        values[MISS, factor] = min(miss[factor], 1e12)
        values[2, factor] = leverage[factor] / (1 + 1e-6 - leverage[factor])
        values[3, factor] = 1 / (trust[factor] + 1e-6) - 1 / (1 + 1e-6)
        values[4, factor] = other
        # Between two explanations by one error, this difference is twice the log-likelihood ratio.
        values[5, factor] = max(own - other, 0.0)
        values[6, factor] = max(other - own, 0.0)
        values[_TRUST, factor] = trust[factor]
        values[_RATIO, factor] = 2 * (own - other) / (own + other + 10)


@compiled
def _rivals(edges: IntArray, values: FloatArray, size: int) -> FloatArray:
    first, second = np.zeros(size), np.zeros(size)
    for edge in range(len(edges)):
        value, bus = values[np.uint64(edges[edge, 0])], np.uint64(edges[edge, 1])
        second[bus] = max(second[bus], min(first[bus], value))
        first[bus] = max(first[bus], value)
    rival = np.zeros(len(values))
    for edge in range(len(edges)):
        factor, bus = np.uint64(edges[edge, 0]), np.uint64(edges[edge, 1])
        # Arithmetic, because a branch here could not be predicted.
        other = max(second[bus], first[bus] * (first[bus] != values[factor]))
        rival[factor] = max(rival[factor], other)
    return rival
