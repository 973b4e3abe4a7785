from dataclasses import replace

import numpy as np
import pytest
from streams import EVERY, SLOT, Partition, at_ms, frames

from gridtwin.phasors.records import FramesRecord, Sender, encode_record, partition_of
from gridtwin.phasors.results import Rejected
from gridtwin.processors.align.aligner import Aligner
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival

NINE = range(9)
PERIOD_MS = 1000 / 60
HOUR = 3600 * 60


def counts(used=0, late=0, duplicate=0, rejected=0):
    return {"used": used, "late": late, "duplicate": duplicate, "rejected": rejected}


def through_publisher(partition, arrivals):
    """Feed (ms, frames) pairs as gridtwin's own publisher would, then half a second of ticks."""
    publisher = Publisher(partition.fleet, "run", 1, 1, 50_000_000)
    end_ms = arrivals[-1][0]
    for ms, *parts in [*arrivals, *((end_ms + 10 * n,) for n in range(50))]:
        for record in publisher.publish(Arrival(at_ms(ms), parts)):
            partition.read(record.value)


def test_a_snapshot_closes_with_its_last_frame_and_holds_every_phasor(ieee30):
    partition = Partition(ieee30)
    assert partition.send(0, SLOT, [9, 3, 5]) == []
    assert partition.send(1, SLOT, [0, 1, 2, 4, 6, 7]) == []
    assert partition.send(3, SLOT, [8]) == [SLOT]
    (snapshot,) = partition.snapshots
    assert np.array_equal(snapshot.phasors, ieee30.measure(ieee30.network.buses.voltage_pu))
    assert snapshot.frequency_hz == 60
    assert partition.events[0].receipt.arrival_ms.tolist() == [1, 1, 1, 0, 1, 0, 1, 1, 3, 0]


def test_nine_of_ten_pmus_give_a_snapshot_when_the_wait_ends(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT, NINE)
    assert partition.tick(49) == []
    assert partition.tick(50) == [SLOT]
    (snapshot,) = partition.snapshots
    assert snapshot.missing_pmus.tolist() == [9]
    assert np.array_equal(np.isnan(snapshot.phasors), ieee30.channels.pmu == 9)


def test_wall_time_ends_the_wait_for_a_publisher_without_ticks(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT, NINE, publisher=0)
    assert partition.idle(40) == []
    assert partition.idle(30) == [SLOT]


def test_wall_time_ends_a_ticking_publishers_wait_only_after_its_timeout(ieee30):
    partition = Partition(ieee30, publisher_timeout_s=2)
    partition.send(0, SLOT, NINE)
    assert partition.idle(1900) == []
    assert partition.idle(200) == [SLOT]


def test_a_publisher_that_lags_in_the_log_is_waited_for(ieee30):
    partition = Partition(ieee30)
    partition.tick(0, publisher=2)
    for n in range(120):
        assert partition.send(n * PERIOD_MS, SLOT + n, range(6)) == []
    for n in range(120):
        assert partition.send(n * PERIOD_MS + 1, SLOT + n, range(6, 10), publisher=2) == [SLOT + n]
    assert partition.finish() == counts(used=1200)


def test_a_publisher_that_has_said_goodbye_holds_nothing_up(ieee30):
    partition = Partition(ieee30)
    partition.tick(0, publisher=2)
    partition.send(0, SLOT, NINE)
    assert partition.tick(60) == []
    assert partition.tick(1, publisher=2, final=True) == [SLOT]


def test_a_frame_after_the_wait_is_late_and_a_repeat_is_a_duplicate_whenever_it_comes(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT, [*NINE, 0])
    partition.send(1, SLOT, [1], scale=2)
    assert partition.send(51, SLOT, [9, 2]) == [SLOT]
    assert partition.finish() == counts(used=9, late=1, duplicate=3)
    assert np.nanmax(np.abs(partition.snapshots[0].phasors[ieee30.is_voltage])) < 1.1
    assert partition.events[-1].receipt.late.tolist() == [9]


