"""Parameters that lie further from their declared values than their tolerance explains.

A parameter's prior is tested as a phasor is, by its normalised residual. The worst is then set
free, which shows what else it had made look wrong, and what could have been the cause instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gridtwin.arrays import FloatArray
from gridtwin.model.classical.robust import TIE

FREE_VARIANCE = 0.5**2
MOST_SUSPECTS = 100
_CLEARED = 4.0
_LEAST_SAY = 1e-3
"""Of the data in a parameter. Below it the test is rounding error."""


@dataclass(frozen=True)
class Outstanding:
    entry: int
    """Among the flattened values."""
    sigmas: float
    rivals: tuple[int, ...]
    """Entries that would explain the same misfit about as well."""
    alone: tuple[float, float]
    """Its value and σ, if it is the only cause."""


def limit(false_alarms: float, tests: int) -> float:
    """In σ: any of so many sound parameters exceeds it with this chance."""
    return float(-ndtri(false_alarms / (2 * max(tests, 1))))


def outstanding(
    values: FloatArray,
    variance: FloatArray,
    prior: FloatArray,
    limits: FloatArray,
    covariances: Callable[[int], FloatArray],
) -> list[Outstanding]:
    """All arrays are flat. Freeing one parameter is an update of rank one, and needs no solve."""
    values, variance, found = values.copy(), variance.copy(), list[Outstanding]()
    tested, updates = np.isfinite(limits), list[tuple[FloatArray, float]]()

    def chi_square() -> FloatArray:
        say = prior - variance
        return np.where(tested & (say > _LEAST_SAY * prior), values**2 / np.abs(say + 1e-300), 0)

    while len(found) < MOST_SUSPECTS:
        before = chi_square()
        worst = int((before - limits**2).argmax())
        if before[worst] <= limits[worst] ** 2:
            break
        column = covariances(worst) + sum(k * other[worst] * other for other, k in updates)
        released = 1 / prior[worst] - 1 / FREE_VARIANCE
        k = released / max(1 - released * variance[worst], 1e-9)
        values += k * values[worst] * column
        variance += k * column**2
        updates.append((column, k))
        tested[worst] = False
        cleared = chi_square() < np.minimum(_CLEARED, before - _CLEARED)
        rivals = np.flatnonzero(tested & cleared & (before > before[worst] - TIE))
        alone = float(values[worst]), math.sqrt(variance[worst])
        found.append(Outstanding(worst, math.sqrt(before[worst]), tuple(rivals.tolist()), alone))
    return sorted(found, key=lambda one: -one.sigmas)
