import pytest
from streams import SLOT, Partition, result_at

from gridtwin.processors.pipeline import Pipeline


class TimedPanel:
    """Moves its own clock on by so much for each snapshot."""

    names, stateful = ("wls",), False

    def __init__(self, estimate, each_ms):
        self.now_ns, self.batches = 0, []
        self._estimate, self._each_ns = estimate, each_ms * 10**6

    def estimate(self, snapshots):
        self.batches.append(len(snapshots))
        self.now_ns += len(snapshots) * self._each_ns
        return [self._estimate] * len(snapshots)


@pytest.mark.parametrize(
    ("each_ms", "batches"), [(1, [1, 8, 1]), (30, [1, 3, 3, 3]), (900, [1] * 10)]
)
def test_a_backlog_is_estimated_in_batches_of_at_most_a_tenth_of_a_second(ieee30, each_ms, batches):
    partition = Partition(ieee30)
    for number in range(10):
        partition.send(number * 1000 / 60, SLOT + number)
    panel = TimedPanel(result_at(ieee30, SLOT).estimate, each_ms)
    pipeline = Pipeline(panel, 8, lambda: panel.now_ns)
    pipeline.add(partition.events)
    assert [result.receipt.slot - SLOT for result in pipeline.take_results()] == list(range(10))
    assert panel.batches == batches