def test_counts_with_no_snapshot_to_carry_them_are_published_in_silence(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT)
    partition.send(1, SLOT, [4])
    assert partition.aligner.safe_offset == 1
    partition.idle(600)
    assert partition.events[-1].receipt.duplicate.tolist() == [4]
    assert partition.aligner.safe_offset == 2


def test_a_silent_pmu_is_not_waited_for_until_it_returns(ieee30):
    partition = Partition(ieee30)
    closed = [partition.send(n * PERIOD_MS, SLOT + n, NINE) for n in range(100)]
    assert SLOT + 30 not in closed[30]
    assert closed[99] == [SLOT + 99]
    assert partition.snapshots[-1].missing_pmus.tolist() == [9]
    partition.send(99 * PERIOD_MS + 2, SLOT + 99, [9])
    assert partition.send(100 * PERIOD_MS, SLOT + 100, NINE) == []
    assert partition.send(100 * PERIOD_MS + 2, SLOT + 100, [9]) == [SLOT + 100]


def test_a_pause_of_the_whole_fleet_silences_nobody(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT)
    for pmu in EVERY:
        partition.send(60_000 + pmu, SLOT + 3600, [pmu])
    assert partition.finish() == counts(used=20)


def test_frames_dated_2018_are_as_good_as_todays(ieee30):
    partition, start = Partition(ieee30), 1_520_000_000 * 60
    for n in range(5):
        assert partition.send(n * PERIOD_MS, start + n) == [start + n]


def test_a_replay_flat_out_loses_nothing_when_most_pmus_stop(ieee30):
    partition = Partition(ieee30)
    sending = [EVERY if n < 100 else range(3) for n in range(1000)]
    arrivals = [(n / 10, frames(ieee30, SLOT + n, pmus)) for n, pmus in enumerate(sending)]
    through_publisher(partition, arrivals)
    assert partition.finish() == counts(used=100 * 10 + 900 * 3)


@pytest.mark.parametrize("shift", [HOUR, 120, -HOUR])
@pytest.mark.parametrize("own_publisher", [True, False])
def test_only_the_pmu_with_a_wrong_clock_is_rejected_and_it_is_named(ieee30, shift, own_publisher):
    partition = Partition(ieee30)
    arrivals = []
    for n in range(130):
        arrivals.append((n * PERIOD_MS, frames(ieee30, SLOT + n + shift, [9])))
        arrivals += [(n * PERIOD_MS + 1, frames(ieee30, SLOT + n, [pmu])) for pmu in NINE]
    if own_publisher:
        through_publisher(partition, arrivals)
    else:
        for ms, one in arrivals:
            partition.send(ms, one.slot, one.pmus, publisher=0)
    assert partition.finish() == counts(used=1170, rejected=130)
    assert sorted(s.slot for s in partition.snapshots) == list(range(SLOT, SLOT + 130))
    rejected = [event for event in partition.events if isinstance(event, Rejected)]
    assert {(event.reason, event.pmus) for event in rejected} == {("clock", ("PMU 27",))}
    assert f"PMU 27 is {abs(shift) / 60:.1f} s" in rejected[5].message


def test_a_pmu_slightly_ahead_does_not_use_up_the_wait_of_the_others(ieee30):
    partition = Partition(ieee30)
    arrivals = [
        (n * PERIOD_MS, frames(ieee30, SLOT + n, NINE), frames(ieee30, SLOT + n + 9, [9]))
        for n in range(100)
    ]
    through_publisher(partition, arrivals)
    assert partition.finish() == counts(used=1000)


def test_a_wrong_clock_left_alone_does_not_make_the_returning_fleet_late(ieee30):
    partition = Partition(ieee30)
    alone = [(n * PERIOD_MS, frames(ieee30, SLOT + HOUR + n, [9])) for n in range(600)]
    back = [(n * PERIOD_MS, frames(ieee30, SLOT + n, NINE)) for n in range(600, 610)]
    through_publisher(partition, alone + back)
    assert partition.finish()["late"] == 0
    assert {s.slot for s in partition.snapshots} >= set(range(SLOT + 600, SLOT + 610))


