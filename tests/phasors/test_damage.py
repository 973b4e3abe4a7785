"""Whichever byte of a record is damaged, it is refused or else all that follows can take it."""

from contextlib import suppress
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from streams import SLOT, Partition, damaged, frames, result_at

from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.fleet_records import decode_fleet, encode_fleet
from gridtwin.phasors.records import FramesRecord, Sender, Tick, encode_record
from gridtwin.phasors.result_records import decode_result, decode_truth, encode_result, encode_truth
from gridtwin.phasors.results import Result
from gridtwin.phasors.wire import RecordError
from gridtwin.processors.align.aligner import Closed
from gridtwin.processors.summary import Summary
from gridtwin.storage.line_protocol import render
from gridtwin.storage.tables import Tabulator
from gridtwin.transport.control import ControlCodec, Report, Request
from gridtwin.transport.health import Health, decode_health

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def survivors(data, decode):
    found = []
    for value in damaged(data):
        with suppress(RecordError):
            found.append(decode(value))
    return found


def test_results_and_truths_are_refused_or_can_be_stored(fleet_of):
    fleet, summary = fleet_of("ieee14"), Summary()
    truth = encode_truth("run", Truth(SLOT, fleet.network.buses.voltage_pu), fleet)
    truths = survivors(truth, lambda data: decode_truth(data, fleet))
    result = encode_result(result_at(fleet, SLOT), fleet)
    results = survivors(result, lambda data: decode_result(data, fleet))
    assert len(result) < len(results) < 2 * len(result)
    for one in results:
        summary.add(one)
    rows = Tabulator(fleet, None).rows(results, truths)
    times = [int(line.rpartition(" ")[2]) for table in rows for line in render(table, rows[table])]
    assert min(times) >= 0 and max(times) < 2**63 and summary.estimates > len(result)


def test_each_damaged_frames_record_is_counted_and_no_tick_raises(ieee30):
    record = encode_record(FramesRecord(Sender("run", 1, 5), frames(ieee30, SLOT, [0])), ieee30)
    for value in damaged(record):
        partition = Partition(ieee30)
        partition.read(value)
        assert sum(partition.finish().values()) == 1
        assert [decode_result(encode_result(r, ieee30), ieee30) for r in results_of(partition)]
    for value in damaged(encode_record(Tick(Sender("run", 1, 5)), ieee30)):
        partition = Partition(ieee30)
        partition.read(value)
        assert partition.finish()["used"] == 0


def results_of(partition):
    closed = (event for event in partition.events if isinstance(event, Closed))
    return [Result(event.receipt, None, 1, 2) for event in closed]


def test_json_records_are_refused_or_keep_their_kind():
    codec = ControlCodec()
    request = Request(run="run", id="1", event={"kind": "silence"})
    for record in (request, Report(run="run", in_force=[], scenario="")):
        assert {type(one) for one in survivors(codec.encode(record), codec.decode)} == {
            type(record)
        }
    health = Health(service="write", instance="1", trouble="Behind.").model_dump_json().encode()
    assert {type(one) for one in survivors(health, decode_health)} == {Health}


def assert_alike(one, other):
    if is_dataclass(one):
        for field in fields(one):
            assert_alike(getattr(one, field.name), getattr(other, field.name))
    else:
        assert type(one) is type(other)
        np.testing.assert_equal(one, other)


def test_a_fleet_travels_whole_or_not_at_all(fleet_of):
    fleet = fleet_of("ieee14")
    assert_alike(decode_fleet(encode_fleet(fleet)), fleet)
    # Only gzip's own header has bytes that nothing depends on.
    assert {encode_fleet(one) for one in survivors(encode_fleet(fleet), decode_fleet)} == {
        encode_fleet(fleet)
    }
