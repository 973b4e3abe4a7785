"""What the network sees of each factor: nothing that depends on a grid's size, numbers or angle."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.algebra.ranks import ranked
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.priors import PriorKind
from gridtwin.model.graph.problems import Problem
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
_ROOT_HALF_BITS, _LOG_2 = 0x3F3504F3, math.log(2)

Sight = tuple[IntArray, BoolArray, tuple[FloatArray, FloatArray], tuple[IntArray, IntArray]]
"""Each factor's bus and kind, the case's magnitudes and flows, and some loads and generators."""


class Features:
    """One row a feature and one column a judged factor. The array is reused from round to round."""

    def __init__(self, graph: FactorGraph) -> None:
        self._whole = whole(graph)
        fleet, channels, priors = graph.fleet, len(graph.fleet.channels), graph.priors
        is_kind = np.zeros((len(graph.own_bus), _ACCUSED - _KIND), np.bool_)
        is_kind[:channels, :2] = fleet.is_voltage[:, None] == [True, False]
        kinds = [PriorKind.EMPTY, PriorKind.GENERATION, PriorKind.SETPOINT]
        is_kind[channels:, 2:] = priors.kind[:, None] == kinds
        self._all = np.zeros((FEATURES, len(graph.own_bus)), np.float32)
        self._patch, self._values = self._whole, self._all
        loads, generators = (
            channels + np.flatnonzero(priors.kind == kind)
            for kind in (PriorKind.LOAD, PriorKind.GENERATION)
        )
        case = graph.profile.flow.magnitude_pu, graph.profile.channel_flow_pu
        self._sight = graph.own_bus, is_kind, case, (_sample(loads), _sample(generators))
        self.arrays = self._sight, self._whole, self._all

    def start(self, problem: Problem, patch: Patch | None = None) -> None:
        """Take what holds for a whole snapshot: the phasors' testimony, and the first guess.

        With a patch, the columns are its factors until the next start.
        """
        self._patch = patch or self._whole
        size = len(self._patch.factors)
        self._values = np.empty((FEATURES, size), np.float32) if patch else self._all
        start_features(self._sight, self._patch, problem, self._values)

    def update(
        self, problem: Problem, fit: Fit, trust: FloatArray, believed: BoolArray, rounds: int
    ) -> Float32Array:
        """The features after a solve, when the network has already spoken `rounds` times."""
        beliefs = trust, believed
        update_features(self._sight, self._patch, problem, fit, beliefs, rounds, self._values)
        return self._values


@glue
def start_features(sight: Sight, patch: Patch, problem: Problem, values: Float32Array) -> None:
    guess, testimony = problem.guess, problem.guess.testimony
    _describe(
        (patch.factors, sight[0], sight[1]),
        (problem.factors.target, problem.factors.variance_along),
        (*sight[2], guess.direction),
        (*guess[:4], testimony.discord),
        (testimony.accused, testimony.contradicted, testimony.shorted, testimony.bound),
        values,
    )


@glue
def update_features(
    sight: Sight,
    patch: Patch,
    problem: Problem,
    fit: Fit,
    beliefs: tuple[FloatArray, BoolArray],
    rounds: int,
    values: Float32Array,
) -> None:
    _update(
        (patch.factors, patch.edges, patch.buses),
        (fit.chi_square, fit.miss, fit.leverage, *beliefs),
        (sight[0], problem.sag, problem.guess.testimony.bound),
        sight[3],
        rounds,
        values,
    )


def rivals(graph: FactorGraph, values: FloatArray) -> FloatArray:
    """For each factor, the largest value among the other factors that share a bus with it."""
    return _rivals(graph.edges, values, len(graph.fleet.network.buses))


def _sample(factors: IntArray) -> IntArray:
    return factors[:: len(factors) // _CASE_FIT_SAMPLE + 1].copy()


@compiled
def _take_logs(values: Float32Array, first: int, end: int) -> None:
    """Of these rows, over LOG_SCALE. The library's logarithm cannot take eight at a time.

    With x = 2ᵉ m and s = (m − 1) / (m + 1), log x = e log 2 + 2 (s + s³/3 + s⁵/5 + …).
    """
    flat, single = values[first:end].ravel(), np.float32
    for k in range(len(flat)):
        bits = single(flat[k]).view(np.int32)
        exponent = np.int32(bits - _ROOT_HALF_BITS) >> 23
        m = np.int32(bits - (exponent << 23)).view(np.float32)
        s = (m - single(1)) / (m + single(1))
        z = s * s
        series = single(2) + z * (single(2 / 3) + z * (single(2 / 5) + z * single(2 / 7)))
        flat[k] = (single(np.int32(exponent)) * single(_LOG_2) + s * series) * single(1 / LOG_SCALE)


@compiled
def _describe(
    factors: tuple[IntArray, IntArray, BoolArray],
    measured: tuple[ComplexArray, FloatArray],
    case: tuple[FloatArray, FloatArray, ComplexArray],
    levels: tuple[float, float, float, float, float],
    testimony: tuple[BoolArray, BoolArray, BoolArray, FloatArray],
    values: Float32Array,
) -> None:
    """From _SIZE on: each target's size in σ, its surprise along and across its bus's voltage,
    and the size of the guess."""
    rows, own_bus, kinds = factors
    target, variance = measured
    magnitude, flow, direction = case
    level, scatter, voltage_level, voltage_scatter, discord = levels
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
    values[_DISCORD] = math.sqrt(discord)
    _take_logs(values, _SIZE, _KIND)
    _take_logs(values, _VOUCHED, _VOUCHED + 1)


@compiled
def _update(
    patch: tuple[IntArray, IntArray, int],
    solved: tuple[FloatArray, FloatArray, FloatArray, FloatArray, BoolArray],
    around: tuple[IntArray, FloatArray, FloatArray],
    samples: tuple[IntArray, IntArray],
    rounds: int,
    values: Float32Array,
) -> None:
    chi_square, miss, leverage, trust, believed = solved
    _fill(patch, chi_square, miss, leverage, trust, believed, values)
    _surround(patch[0], around[0], around[1], miss, around[2], values)
    values[_PROGRESS] = rounds / 2 - 1
    # How closely the grid follows the case tells how much a prior's objection is worth.
    values[_CASE_FIT] = _typical_fit(samples[0], chi_square, leverage)
    values[_DISPATCH_FIT] = _typical_fit(samples[1], chi_square, leverage)
    _take_logs(values, 0, _CHANGING_LOGS)
    _take_logs(values, _SAG, FEATURES)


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
