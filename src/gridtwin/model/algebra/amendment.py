"""Changing the trust in one factor, without factorising or inverting again.

The gain matrix changes by δ HᵀH, of rank two. Its Cholesky factor then changes only in the columns
on the path from H's first bus to the root of the elimination tree (Gill, Golub, Murray and
Saunders, 1974), and on a large grid hardly at all in the long ones near the root. With u = G⁻¹ Hᵀ
of the new matrix, every covariance changes by −u K uᵀ, where K = δ (I + δ P). That is followed
outwards from the factor only as far as it matters, and u is found only at the buses that this
reaches.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import FloatArray, Indices, IntArray, as_indices
from gridtwin.model.algebra.blocks import (
    add_product,
    block,
    entries,
    load,
    scaled,
    store,
    transposed,
)
from gridtwin.model.algebra.cholesky import add_transposed, folded, inverse_root
from gridtwin.model.algebra.compiled import aligned_zeros, compiled, inlined
from gridtwin.model.algebra.equations import Equations, against_the_others

LEAST_FREE = 1e-6
"""Of a factor's variance in its residual. With less, taking it out would cost too many digits."""
LEFT_ON_PATH = 0.1
"""Of `negligible`. A path is left where the rest would change the matrix by under this share."""

Tests = tuple[FloatArray, FloatArray, tuple[FloatArray, FloatArray, FloatArray]]
"""The trusts, the moments and the `Fit`."""


class Workspace(NamedTuple):
    """Buses are by position and factors by their pair of equations, as in `Equations`."""

    holding_start: Indices
    holding: Indices
    """Bus b is held by the factors holding[holding_start[b] : holding_start[b + 1]]."""
    response: FloatArray
    """u, at the buses that are `solved`."""
    solved: IntArray
    queued: IntArray
    updated: IntArray
    """These three hold the number of the change that last did so."""
    queue: IntArray
    stack: IntArray


def workspace(start: Indices, position: Indices, size: int) -> Workspace:
    order = np.argsort(position, kind="stable")
    holding = as_indices(np.repeat(np.arange(len(start) - 1), np.diff(start))[order])
    solved, queued, queue, stack = np.zeros((4, size), np.int64)
    first = as_indices(np.searchsorted(position[order], np.arange(size + 1)))
    updated = np.zeros(len(start) - 1, np.int64)
    return Workspace(
        first, holding, aligned_zeros((size, 4)), solved, queued, updated, queue, stack
    )


@compiled
def amend(
    equations: Equations,
    cholesky: tuple[Indices, Indices, FloatArray, FloatArray],
    work: Workspace,
    state: Tests,
    changes: tuple[IntArray, FloatArray, FloatArray],
    limits: tuple[float, float],
    made: int,
) -> bool:
    """Make the changes in turn, but none whose factor has crossed the threshold meanwhile.

    `cholesky` is the pattern's start and row, the factor and the inverse; `changes` the pairs of
    equations, their new trusts and their chi-squares. `made` counts the changes of earlier calls.
    Returns False if some change has set only the trust, so that the matrix must be made anew.
    """
    trust, moments, _ = state
    pairs, wanted, before = changes
    threshold, negligible = limits
    exact = True
    for change, k in enumerate(pairs):
        factor = equations[0][k]
        chi_square, _, leverage = against_the_others(moments, factor, trust[factor])
        crossed = (chi_square > threshold) != (before[change] > threshold)
        if crossed or wanted[change] == trust[factor]:
            continue
        step, trust[factor] = wanted[change] - trust[factor], wanted[change]
        exact &= step > 0 or 1 - leverage > LEAST_FREE
        if exact:
            mark, mean = made + change + 1, moments[2, factor]
            largest = mean + math.hypot(moments[3, factor], moments[4, factor])
            room = abs(1 / step + (largest if step < 0 else 0))
            slack = LEFT_ON_PATH * negligible * room / (1 + abs(step) * math.sqrt(chi_square))
            a, b, _, d = _update_path(equations, cholesky, work, (k, step, mark), (2 * mean, slack))
            # What earlier changes left out of this P would weigh far more in the new one.
            moments[2, factor], moments[3, factor], moments[4, factor] = (a + d) / 2, (a - d) / 2, b
            gain = step * (1 + step * a), step * step * b, step * step * b, step * (1 + step * d)
            _follow(equations, cholesky, work, state, (k, step, mark, negligible), gain)
    return exact


