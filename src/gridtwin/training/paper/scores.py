"""Mean squared errors with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.training.gat.examples import Examples

RESAMPLES = 2000


@dataclass(frozen=True)
class MethodScore:
    """Errors are in pu², over the real and imaginary parts of the buses that have an answer."""

    against_wls: float
    low: float
    high: float
    """A 95% bootstrap interval of `against_wls`, over both seeds and test snapshots."""
    against_truth: float
    answered: float
    """The share of the buses that have an answer."""
    by_seed: tuple[float, ...]
    by_bus: tuple[float, ...]


def score(answers: Sequence[ComplexArray], test: Examples) -> MethodScore:
    """Score one method, from its answers under each seed."""
    stacked = np.stack(answers)
    squared = np.abs(stacked - test.label_pu) ** 2 / 2
    total, count = np.nansum(squared, axis=2), np.isfinite(squared).sum(axis=2)
    rng = np.random.default_rng(0)
    resampled = np.empty(RESAMPLES)
    for k in range(RESAMPLES):
        drawn = np.ix_(*(rng.integers(size, size=size) for size in total.shape))
        resampled[k] = total[drawn].sum() / max(count[drawn].sum(), 1)
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    return MethodScore(
        against_wls=float(_mean(squared, None)),
        low=low,
        high=high,
        against_truth=float(_mean(np.abs(stacked - test.truth_pu) ** 2 / 2, None)),
        answered=float(np.isfinite(stacked).mean()),
        by_seed=tuple(_mean(squared, (1, 2)).tolist()),
        by_bus=tuple(_mean(squared, (0, 1)).tolist()),
    )


def _mean(values: FloatArray, axes: tuple[int, ...] | None) -> FloatArray:
    """Of the values that are known; NaN, and no warning, where there is none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axes) / np.isfinite(values).sum(axes))
