from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, at_ms, frames

from gridtwin.errors import InputError
from gridtwin.fleet.channels import Channels
from gridtwin.phasors.records import Tick, decode_record
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival


def publish(publisher, fleet, ms, *parts):
    outgoing = publisher.publish(Arrival(at_ms(ms), parts))
    return [(record.partition, decode_record(record.value, fleet)) for record in outgoing]


def test_frames_of_a_slot_that_arrive_together_share_a_record(ieee30):
    publisher = Publisher(ieee30, "run", 1, 1, 50_000_000)
    parts = [frames(ieee30, SLOT, [3]), frames(ieee30, SLOT + 1, [4]), frames(ieee30, SLOT, [1])]
    records = [record.frames for _, record in publish(publisher, ieee30, 0, *parts)]
    assert [(f.slot, f.pmus.tolist()) for f in records] == [(SLOT, [3, 1]), (SLOT + 1, [4])]
    assert publisher.frames_sent == 3


@pytest.mark.parametrize("wait_ns", [50_000_000, 4_000_000])
def test_every_idle_partition_is_ticked_once_a_wait_but_20_times_a_second_at_most(ieee30, wait_ns):
    publisher = Publisher(ieee30, "run", 1, 3, wait_ns)
    ticked = [(ms, p) for ms in range(0, 110, 10) for p, _ in publish(publisher, ieee30, ms)]
    assert ticked == [(ms, partition) for ms in (0, 50, 100) for partition in range(3)]


def test_a_tick_follows_as_soon_as_the_wait_for_a_missing_pmu_ends(ieee30):
    publisher = Publisher(ieee30, "run", 1, 1, 50_000_000)
    publish(publisher, ieee30, 0)
    publish(publisher, ieee30, 7, frames(ieee30, SLOT, range(9)))
    publish(publisher, ieee30, 8, frames(ieee30, SLOT + 1))
    ticks = [ms for ms in range(9, 90) if publish(publisher, ieee30, ms)]
    assert ticks == [57]


def test_while_frames_flow_idle_partitions_are_ticked_only_along_with_them(ieee30):
    publisher, ticked = Publisher(ieee30, "run", 1, 4, 50_000_000), []
    for ms in range(1000):
        parts = [frames(ieee30, SLOT + ms // 17)] if ms % 17 == 0 else []
        if any(isinstance(one, Tick) for _, one in publish(publisher, ieee30, ms, *parts)):
            ticked.append(ms)
    assert ticked == list(range(0, 1000, 51))


def test_in_a_fast_stream_later_frames_end_the_waits_and_a_tick_only_the_last(ieee30):
    fleet = replace(ieee30, rate_hz=1000)
    publisher = Publisher(fleet, "run", 1, 2, 50_000_000)
    sent = [publish(publisher, fleet, k, frames(fleet, SLOT + k, range(9))) for k in range(200)]
    assert sum(isinstance(record, Tick) for each in sent for _, record in each) < 10
    after = [pair for ms in range(200, 260) for pair in publish(publisher, fleet, ms)]
    last_partition = sent[-1][0][0]
    assert max(tick.sender.stamp_ns for p, tick in after if p == last_partition) >= at_ms(249)


def test_stamps_never_go_back_and_the_last_tick_says_goodbye(ieee30):
    publisher = Publisher(ieee30, "run", 1, 1, 50_000_000)
    publish(publisher, ieee30, 100)
    ((_, record),) = publish(publisher, ieee30, 40, frames(ieee30, SLOT))
    assert record.sender.stamp_ns == at_ms(100)
    goodbye = decode_record(publisher.finish()[0].value, ieee30)
    assert isinstance(goodbye, Tick) and goodbye.final


def test_of_two_pmus_that_disagree_the_one_nearer_to_now_sets_the_median(ieee30):
    for wrong in (SLOT - 9000, SLOT + 9000):
        publisher = Publisher(ieee30, "run", 1, 1, 50_000_000)
        sent = publish(publisher, ieee30, 0, frames(ieee30, SLOT, [0]), frames(ieee30, wrong, [1]))
        assert (sent[1][1].median_slot, sent[1][1].voters) == (SLOT, 2)


def test_an_overtaken_frame_does_not_close_a_breaker_again(ieee30):
    publisher = Publisher(ieee30, "run", 1, 1, 50_000_000)
    publish(publisher, ieee30, 0, frames(ieee30, SLOT + 1, open_channels=[1]))
    ((_, record),) = publish(publisher, ieee30, 1, frames(ieee30, SLOT, [0]))
    assert record.sender.open_channels.tolist() == [1]


def test_a_fleet_too_large_for_a_record_is_refused(ieee30):
    rows = np.zeros(200_001, np.int64)
    fleet = replace(ieee30, channels=Channels(rows, rows, rows, rows, rows))
    with pytest.raises(InputError, match="200,001 channels"):
        Publisher(fleet, "run", 1, 4, 10**6)
