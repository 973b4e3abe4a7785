"""Sparse Cholesky factorisation in 2×2 blocks, with the inverse on the factor's pattern.

pattern.py describes the layout, and what panels and their tails are.
"""

import numpy as np

from gridtwin.arrays import FloatArray, Indices
from gridtwin.model.algebra.blocks import (
    add_column_sums,
    add_product,
    add_rows_by_left,
    add_rows_by_right,
    add_termwise,
    block,
    entries,
    inverse_roots,
    load,
    load_pair,
    scaled,
    store,
    store_pair,
    transposed,
)
from gridtwin.model.algebra.compiled import compiled, inlined
from gridtwin.model.algebra.pattern import PANEL_COLUMNS, Slots, look_ahead

Sums = tuple[object, object]
"""A sum of products leftᵀ @ right, in two halves that need no transposing until they are folded."""
Columns = tuple[FloatArray, int, FloatArray]
"""A panel's multipliers, the slot of the first of them, and the inverse."""


@compiled
def factorise(start: Indices, panels: Indices, updates: Slots, matrix: FloatArray) -> None:
    """Overwrite the matrix with L, where L Lᵀ is the matrix; diagonal blocks hold L's inverses."""
    zero = block(0.0, 0.0, 0.0, 0.0)
    pair = 0
    for panel in range(len(panels) - 1):
        left, right = panels[panel], panels[panel + 1]
        for column in range(left, right):
            first, end = start[column], start[column + 1]
            inverse = inverse_root(load(matrix, first))
            store(matrix, first, inverse)
            for a in range(first + 1, end):
                store(matrix, a, add_product(zero, load(matrix, a), transposed(inverse)))
            for later in range(column + 1, right):
                b = first + later - column
                across, shift = _across(matrix, b), start[later] - b
                for a in range(b, end):
                    updated = add_product(load(matrix, a + shift), load(matrix, a), across)
                    store(matrix, a + shift, updated)
        size = start[right] - start[right - 1] - 1
        _update_tail(_tails(start, left, right), right - left, size, updates, pair, matrix)
        pair += size * (size + 1) // 2


@inlined
def inverse_root(pivot: object) -> object:
    top, _, corner, low = entries(pivot)
    # Rounding can use up a pivot. The floors keep L finite, and refinement mends the answer.
    top = max(top, 1e-12)
    determinant = max(top * low - corner * corner, top * max(1e-15 * low, 1e-12))
    inverse_top, inverse_both, _, _ = entries(inverse_roots(block(top, determinant, 1.0, 1.0)))
    share = inverse_top * inverse_both
    return block(inverse_top, 0.0, -corner * share, top * share)


@inlined
def _across(matrix: FloatArray, slot: int) -> object:
    return scaled(transposed(load(matrix, slot)), -1.0)


@inlined
def _tails(start: Indices, left: int, right: int) -> tuple[int, int, int, int]:
    """Where the tail begins in each column of a panel. A narrow panel repeats its last."""
    size = start[right] - start[right - 1] - 1
    return (
        start[left + 1] - size,
        start[min(left + 2, right)] - size,
        start[min(left + 3, right)] - size,
        start[right] - size,
    )


@inlined
def _update_tail(
    tails: tuple[int, ...], width: int, size: int, updates: Slots, pair: int, matrix: FloatArray
) -> None:
    """Subtract L[a, k] L[b, k]ᵀ from each block (a, b) of a tail, over the panel's columns k."""
    t0, t1, t2, t3 = tails
    for b in range(size):
        r0, r1 = _across(matrix, t0 + b), _across(matrix, t1 + b)
        r2, r3 = _across(matrix, t2 + b), _across(matrix, t3 + b)
        for a in range(b, size):
            look_ahead(matrix, updates, pair + a - b)
            slot = updates[np.uint64(pair + a - b)]
            total = add_product(load(matrix, slot), load(matrix, t0 + a), r0)
            if width > 1:
                total = add_product(total, load(matrix, t1 + a), r1)
            if width > 2:
                total = add_product(total, load(matrix, t2 + a), r2)
            if width > 3:
                total = add_product(total, load(matrix, t3 + a), r3)
            store(matrix, slot, total)
        pair += size - b


@compiled
def substitute(start: Indices, row: Indices, factor: FloatArray, vector: FloatArray) -> None:
    """Overwrite a right-hand side of shape (buses, 2) with the solution."""
    zero = block(0.0, 0.0, 0.0, 0.0)
    for column in range(len(start) - 1):
        if vector[column, 0] == 0 and vector[column, 1] == 0:
            continue
        pivot = transposed(load(factor, start[column]))
        solved = add_product(zero, load_pair(vector, column), pivot)
        store_pair(vector, column, solved)
        taken = scaled(solved, -1.0)
        for slot in range(start[column] + 1, start[column + 1]):
            below, entry = row[np.uint64(slot)], transposed(load(factor, slot))
            store_pair(vector, below, add_product(load_pair(vector, below), taken, entry))
    for column in range(len(start) - 2, -1, -1):
        terms = zero
        # The parent comes last, since it has only just been stored.
        for slot in range(start[column + 1] - 1, start[column], -1):
            below = transposed(load_pair(vector, row[np.uint64(slot)]))
            terms = add_termwise(terms, load(factor, slot), below)
        terms = scaled(terms, -1.0)
        rest = add_column_sums(load_pair(vector, column), terms, terms)
        store_pair(vector, column, add_product(zero, rest, load(factor, start[column])))


