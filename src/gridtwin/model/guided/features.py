"""What the network sees of each factor: nothing that depends on a grid's size, numbers or angle."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import ranked
from gridtwin.model.graph.factor_graph import FactorGraph, Problem
from gridtwin.model.graph.priors import PriorKind
from gridtwin.model.guided.patches import Patch, whole

FEATURES = 30
MISS = 1
"""The row that holds log(1 + miss) / LOG_SCALE."""
LOG_SCALE = 5.0
_CHANGING_LOGS = 7
_TRUST, _RATIO, _BELIEVED, _PROGRESS, _CASE_FIT, _SIZE, _KIND = 7, 8, 9, 10, 11, 12, 16
_ACCUSED, _CONTRADICTED, _VOUCHED, _UNREST, _SCATTER, _DISCORD = range(21, 27)
_DISPATCH_FIT, _SAG, _OVERSTEP = range(27, 30)
_CASE_FIT_SAMPLE = 512


class Features:
    """One row a feature and one column a judged factor. The array is reused from round to round."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._whole = graph, whole(graph)
        fleet, channels, priors = graph.fleet, len(graph.fleet.channels), graph.priors
        self._kinds = np.zeros((len(graph.own_bus), _ACCUSED - _KIND), np.bool_)
        self._kinds[:channels, :2] = fleet.is_voltage[:, None] == [True, False]
        kinds = [PriorKind.EMPTY, PriorKind.GENERATION, PriorKind.SETPOINT]
        self._kinds[channels:, 2:] = priors.kind[:, None] == kinds
        self._all = np.zeros((FEATURES, len(graph.own_bus)), np.float32)
        self._patch, self._values = self._whole, self._all
        loads, generators = (
            channels + np.flatnonzero(priors.kind == kind)
            for kind in (PriorKind.LOAD, PriorKind.GENERATION)
        )
        self._samples = _sample(loads), _sample(generators)

    def start(self, problem: Problem, patch: Patch | None = None) -> None:
        """Take what holds for a whole snapshot: the phasors' testimony, and the first guess.

        With a patch, the columns are its factors until the next start.
        """
        self._patch = patch or self._whole
        rows = self._patch.factors
        values = self._values = np.empty((FEATURES, len(rows)), np.float32) if patch else self._all
        graph, factors, guess = self._graph, problem.factors, problem.guess
        testimony, profile = guess.testimony, graph.profile
        _describe(
            (rows, graph.own_bus, self._kinds),
            (factors.target, factors.variance_along),
            (profile.flow.magnitude_pu, profile.channel_flow_pu, guess.direction),
            (guess.level, guess.scatter, guess.voltage_level, guess.voltage_scatter),
            (testimony.accused, testimony.contradicted, testimony.shorted, testimony.bound),
            values,
        )
        values[_DISCORD] = math.sqrt(testimony.discord)
        _take_logs(values[_SIZE:_KIND], values[_VOUCHED])

    def update(
        self, problem: Problem, fit: Fit, trust: FloatArray, believed: BoolArray, rounds: int
    ) -> Float32Array:
        """The features after a solve, when the network has already spoken `rounds` times."""
        patch, values, bound = self._patch, self._values, problem.guess.testimony.bound
        _fill((patch.factors, patch.edges, patch.buses), *fit, trust, believed, values)
        _surround(patch.factors, self._graph.own_bus, problem.sag, fit.miss, bound, values)
        values[_PROGRESS] = rounds / 2 - 1
        # How closely the grid follows the case tells how much a prior's objection is worth.
        for row, sample in zip((_CASE_FIT, _DISPATCH_FIT), self._samples, strict=True):
            values[row] = _typical_fit(sample, fit.chi_square, fit.leverage)
        _take_logs(values[:_CHANGING_LOGS], values[_SAG:])
        return values


def rivals(graph: FactorGraph, values: FloatArray) -> FloatArray:
    """For each factor, the largest value among the other factors that share a bus with it."""
    return _rivals(graph.edges, values, len(graph.fleet.network.buses))


