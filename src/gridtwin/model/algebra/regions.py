"""The problem of a few free buses, while all the others stay where they are.

They keep their order of elimination, so their factor's pattern is a part of the whole one.
"""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, Indices, IntArray
from gridtwin.model.algebra.blocks import load, store
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.equations import Equations, residuals_of
from gridtwin.model.algebra.pattern import Slots, clique_slots

Holding = tuple[Indices, Indices]
"""As in `Workspace`."""
Gain = tuple[Indices, Indices, Indices, Slots, FloatArray]
"""A pattern's start, row, panels and updates, and the matrix on it."""


class Adjusted(NamedTuple):
    voltage_pu: ComplexArray
    sigma_pu: FloatArray
    """Given the buses that stayed, where it is 0."""
    chi_square: FloatArray
    """As in `Fit`; 0 for a factor that holds no free bus."""


@compiled
def reach(equations: Equations, holding: Holding, buses: BoolArray) -> tuple[BoolArray, BoolArray]:
    """The factors that hold one of these buses, and all the buses that they hold."""
    order, start, position, _, _ = equations
    factors, reached = np.zeros(len(order), np.bool_), buses.copy()
    for bus in np.flatnonzero(buses):
        for k in holding[1][holding[0][bus] : holding[0][bus + 1]]:
            factors[order[k]] = True
            for entry in range(start[k], start[k + 1]):
                reached[position[entry]] = True
    return factors, reached


@compiled
def restricted(
    equations: Equations, gain: Gain, solution: FloatArray, free: BoolArray, pairs: IntArray
) -> tuple[Equations, Slots, Gain]:
    """These pairs of equations, numbered from 0, for the free buses' step from the solution."""
    _, first, position, whitened, _ = equations
    number, columns = (np.cumsum(free) - 1).astype(np.uint32), np.flatnonzero(free)
    start, entries = _free_members(first, position, pairs, free, 0)
    blocks = np.empty((len(entries), 4))
    for index, entry in enumerate(entries):
        store(blocks, index, load(whitened, entry))
    buses, target = number[position[entries]], residuals_of(equations, solution, pairs)

    column, slots = _free_members(gain[0], gain[1], columns, free, 0)
    tail, below = _free_members(gain[0], gain[1], columns, free, 1)
    row, panels = number[gain[1][slots]], np.arange(len(columns) + 1, dtype=np.uint32)
    updates = clique_slots(tail, number[gain[1][below]], column, row)
    return (
        (np.arange(len(pairs), dtype=np.uint32), start, buses, blocks, target),
        clique_slots(start, buses, column, row),
        (column, row, panels, updates, np.empty((len(row), 4))),
    )


@compiled
def _free_members(
    start: Indices, members: Indices, lists: IntArray, free: BoolArray, skipped: int
) -> tuple[Indices, IntArray]:
    """Of some lists, without their first `skipped`: the new starts, and the places of the free."""
    bounds, places = np.zeros(len(lists) + 1, np.uint32), np.empty(len(members), np.int64)
    count = 0
    for index, one in enumerate(lists):
        for place in range(start[one] + skipped, start[one + 1]):
            places[count] = place
            count += free[members[place]]
        bounds[index + 1] = count
    return bounds, places[:count]