def test_a_pmu_at_half_the_rate_is_neither_awaited_nor_missed_between_its_frames(ieee30):
    fleet = replace(ieee30, pmus=replace(ieee30.pmus, stride=np.array([1] * 9 + [2])))
    partition = Partition(fleet)
    for n in range(200):
        closed = partition.send(n * PERIOD_MS, SLOT + n, NINE)
        if n % 2 == 0:
            assert closed == []
            closed = partition.send(n * PERIOD_MS + 1, SLOT + n, [9])
        assert closed == [SLOT + n]
    assert not any(snapshot.missing_pmus.size for snapshot in partition.snapshots)


def test_a_repeated_leap_second_mixes_into_no_snapshot(ieee30):
    partition = Partition(ieee30)
    first = [
        (n * PERIOD_MS, frames(ieee30, SLOT + n, NINE if n == 7 else EVERY)) for n in range(60)
    ]
    again = [(1000 + n * PERIOD_MS, frames(ieee30, SLOT + n, scale=2)) for n in range(60)]
    after = [(1000 + n * PERIOD_MS, frames(ieee30, SLOT + n)) for n in range(60, 120)]
    through_publisher(partition, first + again + after)
    assert partition.finish() == counts(used=1199, late=1, duplicate=599)
    assert max(np.nanmax(np.abs(s.phasors[ieee30.is_voltage])) for s in partition.snapshots) < 1.1


@pytest.mark.parametrize("own_publisher", [True, False])
def test_an_open_breaker_stays_open_while_its_pmu_is_missing(ieee30, own_publisher):
    line = ieee30.network.branch_row(6, 8)
    channel = np.flatnonzero(ieee30.channels.branch == line)
    others = [pmu for pmu in EVERY if pmu != ieee30.channels.pmu[channel[0]]]
    steps = [(EVERY, ()), (EVERY, channel), (others, ()), (EVERY, ())]
    partition = Partition(ieee30)
    if own_publisher:
        arrivals = [
            (n * PERIOD_MS, frames(ieee30, SLOT + n, pmus, open_channels=opened))
            for n, (pmus, opened) in enumerate(steps)
        ]
        through_publisher(partition, arrivals)
    else:
        for n, (pmus, opened) in enumerate(steps):
            partition.send(n * 100, SLOT + 6 * n, pmus, publisher=0, open_channels=opened)
    by_slot = sorted(partition.snapshots, key=lambda snapshot: snapshot.slot)
    assert [s.open_branches.tolist() for s in by_slot] == [[], [line], [line], []]


def test_runs_share_neither_slots_nor_counts(ieee30):
    partition = Partition(ieee30)
    assert partition.send(0, SLOT, run="live") == [SLOT]
    partition.send(1, SLOT, [0], run="live")
    assert partition.send(2, SLOT, run="replay") == [SLOT]
    receipts = [(e.receipt.run, e.receipt.slot, len(e.receipt.duplicate)) for e in partition.events]
    assert receipts == [("live", SLOT, 0), ("live", None, 1), ("replay", SLOT, 0)]


def test_open_snapshots_are_bounded_when_the_clock_stands_still(ieee30):
    partition = Partition(ieee30, max_open=8)
    partition.tick(0, publisher=2)
    closed = [partition.send(n * PERIOD_MS, SLOT + n, NINE) for n in range(20)]
    assert closed == [[]] * 8 + [[SLOT + n] for n in range(12)]


def test_a_slot_too_old_to_be_remembered_is_not_opened_again(ieee30):
    partition = Partition(ieee30)
    for n in range(400):
        partition.send(n * PERIOD_MS, SLOT + n)
    partition.send(400 * PERIOD_MS, SLOT, [0])
    assert partition.finish() == counts(used=4000, late=1)


def test_a_stateful_estimators_snapshots_wait_for_earlier_ones(ieee30):
    partition = Partition(ieee30, in_order=True)
    partition.send(0, SLOT, NINE)
    assert partition.send(33, SLOT + 2) == []
    assert partition.tick(50) == [SLOT, SLOT + 2]
    partition.send(51, SLOT + 1)
    assert partition.finish() == counts(used=19, late=10)


