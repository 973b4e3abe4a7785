from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, Partition, result_at

from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.processors.align.aligner import MAX_RUNS
from gridtwin.processors.pipeline import Pipeline
from gridtwin.services.pipeline import build_pipeline
from gridtwin.services.settings import EstimationSettings


class TimedPanel:
    """Moves its own clock on by so much for each snapshot."""

    names, stateful, fleet = ("wls",), False, None

    def __init__(self, estimate, each_ms):
        self.now_ns, self.batches = 0, []
        self._estimate, self._each_ns = estimate, each_ms * 10**6

    def estimate(self, snapshots):
        self.batches.append(len(snapshots))
        self.now_ns += len(snapshots) * self._each_ns
        return [self._estimate] * len(snapshots)


@pytest.mark.parametrize(
    ("each_ms", "batches"), [(1, [1, 8, 1]), (12, [1, 3, 3, 3]), (900, [1] * 10)]
)
def test_a_backlog_is_estimated_in_batches_of_at_most_40_ms(ieee30, each_ms, batches):
    partition = Partition(ieee30)
    for number in range(10):
        partition.send(number * 1000 / 60, SLOT + number)
    panel = TimedPanel(result_at(ieee30, SLOT).estimate, each_ms)
    pipeline = Pipeline(lambda: panel, 8, lambda: panel.now_ns)
    pipeline.add(partition.events)
    assert [result.receipt.slot - SLOT for result in pipeline.take_results()] == list(range(10))
    assert panel.batches == batches


class Counting(WlsEstimator):
    """Gives as its σ how many snapshots it has seen."""

    stateful, seen = True, 0

    def estimate(self, snapshot):
        self.seen += 1
        state = super().estimate(snapshot)
        return replace(state, sigma_pu=np.full(len(state.voltage_pu), self.seen))


@pytest.fixture
def counts_seen(ieee30, monkeypatch):
    """How many snapshots the estimator had seen at each of these runs' next snapshot."""
    # Both would outlast the test.
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("gridtwin.services.pipeline.threadpool_limits", lambda _: None)

    def count(runs):
        pipeline = build_pipeline(EstimationSettings(estimators=[f"{__name__}:Counting"]), ieee30)
        partition = Partition(ieee30, in_order=True)
        for number, run in enumerate(runs):
            partition.send(number * 1000 / 60, SLOT + number, run=run)
        pipeline.add(partition.events)
        results = pipeline.take_results()
        assert [result.receipt.run for result in results] == list(runs)
        return [result.estimate.main.sigma_pu[0] for result in results]

    return count


def test_each_run_has_its_own_stateful_estimator(counts_seen):
    assert counts_seen("aababba") == [1, 2, 1, 3, 2, 3, 4]


def test_only_the_run_heard_least_recently_loses_its_memory(counts_seen):
    others = [f"other-{number}" for number in range(MAX_RUNS - 1)]
    assert counts_seen(["a", "b", "a", *others, "a", "b"])[-2:] == [3, 1]
