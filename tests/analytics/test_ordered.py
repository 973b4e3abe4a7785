"""Putting the partitions' results back into the order of their slots."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.analytics.ordered import OrderedReader
from gridtwin.phasors.records import partition_of

FIRST, PERIOD, GRACE, PATIENCE = 10**9, 10, 50, 1000


def result(slot):
    return SimpleNamespace(estimate=SimpleNamespace(snapshot=SimpleNamespace(slot=slot)))


def slots_of(results):
    return [one.estimate.snapshot.slot for one in results]


def play(reader, arrivals):
    """The time at which each slot left, for (time, slot) pairs and a look at every period."""
    left, arrivals = {}, sorted(arrivals)
    looks = [(time, None) for time in range(0, arrivals[-1][0] + 2 * PATIENCE, PERIOD)]
    for time, slot in sorted(arrivals + looks, key=lambda pair: pair[0]):
        ready = reader.pass_time(time) if slot is None else reader.add(result(slot), time)
        for one in slots_of(ready):
            assert one > next(reversed(left), -1)
            left[one] = time
    return left


@given(
    st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 200)), min_size=1, max_size=40),
    st.integers(1, 5),
    st.integers(1, 40),
)
def test_whatever_comes_leaves_once_in_order_and_in_time_or_is_counted(came, partitions, capacity):
    reader = OrderedReader(partitions, GRACE, capacity, PATIENCE)
    left = play(reader, came)
    assert len(left) + reader.late == len(came)
    assert reader.finish() == [] and reader.waiting_since_ns is None
    for slot, time in left.items():
        assert time - min(at for at, one in came if one == slot) <= PATIENCE + PERIOD


@given(st.permutations(range(60)), st.integers(1, 20))
def test_no_more_than_the_capacity_is_held(order, capacity):
    reader, left = OrderedReader(4, GRACE, capacity, PATIENCE), 0
    for count, slot in enumerate(order, 1):
        left += len(reader.add(result(FIRST + 2 * slot), 0))
        assert count - left - reader.late <= capacity


@given(
    st.lists(st.integers(0, PATIENCE // 2), min_size=1, max_size=5),
    st.integers(0, 1000),
    st.floats(0, 0.6),
)
def test_none_is_late_when_partitions_lag_slots_wait_and_others_never_come(lags, seed, lost):
    rng = np.random.default_rng(seed)
    sent, waits = (
        (FIRST + np.flatnonzero(rng.random(100) >= lost)).tolist(),
        rng.integers(0, GRACE, 100),
    )
    came = [
        ((slot - FIRST) * PERIOD + waits[slot - FIRST] + lags[partition_of(slot, len(lags))], slot)
        for slot in sent
    ]
    assert list(play(OrderedReader(len(lags), GRACE, 1000, PATIENCE), came)) == sent


def test_a_stream_in_order_is_not_held_and_a_gap_only_until_its_partition_has_passed_it():
    came = {FIRST + n: n * PERIOD for n in range(100) if n != 50}
    left = play(OrderedReader(4, GRACE, 1000, PATIENCE), [(at, s) for s, at in came.items()])
    held = {slot - FIRST: left[slot] - at for slot, at in came.items()}
    assert not any(held[n] for n in (*range(20, 50), *range(70, 100)))
    assert GRACE <= held[51] < 20 * PERIOD


def test_a_run_that_goes_back_is_noticed_and_one_lagging_partition_is_not_taken_for_that():
    reader = OrderedReader(2, GRACE, 1000, PATIENCE)
    play(reader, [(0, 2 * FIRST)])
    ones = [slot for slot in range(FIRST, FIRST + 20) if partition_of(slot, 2) == 1]
    for slot in ones:
        reader.add(result(slot), 5 * PATIENCE)
    assert not reader.has_gone_back(5 * PATIENCE)
    reader.add(result(min(set(range(FIRST, FIRST + 20)) - set(ones))), 5 * PATIENCE)
    assert reader.has_gone_back(5 * PATIENCE)
