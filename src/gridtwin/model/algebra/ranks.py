"""Picking from arrays in compiled code, where numpy's ways are slow to compile or to run."""

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.model.algebra.compiled import compiled


@compiled
def ranked(values: FloatArray, rank: int) -> float:
    """The value that sorting would put there. The others are left in any order."""
    low, high = 0, len(values)
    while high - low > 1:
        pivot, below, equal = values[rank], low, 0
        # Without a branch, which could not be predicted.
        for k in range(low, high):
            value = values[k]
            values[k], values[below] = values[below], value
            below += value < pivot
            equal += not (value < pivot or value > pivot)
        if below <= rank < below + equal:
            return float(pivot)
        if rank < below:
            high = below
        else:
            for k in range(below, high):
                value = values[k]
                values[k], values[below] = values[below], value
                below += not value > pivot
            low = below
    return float(values[rank])


@compiled
def rows_where(mask: BoolArray) -> IntArray:
    """As np.flatnonzero, and quick where few are set: it passes over eight at a time."""
    count, whole = 0, len(mask) // 8 * 8
    for k in range(len(mask)):
        count += mask[k]
    rows, words, count = np.empty(count, np.int64), mask[:whole].view(np.uint64), 0
    for word in range(len(words) + 1):
        if word == len(words) or words[word]:
            for k in range(8 * word, min(8 * word + 8, len(mask))):
                if mask[k]:
                    rows[count], count = k, count + 1
    return rows