@compiled
def _update_path(
    equations: Equations,
    cholesky: tuple[Indices, Indices, FloatArray, FloatArray],
    work: Workspace,
    change: tuple[int, float, int],
    expected: tuple[float, float],
) -> tuple[float, float, float, float]:
    """Update L, and find u on the path. Returns P = H G⁻¹ Hᵀ as it was.

    With y = L⁻¹ Hᵀ, I + δ y yᵀ has a factor with blocks D on its diagonal and y Bᵀ below.
    It stops once yᵀy has the expected trace of P, within that slack, and has stopped growing.
    """
    (k, step, mark), (trace, slack) = change, expected
    _, first, position, whitened, _ = equations
    start, row, factor, _ = cholesky
    response, path = work.response, work.stack
    zero, identity = block(0.0, 0.0, 0.0, 0.0), block(1.0, 0.0, 0.0, 1.0)
    length, column = 0, position[first[k]]
    while column >= 0:
        path[length], work.solved[column] = column, mark
        store(response, column, zero)
        length, column = length + 1, _parent(start, row, column)
    for entry in range(first[k], first[k + 1]):
        store(response, position[entry], transposed(load(whitened, entry)))

    weight, left, covariance = scaled(identity, step), identity, zero
    done, lately = 0, np.inf
    while done < length and not (abs(trace - _trace(covariance)) < slack and lately < slack):
        column, done = path[done], done + 1
        pivot = load(factor, start[column])
        y = add_product(zero, pivot, load(response, column))
        weighted = add_product(zero, y, weight)
        inverse = inverse_root(add_product(identity, weighted, transposed(y)))
        top, _, corner, low = entries(inverse)
        root = block(1 / top, 0.0, -corner / (top * low), 1 / low)
        below = add_product(zero, inverse, weighted)
        across, taken = transposed(below), scaled(y, -1.0)
        for slot in range(start[column] + 1, start[column + 1]):
            bus, entry = row[np.uint64(slot)], load(factor, slot)
            rest = add_product(load(response, bus), entry, taken)
            store(response, bus, rest)
            store(factor, slot, add_product(add_product(zero, entry, root), rest, across))
        new_y = add_product(zero, add_product(zero, inverse, y), left)
        store(factor, start[column], add_product(zero, inverse, pivot))
        store(response, column, new_y)
        weight = add_product(weight, scaled(across, -1.0), below)
        left = add_product(left, scaled(across, -1.0), new_y)
        added = add_product(zero, transposed(y), y)
        covariance = add_product(covariance, added, identity)
        lately = _trace(added) + (0.8 * lately if done > 1 else 0.0)
    for index in range(done, length):
        store(response, path[index], zero)
    for index in range(done - 1, -1, -1):
        _substitute(cholesky, response, path[index], load(response, path[index]))
    return entries(covariance)  # type: ignore[no-any-return]


@compiled
def _follow(
    equations: Equations,
    cholesky: tuple[Indices, Indices, FloatArray, FloatArray],
    work: Workspace,
    state: Tests,
    change: tuple[int, float, int, float],
    gain: tuple[float, float, float, float],
) -> None:
    """Correct moments and variances from bus to bus, until the corrections are negligible."""
    order, first, position, whitened, _ = equations
    start, row, _, inverse = cholesky
    trust, moments, (chi_square, miss, leverage) = state
    source, step, mark, negligible = change
    holding_start, holding, response, solved, queued, updated, queue, stack = work
    zero, weight = block(0.0, 0.0, 0.0, 0.0), block(-gain[0], -gain[1], -gain[2], -gain[3])
    pull_x, pull_y = step * moments[0, order[source]], step * moments[1, order[source]]
    queue[0] = position[first[source]]
    queued[queue[0]], head, tail = mark, 0, 1
    while head < tail:
        bus, head = queue[head], head + 1
        u, old = load(response, bus), load(inverse, start[bus])
        new = add_product(old, add_product(zero, u, weight), transposed(u))
        store(inverse, start[bus], new)
        shaken = abs(_trace(new) - _trace(old)) > negligible * _trace(old)
        for place in range(holding_start[bus], holding_start[bus + 1]):
            k = holding[place]
            factor = order[k]
            if updated[k] == mark or factor >= moments.shape[1]:
                continue
            updated[k], moved = mark, zero
            for entry in range(first[k], first[k + 1]):
                depth, column = 0, position[entry]
                while column >= 0 and solved[column] != mark:
                    stack[depth], solved[column] = column, mark
                    depth, column = depth + 1, _parent(start, row, column)
                for index in range(depth - 1, -1, -1):
                    _substitute(cholesky, response, stack[index], zero)
                moved = add_product(moved, load(whitened, entry), load(response, position[entry]))
            a, b, c, d = entries(moved)
            x, y = a * pull_x + b * pull_y, c * pull_x + d * pull_y
            a, b, _, d = entries(
                add_product(zero, add_product(zero, moved, weight), transposed(moved))
            )
            # The variance of the residual, in its least redundant direction or less.
            free = 1 - trust[factor] * (
                moments[2, factor] + abs(moments[3, factor]) + abs(moments[4, factor])
            )
            moments[0, factor] -= x
            moments[1, factor] -= y
            moments[2, factor] += (a + d) / 2
            moments[3, factor] += (a - d) / 2
            moments[4, factor] += b
            tested = against_the_others(moments, factor, trust[factor])
            chi_square[factor], miss[factor], leverage[factor] = tested
            change_there = abs(a + d) + negligible * (x * x + y * y)
            if shaken or k == source or change_there > negligible * max(free, negligible):
                for entry in range(first[k], first[k + 1]):
                    other = position[entry]
                    if queued[other] != mark:
                        queue[tail], queued[other] = other, mark
                        tail += 1


@inlined
def _parent(start: Indices, row: Indices, column: int) -> int:
    return row[start[column] + 1] if start[column + 1] - start[column] > 1 else -1


@inlined
def _trace(matrix: object) -> float:
    top, _, _, low = entries(matrix)
    return top + low  # type: ignore[no-any-return]


@inlined
def _substitute(
    cholesky: tuple[Indices, Indices, FloatArray, FloatArray],
    response: FloatArray,
    column: int,
    y: object,
) -> None:
    """One column of u = L⁻ᵀ y, once its ancestors are known."""
    start, row, factor, _ = cholesky
    zero = block(0.0, 0.0, 0.0, 0.0)
    sums = (zero, zero)
    for slot in range(start[column] + 1, start[column + 1]):
        sums = add_transposed(sums, load(factor, slot), load(response, row[np.uint64(slot)]))
    rest = add_product(y, block(-1.0, 0.0, 0.0, -1.0), folded(zero, sums))
    store(response, column, add_product(zero, transposed(load(factor, start[column])), rest))
