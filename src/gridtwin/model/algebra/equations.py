"""Loops over the factors of a least-squares problem, each as two real equations of variance 1."""

import math
from typing import Any, NamedTuple

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, Indices, IntArray
from gridtwin.model.algebra.blocks import (
    add_product,
    add_termwise,
    block,
    entries,
    inverse_roots,
    load,
    load_pair,
    prefetch,
    scaled,
    store,
    store_pair,
    transposed,
)
from gridtwin.model.algebra.compiled import compiled, inlined
from gridtwin.model.algebra.pattern import Slots, look_ahead

Equations = tuple[Indices, Indices, Indices, FloatArray, FloatArray]
"""(order, start, position, whitened, target). The k-th pair of equations is factor order[k]. Its
right-hand side is target[k], and its entries from start[k] on are blocks of H at those positions.
"""
Whitening = tuple[Equations, ComplexArray, FloatArray]
"""With the coefficient of each entry, and the least variance of each pair of equations."""
Place = tuple[Any, Any, Any]
"""A pair of equations, the first of its `slots`, and the number of its buses. Most have one or two,
and with that number as a constant their loops are unrolled."""
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Factors(NamedTuple):
    target: ComplexArray
    axis: ComplexArray
    """Of length 1."""
    variance_along: FloatArray
    variance_across: FloatArray


@compiled
def whiten(whitening: Whitening, pairs: IntArray, factors: Factors) -> None:
    """Turn factors into pairs of real equations whose errors are independent and of variance 1."""
    (order, start, _, whitened, whitened_target), coefficient, least_variance = whitening
    target, axis, variance_along, variance_across = factors
    zero = block(0.0, 0.0, 0.0, 0.0)
    for pair in pairs:
        k = np.uint32(pair)
        factor, coming = order[k], order[min(int(k) + 24, len(order) - 1)]
        prefetch(target, coming)
        prefetch(axis, coming)
        prefetch(variance_along, coming)
        prefetch(variance_across, coming)
        along = max(variance_along[factor], least_variance[k])
        across = max(variance_across[factor], least_variance[k])
        scale, turn = inverse_roots(block(along, along, across, across)), axis[factor].conjugate()
        turned, (along, _, across, _) = turn * target[factor], entries(scale)
        whitened_target[k, 0] = along * turned.real
        whitened_target[k, 1] = across * turned.imag
        for entry in range(start[k], start[k + 1]):
            turned = turn * coefficient[np.uint64(entry)]
            x, y = turned.real, turned.imag
            store(whitened, entry, add_termwise(zero, scale, block(x, -y, y, x)))


@compiled
def assemble(
    equations: Equations, slots: Slots, trust: FloatArray, gain: FloatArray, pull: FloatArray
) -> None:
    """Add Hᵀ W H to `gain`, and Hᵀ W z to `pull`."""
    order, start, position, whitened, target = equations
    pair = np.uint64(0)
    for k, factor in enumerate(order):
        end, weight, wanted = start[k + 1], trust[factor], load_pair(target, k)
        for b in range(start[k], end):
            right, bus = scaled(load(whitened, b), weight), position[np.uint64(b)]
            store_pair(pull, bus, add_product(load_pair(pull, bus), wanted, right))
            for a in range(b, end):
                look_ahead(gain, slots, pair)
                left = transposed(load(whitened, a))
                store(gain, slots[pair], add_product(load(gain, slots[pair]), left, right))
                pair += np.uint64(1)


@compiled
def descend(
    equations: Equations, trust: FloatArray, solution: FloatArray, gradient: FloatArray
) -> float:
    """Add Hᵀ W (z − H x) to `gradient`, and return the weighted sum of squared residuals."""
    chi_square = 0.0
    for k, factor in enumerate(equations[0]):
        chi_square += _add_pull(equations, solution, k, trust[factor], gradient)
    return chi_square


@compiled
def predict(
    equations: Equations,
    slots: Slots,
    solution: FloatArray,
    inverse: FloatArray,
    moments: FloatArray,
) -> None:
    """Each factor's residual r, and the covariance P = H G⁻¹ Hᵀ of what the solution predicts."""
    order, start = equations[:2]
    pair, solved = np.uint64(0), (solution, inverse)
    for k in range(np.uint64(len(order))):
        size = np.uint64(start[k + _ONE] - start[k])
        if order[k] >= moments.shape[1]:
            pass
        elif size == _ONE:
            _predict_pair(equations, slots, (k, pair, _ONE), solved, moments)
        elif size == _TWO:
            _predict_pair(equations, slots, (k, pair, _TWO), solved, moments)
        else:
            _predict_pair(equations, slots, (k, pair, size), solved, moments)
        pair += size * (size + _ONE) // _TWO