@compiled
def select_inverse(
    start: Indices, panels: Indices, updates: Slots, factor: FloatArray, inverse: FloatArray
) -> None:
    """Fill `inverse` with the inverse matrix Z on the factor's pattern (Takahashi's recurrence).

    With the multipliers M[b, k] = −L[b, k] L[k, k]⁻¹, Z[a, k] = Σ Z[a, b] M[b, k] over all b > k.
    """
    zero = block(0.0, 0.0, 0.0, 0.0)
    multipliers = np.empty((PANEL_COLUMNS * np.diff(start).max(), 4))
    pair = len(updates)
    for panel in range(len(panels) - 2, -1, -1):
        left, right = panels[panel], panels[panel + 1]
        base, size = start[left], start[right] - start[right - 1] - 1
        for column in range(left, right):
            pivot = scaled(load(factor, start[column]), -1.0)
            for a in range(start[column] + 1, start[column + 1]):
                store(multipliers, a - base, add_product(zero, load(factor, a), pivot))
                store(inverse, a, zero)
        pair -= size * (size + 1) // 2
        columns = (multipliers, base, inverse)
        _multiply_tail(_tails(start, left, right), right - left, size, updates, pair, columns)
        for column in range(right - 1, left - 1, -1):
            first, end = start[column], start[column + 1]
            for later in range(column + 1, right):
                b = first + later - column
                own, shift = load(multipliers, b - base), start[later] - b
                sums = (zero, zero)
                for a in range(b + 1, end):
                    sums = _cross(sums, load(inverse, a + shift), own, columns, a)
                _finish(sums, load(inverse, b + shift), own, inverse, b)
            pivot = load(factor, first)
            sums = add_transposed((zero, zero), pivot, pivot)
            for a in range(first + 1, end):
                sums = add_transposed(sums, load(multipliers, a - base), load(inverse, a))
            # Rounding leaves the block a little asymmetric, and that part would grow up the tree.
            top, upper, lower, low = entries(folded(zero, sums))
            store(inverse, first, block(top, (upper + lower) / 2, (upper + lower) / 2, low))


@inlined
def _multiply_tail(
    tails: tuple[int, ...], width: int, size: int, updates: Slots, pair: int, columns: Columns
) -> None:
    """Add the terms of the recurrence whose a and b both lie in the tail."""
    multipliers, base, inverse = columns
    t0, t1, t2, t3 = tails
    zero = block(0.0, 0.0, 0.0, 0.0)
    for b in range(size):
        m0, m1 = load(multipliers, t0 + b - base), load(multipliers, t1 + b - base)
        m2, m3 = load(multipliers, t2 + b - base), load(multipliers, t3 + b - base)
        z0 = z1 = z2 = z3 = (zero, zero)
        for a in range(b + 1, size):
            known = load(inverse, updates[np.uint64(pair + a - b)])
            z0 = _cross(z0, known, m0, columns, t0 + a)
            if width > 1:
                z1 = _cross(z1, known, m1, columns, t1 + a)
            if width > 2:
                z2 = _cross(z2, known, m2, columns, t2 + a)
            if width > 3:
                z3 = _cross(z3, known, m3, columns, t3 + a)
        known = load(inverse, updates[np.uint64(pair)])
        _finish(z0, known, m0, inverse, t0 + b)
        if width > 1:
            _finish(z1, known, m1, inverse, t1 + b)
        if width > 2:
            _finish(z2, known, m2, inverse, t2 + b)
        if width > 3:
            _finish(z3, known, m3, inverse, t3 + b)
        pair += size - b


@inlined
def _cross(sums: Sums, known: object, own: object, columns: Columns, a: int) -> Sums:
    """Z[a, b] serves two rows: it adds to row a in place, and its transpose to row b's sums."""
    multipliers, base, inverse = columns
    store(inverse, a, add_product(load(inverse, a), known, own))
    return add_transposed(sums, known, load(multipliers, a - base))


@inlined
def _finish(sums: Sums, diagonal: object, own: object, inverse: FloatArray, b: int) -> None:
    store(inverse, b, folded(add_product(load(inverse, b), diagonal, own), sums))


@inlined
def add_transposed(sums: Sums, left: object, right: object) -> Sums:
    return add_rows_by_left(sums[0], left, right), add_rows_by_right(sums[1], left, right)


@inlined
def folded(total: object, sums: Sums) -> object:
    return add_column_sums(total, sums[0], sums[1])
