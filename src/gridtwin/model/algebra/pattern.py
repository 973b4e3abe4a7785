"""Where a sparse Cholesky factor has entries. It is found once; only numbers change afterwards.

Buses are indexed by their *position* in the elimination order. A matrix is its lower triangle,
column by column, each column starting with its diagonal block. The entries below a diagonal form
a clique, and so do the buses of a measurement: `clique_slots` lists where each pair of a clique is
stored, so that no kernel searches.

A *panel* is a run of columns that is dense within and shares the rows below it, its *tail*. Most
of the work lies in the pairs of long tails, and a panel visits each pair once for all its columns.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtwin.arrays import FloatArray, Indices, IntArray, as_indices
from gridtwin.model.algebra.blocks import prefetch
from gridtwin.model.algebra.compiled import compiled, inlined

Slots = Indices
PANEL_COLUMNS = 4
"""The kernels keep a block of each column in registers, and are written for this many."""
_AHEAD = 64
_LEAST_FILL = 0.8
"""A column is padded with zeros to join a panel if it has this share of the panel's rows."""


class Pattern:
    """Where the factor of HᵀH has entries, given the (row, bus) pairs at which H has."""

    def __init__(self, rows: IntArray, buses: IntArray, size: int) -> None:
        incidence = sparse.csc_array((np.ones(len(rows)), (rows, buses)), (rows.max() + 1, size))
        coupling = incidence.T @ incidence
        # SuperLU gives only its ordering, on a matrix of this pattern that needs no pivoting.
        dominant = coupling + sparse.diags_array(coupling.sum(axis=0) + 1)
        factors = splu(dominant.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        order = np.argsort(factors.perm_c)
        columns = _filled_columns(sparse.csc_array(dominant[order][:, order]))
        sequence = _children_first(columns)
        renumbered = np.argsort(sequence)
        columns = [np.sort(renumbered[columns[column]]) for column in sequence]
        self.panels = as_indices(_form_panels(columns))
        """Panel k has the columns from panels[k] up to panels[k + 1]."""
        self.position: IntArray = renumbered[factors.perm_c]
        self.start = as_indices(np.cumsum([0, *map(len, columns)]))
        self.row = as_indices(np.concatenate(columns))
        tails = [columns[end - 1][1:] for end in self.panels[1:]]
        cliques = as_indices(np.cumsum([0, *map(len, tails)])), as_indices(np.concatenate(tails))
        self.updates = clique_slots(*cliques, self.start, self.row)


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


def _children_first(columns: list[IntArray]) -> list[int]:
    """An order with the same fill, in which each column directly follows its longest child."""
    children: list[list[int]] = [[] for _ in columns]
    stack: list[int] = []
    for column, rows in enumerate(columns):
        (children[rows[1]] if len(rows) > 1 else stack).append(column)
    backwards = []
    while stack:
        backwards.append(stack.pop())
        stack += sorted(children[backwards[-1]], key=lambda child: len(columns[child]))
    return backwards[::-1]


def _form_panels(columns: list[IntArray]) -> IntArray:
    """Returns where the panels start. A column that joins one is given all of its rows."""
    starts = [len(columns), len(columns) - 1]
    for column in range(len(columns) - 2, -1, -1):
        rows, padded, end = columns[column], np.append(column, columns[column + 1]), starts[-2]
        nested = len(rows) > 1 and rows[1] < end and len(rows) >= _LEAST_FILL * len(padded)
        if nested and end - column <= PANEL_COLUMNS:
            columns[column], starts[-1] = padded, column
        else:
            starts.append(column)
    return np.array(starts[::-1])


@compiled
def clique_slots(start: Indices, members: Indices, column: Indices, row: Indices) -> Slots:
    """For each clique, member b and member a ≥ b in turn, the slot of the block (a, b).

    Clique k is members[start[k] : start[k + 1]], in ascending order.
    """
    sizes = start[1:] - start[:-1]
    slots = np.empty((sizes.astype(np.int64) * (sizes + 1) // 2).sum(), np.uint32)
    pair = 0
    for clique in range(len(start) - 1):
        for b in range(start[clique], start[clique + 1]):
            slot = column[members[b]]
            for a in range(b, start[clique + 1]):
                while row[slot] != members[a]:
                    slot += 1
                slots[pair] = slot
                pair += 1
    return slots


@inlined
def look_ahead(matrix: FloatArray, slots: Slots, pair: Any) -> None:
    """A large grid's matrix is not in the cache, and the processor cannot foresee these blocks."""
    prefetch(matrix, slots[min(np.uint64(pair) + np.uint64(_AHEAD), np.uint64(len(slots) - 1))])