@inlined
def _predict_pair(
    equations: Equations,
    slots: Slots,
    at: Place,
    solved: tuple[FloatArray, FloatArray],
    moments: FloatArray,
) -> None:
    order, start, position, whitened, target = equations
    (k, pair, size), (solution, inverse) = at, solved
    first, factor = np.uint64(start[k]), order[k]
    terms = half = zero = block(0.0, 0.0, 0.0, 0.0)
    for b in range(size):
        right = load(whitened, first + b)
        look_ahead(inverse, slots, pair)
        total = add_product(zero, scaled(right, 0.5), load(inverse, slots[pair]))
        pair += _ONE
        for a in range(b + _ONE, size):
            look_ahead(inverse, slots, pair)
            total = add_product(total, load(whitened, first + a), load(inverse, slots[pair]))
            pair += _ONE
        half = add_product(half, total, transposed(right))
        terms = add_termwise(terms, right, load_pair(solution, position[first + b]))
    # P is `half` plus its transpose.
    top_left, top_right, low_left, low_right = entries(half)
    moments[0, factor], moments[1, factor] = _less(target, k, terms)
    moments[2, factor], moments[3, factor] = top_left + low_right, top_left - low_right
    moments[4, factor] = top_right + low_left


@compiled
def find_residuals(equations: Equations, solution: FloatArray, moments: FloatArray) -> None:
    """As `predict` does, and no more."""
    for k, factor in enumerate(equations[0]):
        if factor < moments.shape[1]:
            moments[0, factor], moments[1, factor] = _residual(equations, solution, k)


@compiled
def residuals_of(equations: Equations, solution: FloatArray, pairs: IntArray) -> FloatArray:
    residuals = np.empty((len(pairs), 2))
    for index, k in enumerate(pairs):
        residuals[index, 0], residuals[index, 1] = _residual(equations, solution, k)
    return residuals


@compiled
def add_pulls(
    equations: Equations,
    solution: FloatArray,
    pairs: IntArray,
    weights: FloatArray,
    gradient: FloatArray,
) -> None:
    """As `descend`, for a few pairs of equations."""
    for index, k in enumerate(pairs):
        _add_pull(equations, solution, k, weights[index], gradient)


@inlined
def _add_pull(
    equations: Equations, solution: FloatArray, k: int, weight: float, gradient: FloatArray
) -> float:
    """The k-th pair's part in `descend`."""
    _, start, position, whitened, _ = equations
    x, y = _residual(equations, solution, k)
    pull = scaled(block(x, y, x, y), weight)
    for entry in range(start[k], start[k + 1]):
        bus, terms = position[np.uint64(entry)], load(whitened, entry)
        store_pair(gradient, bus, add_product(load_pair(gradient, bus), pull, terms))
    return weight * (x * x + y * y)


@inlined
def _residual(equations: Equations, solution: FloatArray, k: int) -> tuple[float, float]:
    _, start, position, whitened, target = equations
    terms = block(0.0, 0.0, 0.0, 0.0)
    for entry in range(start[np.uint64(k)], start[np.uint64(k + 1)]):
        voltage = load_pair(solution, position[np.uint64(entry)])
        terms = add_termwise(terms, load(whitened, entry), voltage)
    return _less(target, k, terms)


@inlined
def _less(target: FloatArray, k: int, terms: object) -> tuple[float, float]:
    """The k-th target less the sum of each row of the terms."""
    a, b, c, d = entries(terms)
    x, y, _, _ = entries(load_pair(target, k))
    return x - (a + b), y - (c + d)


@compiled
def leave_one_out(
    moments: FloatArray, trust: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    count = moments.shape[1]
    chi_square, miss, leverage = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        chi_square[k], miss[k], leverage[k] = against_the_others(moments, k, trust[k])
    return chi_square, miss, leverage


@inlined
def against_the_others(
    moments: FloatArray, factor: int, trust: float
) -> tuple[float, float, float]:
    """A factor's `Fit`. With trust s and A = I − s P, the other factors miss it by A⁻¹ r.

    That miss has the covariance I + A⁻¹ P. Both are diagonal in the eigenvectors of P.
    """
    x, y = moments[0, factor], moments[1, factor]
    mean, tilt, skew = moments[2, factor], moments[3, factor], moments[4, factor]
    radius = math.sqrt(tilt * tilt + skew * skew) + 1e-300
    squared = x * x + y * y
    major = 0.5 * (squared + (tilt * (x * x - y * y) + 2 * skew * x * y) / radius)
    major = min(max(major, 0.0), squared)
    large, small = max(mean + radius, 0.0), max(mean - radius, 0.0)
    free_large = max(1 - trust * large, 1e-9)
    free_small = max(1 - trust * small, 1e-9)
    major, minor = major / free_large, (squared - major) / free_small
    return (
        major / (free_large + large) + minor / (free_small + small),
        major / free_large + minor / free_small,
        large / (free_large + large),
    )
