"""Medians and quartiles for compiled code, where np.partition takes seconds to compile."""

from gridtwin.arrays import FloatArray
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
