"""Solving again for a few buses, while all the others stay where they are.

The free buses fall into regions that no factor joins, and each is a small dense problem.
"""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.equations import Equations, against_the_others, residuals_of

MOST_BUSES = 128
"""Of one region. Its cost grows with the cube of them."""
Holding = tuple[IntArray, IntArray]
"""As in `Workspace`."""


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
def adjust(
    equations: Equations,
    holding: Holding,
    trust: FloatArray,
    free: BoolArray,
    results: tuple[FloatArray, FloatArray, FloatArray],
) -> bool:
    """Move the solution, and fill in variances and chi-squares. False if a region is too large."""
    order, start, position, _, _ = equations
    number, taken = np.full(len(free), -1), np.zeros(len(order), np.bool_)
    for seed in np.flatnonzero(free):
        if number[seed] >= 0:
            continue
        buses, pairs, number[seed] = [seed], [0][:0], 0
        for bus in buses:
            for k in holding[1][holding[0][bus] : holding[0][bus + 1]]:
                if taken[k] or not trust[order[k]]:
                    continue
                taken[k] = True
                pairs.append(k)
                for other in position[start[k] : start[k + 1]]:
                    if free[other] and number[other] < 0:
                        number[other] = len(buses)
                        buses.append(other)
        if len(buses) > MOST_BUSES:
            return False
        _solve_region(equations, trust, number, np.array(buses), np.array(pairs), results)
    return True


@compiled
def _solve_region(
    equations: Equations,
    trust: FloatArray,
    number: IntArray,
    buses: IntArray,
    pairs: IntArray,
    results: tuple[FloatArray, FloatArray, FloatArray],
) -> None:
    order, start, position, whitened, _ = equations
    solution, variance, chi_square = results
    size = 2 * len(buses)
    # The equations, with only their entries at free buses: a column, and a value for each of two.
    first, column = np.zeros(len(pairs) + 1, np.int64), np.empty(len(pairs) * size, np.int64)
    upper, lower = np.empty(len(column)), np.empty(len(column))
    gain, pull, count = np.zeros((size, size)), np.zeros(size), 0
    before = residuals_of(equations, solution, pairs)
    for index, k in enumerate(pairs):
        for entry in range(start[k], start[k + 1]):
            free = number[position[entry]]
            if free >= 0:
                for part in range(2):
                    column[count] = 2 * free + part
                    upper[count], lower[count] = whitened[entry, part], whitened[entry, 2 + part]
                    count += 1
        first[index + 1], weight = count, trust[order[k]]
        x, y = before[index, 0], before[index, 1]
        for a in range(first[index], count):
            pull[column[a]] += weight * (upper[a] * x + lower[a] * y)
            for b in range(first[index], count):
                gain[column[a], column[b]] += weight * (upper[a] * upper[b] + lower[a] * lower[b])
    inverse = np.linalg.inv(gain)
    for row in range(size):
        variance[buses[row // 2]] += inverse[row, row]
        for other in range(size):
            solution[buses[row // 2], row % 2] += inverse[row, other] * pull[other]
    moments, after = np.empty((5, 1)), residuals_of(equations, solution, pairs)
    for index, k in enumerate(pairs):
        top = corner = low = 0.0
        for a in range(first[index], first[index + 1]):
            for b in range(first[index], first[index + 1]):
                covariance = inverse[column[a], column[b]]
                top += upper[a] * covariance * upper[b]
                corner += upper[a] * covariance * lower[b]
                low += lower[a] * covariance * lower[b]
        moments[0, 0], moments[1, 0] = after[index, 0], after[index, 1]
        moments[2, 0], moments[3, 0], moments[4, 0] = (top + low) / 2, (top - low) / 2, corner
        tested, _, _ = against_the_others(moments, 0, trust[order[k]])
        chi_square[order[k]] = tested
