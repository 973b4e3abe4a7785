"""What the network sees of each factor: nothing that depends on a grid's size, numbers or angle."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.priors import PriorKind
from gridtwin.model.guided.patches import Patch, whole

FEATURES = 30
MISS = 1
"""The row that holds log(1 + miss) / LOG_SCALE."""
LOG_SCALE = 5.0
_CHANGING_LOGS = 7
_TRUST, _RATIO, _BELIEVED, _PROGRESS, _CASE_FIT, _SIZE, _KIND = 7, 8, 9, 10, 11, 12, 16
_SETPOINT, _ACCUSED, _CONTRADICTED, _VOUCHED, _UNREST, _SCATTER, _DISCORD = range(20, 27)
_DISPATCH_FIT, _SAG, _OVERSTEP = range(27, 30)
_CASE_FIT_SAMPLE = 512


class Features:
    """One row a feature and one column a judged factor. The array is reused from round to round."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._whole = graph, whole(graph)
        fleet, channels, priors = graph.fleet, len(graph.fleet.channels), graph.priors
        self._all = np.zeros((FEATURES, len(graph.own_bus)), np.float32)
        self._all[_KIND, :channels] = fleet.is_voltage
        self._all[_KIND + 1, :channels] = ~fleet.is_voltage
        self._all[_KIND + 2, channels:] = priors.kind == PriorKind.EMPTY
        self._all[_KIND + 3, channels:] = priors.kind == PriorKind.GENERATION
        self._all[_SETPOINT, channels:] = priors.kind == PriorKind.SETPOINT
        self._patch, self._values = self._whole, self._all
        self._samples = {}
        for row, kind in ((_CASE_FIT, PriorKind.LOAD), (_DISPATCH_FIT, PriorKind.GENERATION)):
            factors = channels + np.flatnonzero(priors.kind == kind)
            self._samples[row] = factors[:: len(factors) // _CASE_FIT_SAMPLE + 1]

    def start(self, problem: Problem, patch: Patch | None = None) -> None:
        """Take what holds for a whole snapshot: the phasors' testimony, and the first guess.

        With a patch, the columns are its factors until the next start.
        """
        self._patch, self._values = patch or self._whole, self._all
        rows, channels = self._patch.factors, self._patch.channels
        if patch:
            self._values = np.zeros((FEATURES, len(patch.own_bus)), np.float32)
            self._values[_KIND : _SETPOINT + 1] = self._all[_KIND : _SETPOINT + 1, rows]
        graph, factors, guess, values = self._graph, problem.factors, problem.guess, self._values
        own_bus, is_voltage = graph.own_bus[rows], graph.fleet.is_voltage[channels]
        flow_pu = guess.level * guess.voltage_level * graph.profile.channel_flow_pu[channels]
        expected = (guess.voltage_level * graph.profile.flow.magnitude_pu, flow_pu)
        measured = (factors.target[rows], factors.variance_along[rows], own_bus, is_voltage)
        _compare(measured, expected, guess.direction, values[_SIZE:_KIND])
        _compress(values[_SIZE:_KIND])
        testimony, phasors = guess.testimony, values[:, : len(is_voltage)]
        phasors[_ACCUSED] = testimony.accused[channels]
        phasors[_CONTRADICTED] = testimony.contradicted[channels]
        values[_CONTRADICTED, len(is_voltage) :] = testimony.shorted[own_bus[len(is_voltage) :]]
        phasors[_VOUCHED] = 1e5 / testimony.bound[channels]
        _compress(phasors[_VOUCHED])
        unrest = guess.voltage_scatter / 0.005 + abs(guess.voltage_level - 1) / 0.03
        values[_UNREST] = math.log1p(min(unrest, 100)) / 3
        values[_SCATTER] = math.log1p(min(guess.scatter, 1) / 0.05) / 3
        values[_DISCORD] = math.sqrt(testimony.discord)

    def update(
        self, problem: Problem, fit: Fit, trust: FloatArray, believed: BoolArray, rounds: int
    ) -> Float32Array:
        """The features after a solve, when the network has already spoken `rounds` times."""
        patch, rows = self._patch, self._patch.factors
        chi_square, miss, leverage = (statistic[rows] for statistic in fit)
        verdicts = trust[rows], believed[rows]
        _fill(patch.edges, patch.buses, chi_square, miss, leverage, *verdicts, self._values)
        _compress(self._values[:_CHANGING_LOGS])
        self._values[_PROGRESS] = rounds / 2 - 1
        bound = problem.guess.testimony.bound[patch.channels]
        _surround(self._graph.own_bus[rows], problem.sag, miss, bound, self._values[_SAG:])
        _compress(self._values[_SAG:])
        # How closely the grid follows the case tells how much a prior's objection is worth.
        for row, factors in self._samples.items():
            checked = _checked(factors, fit.chi_square, fit.leverage)
            checked.sort()
            typical = checked[len(checked) // 2] if len(checked) > 2 else 1.0
            self._values[row] = math.log(min(max(typical, 0.02), 10)) / 2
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
def _surround(
    own_bus: IntArray, sag: FloatArray, miss: FloatArray, bound: FloatArray, values: Float32Array
) -> None:
    """The sag at each factor, and by how much a phasor's miss exceeds what other phasors allow."""
    for factor, bus in enumerate(own_bus):
        values[0, factor] = min(200 * sag[bus], 1e3)
        values[1, factor] = min(miss[factor] / bound[factor], 1e6) if factor < len(bound) else 0


@compiled
def _checked(factors: IntArray, chi_square: FloatArray, leverage: FloatArray) -> FloatArray:
    values, count = np.empty(len(factors)), 0
    for factor in factors:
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
