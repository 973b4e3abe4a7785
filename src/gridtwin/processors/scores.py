"""Each estimator's real error, where the true state is known. Only reports read this."""

import math
from collections import Counter, OrderedDict, defaultdict

from gridtwin.phasors.estimates import Estimate, Truth, mean_squared_error

_TRUTHS_KEPT = 10_000


class Scores:
    """Pairs each estimate with the truth of its slot, which must have come before it."""

    def __init__(self) -> None:
        self._truths: OrderedDict[int, Truth] = OrderedDict()
        self._sums: dict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()

    @property
    def mse(self) -> dict[str, float]:
        """By estimator: the mean over snapshots, each over the buses that it gave a value."""
        return {name: self._sums[name] / count for name, count in dict(self._counts).items()}

    def add_truth(self, truth: Truth) -> None:
        self._truths[truth.slot] = truth
        if len(self._truths) > _TRUTHS_KEPT:
            self._truths.popitem(last=False)

    def add_estimate(self, estimate: Estimate) -> None:
        if truth := self._truths.pop(estimate.snapshot.slot, None):
            for name, state in estimate.states.items():
                error = mean_squared_error(state.voltage_pu, truth.voltage_pu)
                if math.isfinite(error):
                    self._sums[name] += error
                    self._counts[name] += 1
