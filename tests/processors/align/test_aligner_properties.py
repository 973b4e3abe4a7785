"""Whatever arrives, and wherever a worker dies, no frame is lost or counted twice."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streams import SLOT, at_ms, counts_of, frames, snapshots_of

from gridtwin.processors.align.aligner import Aligner, Closed
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival

HOUR = 3600 * 60
pmu_lists = st.one_of(
    st.just(list(range(10))),
    st.just(list(range(9))),
    st.lists(st.integers(0, 9), min_size=1, max_size=4),
)
deliveries = st.lists(
    st.tuples(
        st.integers(0, 15),
        st.sampled_from([0, 0, 1, 20, 49, 51, 200]),
        pmu_lists,
        st.sampled_from([0] * 8 + [HOUR, -HOUR, 60, "garbage"]),
        st.integers(0, 1),
    ),
    min_size=8,
    max_size=40,
)
bundled_or_not = pytest.mark.parametrize("span_ms", [0, 60])


def log_of(fleet, drawn, span_ms):
    """The records of two publishers in time order, and how many frames they hold."""
    publishers = [
        Publisher(fleet, "run", number, 1, 50_000_000, bundle_ns=span_ms * 10**6)
        for number in (1, 2)
    ]
    log, sent = [], 0
    for step, delay_ms, pmus, shift, who in sorted(drawn, key=lambda d: d[0] * 50 / 3 + d[1]):
        if shift == "garbage":
            log.append(b"garbage")
            sent += 1
            continue
        parts = [frames(fleet, SLOT + step + shift, pmus)]
        for index, publisher in enumerate(publishers):
            arrival = Arrival(at_ms(step * 50 / 3 + delay_ms), parts if index == who else ())
            log += [record.value for record in publisher.publish(arrival)]
        sent += len(pmus)
    return log + [one.value for each in publishers for one in each.finish() if span_ms], sent


def run(aligner, log):
    """Each event, with the offset that could have been committed just before it."""
    events = []
    for offset in range(aligner.next_offset, len(log)):
        safe = aligner.safe_offset
        events += [(event, safe) for event in aligner.read(offset, at_ms(0), log[offset])]
    safe = aligner.safe_offset
    return events + [(event, safe) for event in aligner.finish()]


@bundled_or_not
@given(deliveries, st.booleans(), st.sampled_from([2, 4096]))
def test_every_frame_has_one_fate_and_every_slot_one_snapshot(
    ieee30, span_ms, drawn, in_order, max_open
):
    log, sent = log_of(ieee30, drawn, span_ms)
    aligner = Aligner(ieee30, AlignerSettings(max_open=max_open), in_order=in_order)
    events = [event for event, _ in run(aligner, log)]
    slots = [snapshot.slot for snapshot in snapshots_of(events)]
    assert sum(counts_of(events).values()) == sent
    assert len(slots) == len(set(slots))
    assert not in_order or slots == sorted(slots)
    assert aligner.safe_offset == len(log)


@bundled_or_not
@settings(max_examples=40)
@given(deliveries, st.booleans(), st.booleans())
def test_a_takeover_after_any_receipt_changes_no_total(ieee30, span_ms, drawn, in_order, commits):
    log, sent = log_of(ieee30, drawn, span_ms)
    rules = AlignerSettings()
    first = run(Aligner(ieee30, rules, in_order=in_order), log)
    closed = [(event, safe) for event, safe in first if isinstance(event, Closed)]
    for cut, (_, safe) in enumerate(closed):
        published = [event for event, _ in closed[:cut]]
        history = [event.receipt for event in published]
        committed = safe if commits else 0
        second = Aligner(ieee30, rules, in_order=in_order, committed=committed, history=history)
        events = published + [event for event, _ in run(second, log)]
        assert sum(counts_of(events).values()) == sent
        assert set(Counter(s.slot for s in snapshots_of(events)).values()) <= {1}


def test_a_takeover_keeps_a_slot_that_was_open_for_longer_than_slots_are_remembered(ieee30):
    """A publisher has died in a backlog, so time stands still and only whole snapshots close."""
    dead, live = (Publisher(ieee30, "run", number, 1, 50_000_000) for number in (1, 2))
    records = dead.publish(Arrival(at_ms(0)))
    for step in range(400):
        pmus = range(9) if step == 1 else None
        records += live.publish(Arrival(at_ms(step * 50 / 3), [frames(ieee30, SLOT + step, pmus)]))
    log, rules = [record.value for record in records], AlignerSettings()
    published = [event for event, _ in run(Aligner(ieee30, rules), log)][:-1]
    assert SLOT + 1 not in [snapshot.slot for snapshot in snapshots_of(published)]
    second = Aligner(ieee30, rules, history=[event.receipt for event in published])
    events = published + [event for event, _ in run(second, log)]
    assert counts_of(events) == {"used": 3999, "late": 0, "duplicate": 0, "rejected": 0}


@bundled_or_not
@settings(max_examples=40)
@given(deliveries)
def test_a_takeover_makes_no_snapshot_from_fewer_frames(ieee30, span_ms, drawn):
    log, _ = log_of(ieee30, [(*d[:3], 0, d[4]) for d in drawn], span_ms)
    rules = AlignerSettings()
    closed = [event for event, _ in run(Aligner(ieee30, rules), log) if isinstance(event, Closed)]
    for cut in range(len(closed)):
        second = Aligner(ieee30, rules, history=[event.receipt for event in closed[:cut]])
        events = closed[:cut] + [event for event, _ in run(second, log)]
        missing = {s.slot: set(s.missing_pmus) for s in snapshots_of(events)}
        for undisturbed in snapshots_of(closed):
            assert missing[undisturbed.slot] <= set(undisturbed.missing_pmus)
