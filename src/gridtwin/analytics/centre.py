"""Means that pass over outliers and gaps, compiled: they are taken of every channel, often."""

import math

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled, inlined

INLIER = 3.5
"""In typical distances from the median."""


@compiled
def centre(rows: ComplexArray, noise: FloatArray) -> tuple[ComplexArray, FloatArray, IntArray]:
    """Of each column: the mean of its inliers, its squared typical distance, and their number.

    Within INLIER times `noise` nothing is an outlier. A column without a value gives NaN.
    """
    depth, width = rows.shape
    mean, spread = np.full(width, complex(np.nan, np.nan)), np.zeros(width)
    count = np.zeros(width, np.int64)
    values, scratch = np.empty(depth, np.complex128), np.empty(depth)
    for column in range(width):
        present, total = 0, 0j
        for row in range(depth):
            value = rows[row, column]
            if abs(value.real) + abs(value.imag) < 1e9:
                values[present], present, total = value, present + 1, total + value
        if not present:
            continue
        middle, farthest, scatter = total / present, 0.0, 0.0
        for row in range(present):
            distance = _squared(values[row] - middle)
            farthest, scatter = max(farthest, distance), scatter + distance
        # Nearly always all lie close together, and nothing need be sorted.
        if farthest <= (0.7 * INLIER * noise[column]) ** 2:
            mean[column], spread[column], count[column] = middle, scatter / present, present
            continue
        for row in range(present):
            scratch[row] = values[row].real
        real = _median(scratch, present)
        for row in range(present):
            scratch[row] = values[row].imag
        middle = complex(real, _median(scratch, present))
        for row in range(present):
            scratch[row] = _squared(values[row] - middle)
        spread[column] = _median(scratch, present)
        reach, total = INLIER**2 * max(spread[column], noise[column] ** 2), 0j
        for row in range(present):
            if _squared(values[row] - middle) <= reach:
                total, count[column] = total + values[row], count[column] + 1
        mean[column] = total / count[column]
    return mean, spread, count


@compiled
def common_angles(rows: ComplexArray, reference: ComplexArray, columns: IntArray) -> FloatArray:
    """By how much most of each row's `columns` are turned against the reference; else NaN."""
    found = np.full(len(rows), np.nan)
    ratios = np.empty(len(columns), np.complex128)
    angles, scratch = np.empty(len(columns)), np.empty(len(columns))
    for row in range(len(rows)):
        present, total = 0, 0j
        for column in columns:
            ratio = rows[row, column] * reference[column].conjugate()
            if 1e-4 < _squared(ratio) < 1e4:
                ratios[present] = ratio / math.sqrt(_squared(ratio))
                total, present = total + ratios[present], present + 1
        if not present:
            continue
        for k in range(present):
            turned = ratios[k] * total.conjugate()
            angles[k] = math.atan2(turned.imag, turned.real)
        # Medians of a few dozen say well enough which angles are outliers.
        step = 1 + present // 32
        sampled = (present + step - 1) // step
        for k in range(sampled):
            scratch[k] = angles[k * step]
        middle = _median(scratch, sampled)
        for k in range(sampled):
            scratch[k] = abs(angles[k * step] - middle)
        reach, summed, inliers = 2 * INLIER * _median(scratch, sampled) + 1e-9, 0.0, 0
        for k in range(present):
            if abs(angles[k] - middle) <= reach:
                summed, inliers = summed + angles[k], inliers + 1
        found[row] = math.atan2(total.imag, total.real) + summed / inliers
    return found


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def _median(values: FloatArray, count: int) -> float:
    """Of the first so many, which it sorts."""
    for k in range(1, count):
        value, place = values[k], k
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return float(values[count // 2] + values[(count - 1) // 2]) / 2
