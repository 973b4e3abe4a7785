"""Sparse Cholesky factorisation in 2×2 blocks, with the inverse on the factor's pattern.

The ordering and the pattern are found once; only numbers change afterwards. Buses are indexed by
their *position* in the elimination order. A matrix is its lower triangle, column by column, each
column starting with its diagonal block. The entries below a diagonal form a clique, and so do the
buses of a measurement: `clique_slots` lists where each pair of a clique is stored, so that no
kernel searches.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.model.algebra.blocks import (
    add_product,
    add_rows_by_left,
    add_rows_by_right,
    block,
    entries,
    load,
    scaled,
    store,
    transposed,
)
from gridtwin.model.compiled import compiled

Slots = NDArray[np.uint32]


class Pattern:
    """Where the factor of HᵀH has entries, given the (row, bus) pairs at which H has."""

    def __init__(self, rows: IntArray, buses: IntArray, size: int) -> None:
        incidence = sparse.csc_array((np.ones(len(rows)), (rows, buses)), (rows.max() + 1, size))
        coupling = incidence.T @ incidence
        # SuperLU gives only its ordering, on a matrix of this pattern that needs no pivoting.
        dominant = coupling + sparse.diags_array(coupling.sum(axis=0) + 1)
        factors = splu(dominant.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self.position: IntArray = factors.perm_c.astype(np.int64)
        order = np.argsort(self.position)
        columns = _filled_columns(sparse.csc_array(dominant[order][:, order]))
        self.start: IntArray = np.cumsum([0, *map(len, columns)])
        self.row: IntArray = np.concatenate(columns)
        self.updates = self.clique_slots(self.start, self.row, skip=1)

    def clique_slots(self, start: IntArray, members: IntArray, skip: int = 0) -> Slots:
        """For each clique, member b and member a ≥ b in turn, the slot of the block (a, b).

        Clique k is members[start[k] + skip : start[k + 1]], in ascending order.
        """
        sizes = np.maximum(np.diff(start) - skip, 0)
        slots = np.empty((sizes * (sizes + 1) // 2).sum(), np.uint32)
        _find_slots(start, members, skip, self.start, self.row, slots)
        return slots


def _filled_columns(matrix: "sparse.csc_array[np.float64]") -> list[IntArray]:
    inherited: list[set[int]] = [set() for _ in range(matrix.shape[0])]
    columns = []
    for column, rows in enumerate(inherited):
        own = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]]
        ordered = sorted(rows.union(own[own > column].tolist(), [column]))
        if len(ordered) > 1:
            inherited[ordered[1]].update(ordered[1:])
        rows.clear()
        columns.append(np.array(ordered))
    return columns


@compiled
def _find_slots(
    start: IntArray, members: IntArray, skip: int, column: IntArray, row: IntArray, slots: Slots
) -> None:
    pair = 0
    for clique in range(len(start) - 1):
        for b in range(start[clique] + skip, start[clique + 1]):
            slot = column[members[b]]
            for a in range(b, start[clique + 1]):
                while row[slot] != members[a]:
                    slot += 1
                slots[pair] = slot
                pair += 1


@compiled
def factorise(start: IntArray, updates: Slots, matrix: FloatArray) -> None:
    """Overwrite the matrix with L, where L Lᵀ is the matrix; diagonal blocks hold L's inverses."""
    zero = block(0.0, 0.0, 0.0, 0.0)
    pair = np.uint64(0)
    for column in range(len(start) - 1):
        first, end = start[column], start[column + 1]
        top, _, corner, low = entries(load(matrix, first))
        # Rounding can use up a pivot. The floors keep L finite, and refinement mends the answer.
        inverse_top = 1 / math.sqrt(max(top, 1e-12))
        slope = corner * inverse_top
        inverse_low = 1 / math.sqrt(max(low - slope * slope, 1e-15 * low, 1e-12))
        inverse = block(inverse_top, 0.0, -slope * inverse_top * inverse_low, inverse_low)
        store(matrix, first, inverse)
        for a in range(first + 1, end):
            store(matrix, a, add_product(zero, load(matrix, a), transposed(inverse)))
        for b in range(first + 1, end):
            right = scaled(transposed(load(matrix, b)), -1.0)
            for a in range(b, end):
                slot = updates[pair]
                store(matrix, slot, add_product(load(matrix, slot), load(matrix, a), right))
                pair += np.uint64(1)


@compiled
def substitute(start: IntArray, row: IntArray, factor: FloatArray, vector: FloatArray) -> None:
    """Overwrite a right-hand side of shape (buses, 2) with the solution."""
    for column in range(len(start) - 1):
        a, _, c, d = entries(load(factor, start[column]))
        x, y = a * vector[column, 0], c * vector[column, 0] + d * vector[column, 1]
        vector[column, 0], vector[column, 1] = x, y
        for slot in range(start[column] + 1, start[column + 1]):
            a, b, c, d = entries(load(factor, slot))
            below = np.uint64(row[np.uint64(slot)])
            vector[below, 0] -= a * x + b * y
            vector[below, 1] -= c * x + d * y
    for column in range(len(start) - 2, -1, -1):
        x, y = vector[column, 0], vector[column, 1]
        for slot in range(start[column] + 1, start[column + 1]):
            a, b, c, d = entries(load(factor, slot))
            below = np.uint64(row[np.uint64(slot)])
            x -= a * vector[below, 0] + c * vector[below, 1]
            y -= b * vector[below, 0] + d * vector[below, 1]
        a, _, c, d = entries(load(factor, start[column]))
        vector[column, 0], vector[column, 1] = a * x + c * y, d * y


@compiled
def select_inverse(
    start: IntArray, updates: Slots, factor: FloatArray, inverse: FloatArray
) -> None:
    """Fill `inverse` with the inverse matrix on the factor's pattern (Takahashi's recurrence)."""
    zero = block(0.0, 0.0, 0.0, 0.0)
    multipliers = np.empty((np.diff(start).max(), 4))
    column_pairs = len(updates)
    for column in range(len(start) - 2, -1, -1):
        first, end = start[column], start[column + 1]
        pivot = load(factor, first)
        for a in range(first + 1, end):
            store(multipliers, a - first, add_product(zero, load(factor, a), scaled(pivot, -1.0)))
            store(inverse, a, zero)
        column_pairs -= (end - first) * (end - first - 1) // 2
        pair = np.uint64(column_pairs)
        diagonal = add_product(zero, transposed(pivot), pivot)
        for b in range(first + 1, end):
            right = load(multipliers, b - first)
            total = add_product(load(inverse, b), load(inverse, updates[pair]), right)
            pair += np.uint64(1)
            # Σ knownᵀ @ multiplier, as two sums that need no transposing inside the loop.
            top = low = zero
            for a in range(b + 1, end):
                known = load(inverse, updates[pair])
                store(inverse, a, add_product(load(inverse, a), known, right))
                top = add_rows_by_left(top, known, load(multipliers, a - first))
                low = add_rows_by_right(low, known, load(multipliers, a - first))
                pair += np.uint64(1)
            total = add_product(total, block(1.0, 1.0, 0.0, 0.0), top)
            total = add_product(total, block(0.0, 0.0, 1.0, 1.0), low)
            store(inverse, b, total)
            diagonal = add_product(diagonal, transposed(right), total)
        store(inverse, first, diagonal)