def one_wrong_clock_alone(fleet, start, present, before):
    """For 2 s only PMU 9 reports, an hour ahead. Then the others are back for 600 slots."""
    others = [pmu for pmu in present if pmu != 9]
    arrivals = [(n * PERIOD_MS, frames(fleet, start + n, present)) for n in range(before)]
    for n in range(before, before + 720):
        back = [frames(fleet, start + n, others)] if n >= before + 120 else []
        arrivals.append((n * PERIOD_MS, frames(fleet, start + n + HOUR, [9]), *back))
    return arrivals


@pytest.mark.parametrize(
    ("start", "present", "before"),
    [
        (SLOT, EVERY, 60),
        (SLOT, EVERY, 0),
        (SLOT, [0, 1, 2, 9], 60),
        (1_520_000_000 * 60, EVERY, 60),
    ],
    ids=["live", "from the start", "a part of the fleet", "a replay"],
)
def test_a_wrong_clock_left_alone_does_not_take_a_stateful_estimator_ahead(
    ieee30, start, present, before
):
    partition = Partition(ieee30, in_order=True)
    through_publisher(partition, one_wrong_clock_alone(ieee30, start, present, before))
    used = before * len(present) + 600 * (len(present) - 1)
    assert partition.finish() == counts(used=used, rejected=720)
    slots = [snapshot.slot - start for snapshot in partition.snapshots]
    assert slots == [*range(before), *range(before + 120, before + 720)]
    first = next(event for event in partition.events if isinstance(event, Rejected))
    assert "PMU 27 is 3600.0 s ahead" in first.message


def test_a_worker_that_takes_over_does_not_believe_the_lone_wrong_clock_either(ieee30):
    start, first = 1_520_000_000 * 60, Partition(ieee30, in_order=True)
    first.send(0, start)
    second = Partition(ieee30)
    history = [event.receipt for event in first.events]
    second.aligner = Aligner(ieee30, AlignerSettings(), in_order=True, history=history)
    through_publisher(second, one_wrong_clock_alone(ieee30, start + 1, EVERY, 0))
    assert second.finish() == counts(used=600 * 9, rejected=720)


@pytest.mark.parametrize("period_ms", [PERIOD_MS, 0.1], ids=["live", "flat out"])
def test_a_stateful_estimator_goes_on_with_the_few_pmus_whose_time_is_right(ieee30, period_ms):
    partition = Partition(ieee30, in_order=True)
    sending = [EVERY if n < 100 else [9] for n in range(400)]
    arrivals = [(n * period_ms, frames(ieee30, SLOT + n, pmus)) for n, pmus in enumerate(sending)]
    through_publisher(partition, arrivals)
    assert partition.finish() == counts(used=1000 + 300)


@pytest.mark.parametrize("present", [EVERY, range(3)], ids=["all", "the few that there are"])
def test_a_stateful_estimator_follows_a_recording_over_a_gap(ieee30, present):
    partition = Partition(ieee30, in_order=True)
    slots = [SLOT - 2 * HOUR + n + HOUR * (n >= 10) for n in range(20)]
    through_publisher(
        partition, [(100 * n, frames(ieee30, s, present)) for n, s in enumerate(slots)]
    )
    assert [snapshot.slot for snapshot in partition.snapshots] == slots


def test_garbage_is_set_aside_and_the_stream_goes_on(ieee30):
    partition = Partition(ieee30)
    partition.read(b"garbage")
    assert partition.send(0, SLOT) == [SLOT]
    assert (partition.events[0].reason, partition.events[0].record) == ("malformed", b"garbage")
    assert partition.finish() == counts(used=10, rejected=1)


def test_a_slot_on_the_wrong_partition_is_rejected_rather_than_estimated_twice(ieee30):
    aligner = Aligner(ieee30, AlignerSettings(), (partition_of(SLOT, 4) + 1) % 4, 4)
    record = encode_record(FramesRecord(Sender("run"), frames(ieee30, SLOT)), ieee30)
    (event,) = aligner.read(0, at_ms(0), record)
    assert event.reason == "partition"
