"""A stream in bundles gives the snapshots of one in single records."""

from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, at_ms, counts_of, damaged, frames, snapshots_of

from gridtwin.phasors.bundles import decode_any, decode_truths
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.records import MAX_RECORD_BYTES
from gridtwin.phasors.results import Rejected
from gridtwin.phasors.wire import RecordError
from gridtwin.processors.align.aligner import Aligner
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.producers.packing import Truths
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.producers.source import Arrival
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator

SPAN_NS = 25_000_000


def log_of(fleet, arrivals, span_ns=SPAN_NS, partitions=1):
    publisher = Publisher(fleet, "run", 1, partitions, 50_000_000, True, span_ns)
    return [one for arrival in arrivals for one in publisher.publish(arrival)] + publisher.finish()


def read(fleet, log, partitions=1):
    aligners = [Aligner(fleet, AlignerSettings(), one, partitions) for one in range(partitions)]
    events = []
    for record in log:
        aligner = aligners[record.partition]
        events += aligner.read(aligner.next_offset, 0, record.value, record.given_up)
    return events + [event for aligner in aligners for event in aligner.finish()]


def test_a_fast_stream_takes_a_fifth_of_the_records_and_no_snapshot_fewer_frames(ieee30):
    fleet = replace(ieee30, rate_hz=1000)
    simulator = Simulator(fleet, load_scenario("default"))
    arrivals = list(SimulatedFleet(simulator, 1, lambda: at_ms(0), lambda _: None).arrivals())
    single, bundled = (log_of(fleet, arrivals, span_ns, 4) for span_ns in (0, SPAN_NS))
    assert 5 * len(bundled) < len(single)
    before, after = read(fleet, single, 4), read(fleet, bundled, 4)
    assert sum(counts_of(after).values()) == sum(counts_of(before).values()) > 9000
    assert counts_of(after)["rejected"] == 0 < counts_of(after)["late"] <= counts_of(before)["late"]
    snapshots = {snapshot.slot: snapshot for snapshot in snapshots_of(after)}
    assert len(snapshots) == len(snapshots_of(before)) == 1000
    for snapshot in snapshots_of(before):
        known = np.isfinite(snapshot.phasors)
        assert (snapshots[snapshot.slot].phasors[known] == snapshot.phasors[known]).all()


def test_a_pmu_that_is_given_up_in_a_bundle_is_not_waited_for(ieee30):
    parts = [frames(ieee30, SLOT + step, range(9) if step == 40 else None) for step in range(41)]
    arrivals = [Arrival(at_ms(step), [part]) for step, part in enumerate(parts)]
    events = read(ieee30, log_of(ieee30, [*arrivals, Arrival(at_ms(43)), Arrival(at_ms(60))]))
    assert [one.receipt.wait_end_ns for one in events if one.receipt.wait_end_ns] == [at_ms(43)]


def test_a_missing_pmu_keeps_the_breakers_of_its_own_time(ieee30):
    parts = [
        frames(ieee30, SLOT, range(1, 10)),
        frames(ieee30, SLOT + 1, open_channels=[1]),
        frames(ieee30, SLOT + 2, range(1, 10)),
        frames(ieee30, SLOT + 3),
    ]
    events = read(ieee30, log_of(ieee30, [Arrival(at_ms(k), [p]) for k, p in enumerate(parts)]))
    opened = {one.slot - SLOT: len(one.open_branches) for one in snapshots_of(events)}
    assert opened == {0: 0, 1: 1, 2: 1, 3: 0}


def test_a_part_that_cannot_be_used_costs_no_other(ieee30):
    parts = [frames(ieee30, SLOT), frames(ieee30, SLOT + 1, [3], scale=np.nan)]
    parts += [frames(ieee30, -5, [4]), frames(ieee30, SLOT + 2)]
    events = read(ieee30, log_of(ieee30, [Arrival(at_ms(0), parts)]))
    assert counts_of(events) == {"used": 20, "late": 0, "duplicate": 0, "rejected": 2}
    assert [one.reason for one in events if isinstance(one, Rejected)] == ["values", "clock"]


def test_a_replay_at_full_speed_fills_no_bundle_past_the_limit(ieee30):
    arrivals = [Arrival(at_ms(0), [frames(ieee30, SLOT + step)]) for step in range(1000)]
    sizes = [len(record.value) for record in log_of(ieee30, arrivals)]
    assert sum(sizes) > MAX_RECORD_BYTES // 8 > max(sizes)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_bundle_is_refused_whole_or_has_every_frame_counted(ieee30):
    parts = [frames(ieee30, SLOT, [0], open_channels=[1]), frames(ieee30, SLOT + 1, [1])]
    value = log_of(ieee30, [Arrival(at_ms(0), parts)])[0].value
    refused = 0
    for data in damaged(value):
        aligner = Aligner(ieee30, AlignerSettings())
        counted = sum(counts_of(aligner.read(0, at_ms(0), data) + aligner.finish()).values())
        try:
            decode_any(data, ieee30)
        except RecordError:
            refused += 1
            assert counted == 1
        else:
            assert counted == 2
    assert 0 < refused < len(list(damaged(value)))


@pytest.mark.parametrize(("bundled", "records"), [(False, 5), (True, 2)])
def test_true_states_come_back_with_their_own_open_branches(ieee30, bundled, records):
    truths, voltage = Truths(ieee30, "run", bundled), ieee30.network.buses.voltage_pu
    opened = [np.array([], np.int64)] * 3 + [np.array([4])] * 2
    for step, branches in enumerate(opened):
        truths.add(Truth(SLOT + step, (1 + step) * voltage, branches))
    sent = truths.take()
    back = [truth for record in sent for _, truth in decode_truths(record.value, ieee30)]
    assert len(sent) == records and not truths.take()
    assert [(one.slot - SLOT, len(one.open_branches)) for one in back] == [
        (step, step > 2) for step in range(5)
    ]
    assert back[4].voltage_pu == pytest.approx(5 * voltage)
    with pytest.raises(RecordError, match="cut off"):
        decode_truths(sent[0].value[:-5], ieee30)