def _sample(factors: IntArray) -> IntArray:
    return factors[:: len(factors) // _CASE_FIT_SAMPLE + 1].copy()


def _take_logs(*parts: Float32Array) -> None:
    """The kernels leave 1 + x in these rows, because numpy takes many logarithms at a time."""
    for rows in parts:
        np.log(rows, out=rows)
        rows *= 1 / LOG_SCALE


@compiled
def _describe(
    factors: tuple[IntArray, IntArray, BoolArray],
    measured: tuple[ComplexArray, FloatArray],
    case: tuple[FloatArray, FloatArray, ComplexArray],
    levels: tuple[float, float, float, float],
    testimony: tuple[BoolArray, BoolArray, BoolArray, FloatArray],
    values: Float32Array,
) -> None:
    """From _SIZE on: each target's size in σ, its surprise along and across its bus's voltage,
    and the size of the guess."""
    rows, own_bus, kinds = factors
    target, variance = measured
    magnitude, flow, direction = case
    level, scatter, voltage_level, voltage_scatter = levels
    accused, contradicted, shorted, bound = testimony
    unrest = math.log1p(min(voltage_scatter / 0.005 + abs(voltage_level - 1) / 0.03, 100)) / 3
    scatter = math.log1p(min(scatter, 1) / 0.05) / 3
    for k, factor in enumerate(rows):
        bus, is_voltage = own_bus[factor], kinds[factor, 0]
        turned, sigma = target[factor] * direction[bus].conjugate(), math.sqrt(variance[factor])
        for kind in range(kinds.shape[1]):
            values[_KIND + kind, k] = kinds[factor, kind]
        values[_UNREST, k], values[_SCATTER, k] = unrest, scatter
        values[_SIZE, k] = 1 + math.sqrt(turned.real**2 + turned.imag**2) / sigma
        if factor >= len(bound):
            values[_SIZE + 1, k] = values[_SIZE + 2, k] = values[_SIZE + 3, k] = 1
            values[_ACCUSED, k], values[_CONTRADICTED, k], values[_VOUCHED, k] = 0, shorted[bus], 1
            continue
        usual = voltage_level * (magnitude[bus] if is_voltage else level * flow[factor])
        leeway = 0.02 if is_voltage else 0.1 * abs(usual) + 5 * sigma
        values[_SIZE + 1, k] = 1 + ((turned.real - usual) / leeway) ** 2
        values[_SIZE + 2, k] = 1 + (turned.imag / leeway) ** 2
        values[_SIZE + 3, k] = 1 + abs(usual) / sigma
        values[_ACCUSED, k], values[_CONTRADICTED, k] = accused[factor], contradicted[factor]
        values[_VOUCHED, k] = 1 + 1e5 / bound[factor]


@compiled
def _surround(
    rows: IntArray,
    own_bus: IntArray,
    sag: FloatArray,
    miss: FloatArray,
    bound: FloatArray,
    values: Float32Array,
) -> None:
    """The sag at each factor, and by how much a phasor's miss exceeds what other phasors allow."""
    for k, factor in enumerate(rows):
        values[_SAG, k] = 1 + min(200 * sag[own_bus[factor]], 1e3)
        overstep = miss[factor] / bound[factor] if factor < len(bound) else 0.0
        values[_OVERSTEP, k] = 1 + min(overstep, 1e6)


@compiled
def _typical_fit(factors: IntArray, chi_square: FloatArray, leverage: FloatArray) -> float:
    """By the median chi-square of those that others check."""
    values, count = np.empty(len(factors)), 0
    for factor in factors:
        values[count] = chi_square[factor]
        count += leverage[factor] < 0.5
    typical = ranked(values[:count], count // 2) if count > 2 else 1.0
    return math.log(min(max(typical, 0.02), 10)) / 2


@compiled
def _fill(
    patch: tuple[IntArray, IntArray, int],
    chi_square: FloatArray,
    miss: FloatArray,
    leverage: FloatArray,
    trust: FloatArray,
    believed: BoolArray,
    values: Float32Array,
) -> None:
    rows, edges, buses = patch
    objection = np.empty(len(rows))
    for k, factor in enumerate(rows):
        objection[k] = chi_square[factor] * believed[factor]
        values[_BELIEVED, k] = believed[factor]
    rival = _rivals(edges, objection, buses)
    for k, factor in enumerate(rows):
        own, other = min(chi_square[factor], 1e7), min(rival[k], 1e7)
        values[0, k] = 1 + own
        values[MISS, k] = 1 + min(miss[factor], 1e12)
        values[2, k] = 1 + leverage[factor] / (1 + 1e-6 - leverage[factor])
        values[3, k] = 1 + 1 / (trust[factor] + 1e-6) - 1 / (1 + 1e-6)
        values[4, k] = 1 + other
        # Between two explanations by one error, this difference is twice the log-likelihood ratio.
        values[5, k] = 1 + max(own - other, 0.0)
        values[6, k] = 1 + max(other - own, 0.0)
        values[_TRUST, k] = trust[factor]
        values[_RATIO, k] = 2 * (own - other) / (own + other + 10)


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
