"""Without `wait_ms`, a snapshot waits for a PMU only while its frame is still likely."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streams import SLOT, at_ms, counts_of, frames, snapshots_of

from gridtwin.processors.align.aligner import Aligner, Closed
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival

PERIOD_MS = 17


def log_of(fleet, delays_ms, owners=(0,) * 10):
    """A row of delays for each slot, with NaN for a frame that never comes."""
    publishers = [Publisher(fleet, "run", 1 + n, 1, 50_000_000, True) for n in set(owners)]
    arrivals = np.round(delays_ms) + PERIOD_MS * np.arange(len(delays_ms))[:, None]
    log = []
    for ms in range(PERIOD_MS * len(delays_ms) + 200):
        steps, pmus = np.nonzero(arrivals == ms)
        for number, publisher in enumerate(publishers):
            own = np.take(owners, pmus) == number
            parts = [
                frames(fleet, SLOT + int(step), pmus[own & (steps == step)])
                for step in np.unique(steps[own])
            ]
            log += publisher.publish(Arrival(at_ms(ms), parts))
    return log


def read(fleet, log, history=(), **rules):
    aligner = Aligner(fleet, AlignerSettings(**rules), history=[one.receipt for one in history])
    events = list(history)
    for offset in range(aligner.next_offset, len(log)):
        events += aligner.read(offset, 0, log[offset].value, log[offset].given_up)
    return events + aligner.finish()


def waits_ms(events):
    receipts = (event.receipt for event in events if isinstance(event, Closed))
    return {
        one.slot - SLOT: (one.wait_end_ns - one.first_arrival_ns) / 1e6
        for one in receipts
        if one.wait_end_ns
    }


def steady(slots=70):
    """PMU 9 is on a slow link."""
    return np.tile([0.0] * 9 + [20.0], (slots, 1))


def test_each_pmu_is_waited_for_by_its_own_delays_once_they_are_known(ieee30):
    delays = steady()
    delays[[10, 50, 60], [3, 3, 9]] = np.nan
    events = read(ieee30, log_of(ieee30, delays))
    assert waits_ms(events) == {10: 50, 50: 20, 60: 33}
    assert counts_of(events) == {"used": 697, "late": 0, "duplicate": 0, "rejected": 0}


def test_a_wait_that_is_set_stays_fixed(ieee30):
    delays = np.zeros((50, 10))
    delays[[40, 45], 3] = np.nan, 30
    log = log_of(ieee30, delays)
    assert waits_ms(read(ieee30, log)) == {40: 3, 45: 3}
    assert waits_ms(read(ieee30, log, wait_ms=50)) == {40: 50}


def test_a_link_that_turns_slow_costs_three_frames(ieee30):
    delays = np.zeros((70, 10))
    delays[40:, 4] = 12
    assert counts_of(read(ieee30, log_of(ieee30, delays)))["late"] == 3


def test_a_pmu_that_is_suddenly_early_makes_no_other_late(ieee30):
    delays = np.full((70, 10), 30.0)
    delays[40:, 4] = 0
    assert counts_of(read(ieee30, log_of(ieee30, delays)))["late"] == 0


def test_a_publisher_gives_up_only_its_own_pmus(ieee30):
    delays = np.tile([0.0] * 6 + [15.0] * 4, (60, 1))
    delays[[40, 50], [1, 8]] = np.nan
    events = read(ieee30, log_of(ieee30, delays, (0,) * 6 + (1,) * 4))
    assert [one.slot - SLOT for one in snapshots_of(events)] == list(range(60))
    assert waits_ms(events) == {50: 18} and counts_of(events)["late"] == 0


@pytest.mark.parametrize("draw", ["exponential", "lognormal"])
def test_on_links_with_long_tails_few_frames_are_late(ieee30, draw):
    delays = 2 * getattr(np.random.default_rng(0), draw)(size=(600, 10))
    assert counts_of(read(ieee30, log_of(ieee30, delays)))["late"] < 0.005 * delays.size


@pytest.mark.parametrize("header", [b"x", bytes(8), bytes(13), bytes(8) + b"\x0a\0\0\0"])
def test_a_damaged_header_is_set_aside(ieee30, header):
    tick = Publisher(ieee30, "run", 1, 1, 50_000_000).finish()[0]
    (rejected,) = Aligner(ieee30, AlignerSettings()).read(0, 0, tick.value, header)
    assert "gridtwin.given-up.1" in rejected.message


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.integers(33, 40), st.integers(0, 9), st.sampled_from([2, 9, 45, 70]))),
)
def test_a_takeover_gives_the_same_snapshots(ieee30, hiccups):
    delays = np.zeros((42, 10))
    for step, pmu, delay_ms in hiccups:
        delays[step, pmu] = delay_ms
    log = log_of(ieee30, delays)
    first = read(ieee30, log)
    missing = {one.slot: one.missing_pmus.tolist() for one in snapshots_of(first)}
    for cut in range(32, len(first)):
        again = read(ieee30, log, first[:cut])
        assert counts_of(again) == counts_of(first)
        assert {one.slot: one.missing_pmus.tolist() for one in snapshots_of(again)} == missing
