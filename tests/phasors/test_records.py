import json
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from streams import SLOT, Partition, frames

from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.records import (
    FramesRecord,
    Sender,
    Tick,
    decode_record,
    encode_record,
    partition_of,
)
from gridtwin.phasors.result_records import decode_result, decode_truth, encode_result, encode_truth
from gridtwin.phasors.results import Result
from gridtwin.phasors.wire import RecordError


def counted(layout, *values):
    return struct.pack(f"<I{len(values)}{layout}", len(values), *values)


def as_json(fleet, **changes):
    frame = {"pmu": "PMU 1", "phasors": [[1.06, 0], [2, 90], None], "frequency_hz": 59.9}
    record = {"version": 1, "fleet": fleet.fingerprint.hex(), "run": "lab", "slot": SLOT}
    return json.dumps(record | {"frames": [frame]} | changes).encode()


def binary(fleet, **options):
    return encode_record(FramesRecord(Sender("run"), frames(fleet, SLOT, **options)), fleet)


@pytest.fixture(scope="module")
def result(ieee30):
    partition = Partition(ieee30)
    partition.send(0, SLOT, [*range(9), 4], open_channels=[1])
    partition.read(b"garbage")
    partition.tick(50)
    closed = partition.events[-1]
    (estimate,) = Panel(ieee30, ["wls-approx"]).estimate([closed.snapshot])
    return Result(closed.receipt, estimate, 5, 7)


def test_the_binary_form_is_the_documented_layout(ieee30):
    data = b"".join(
        [
            b"GT\x01\x01" + ieee30.fingerprint + struct.pack("<Qq", 7, 123),
            counted("B", *b"lab") + counted("I", 2),
            struct.pack("<qqI", SLOT, SLOT - 1, 10) + counted("I", 0) + counted("d", 59.9),
            struct.pack("<I6d", 3, 1.06, 0, 0, 2, 0, 0) + counted("I", 2),
        ]
    )
    record = decode_record(data, ieee30)
    assert (record.sender.run, record.sender.publisher, record.sender.stamp_ns) == ("lab", 7, 123)
    assert (record.frames.slot, record.median_slot, record.voters) == (SLOT, SLOT - 1, 10)
    assert record.frames.phasors.tolist() == [1.06, 2j, 0]
    assert record.frames.breaker_open.tolist() == [False, False, True]
    assert encode_record(record, ieee30) == data


@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf", b"\r\n  "])
def test_the_json_form_gives_polar_phasors_in_degrees(ieee30, start):
    record = decode_record(start + as_json(ieee30), ieee30)
    assert (record.sender.run, record.frames.slot, record.frames.pmus) == ("lab", SLOT, [0])
    np.testing.assert_allclose(record.frames.phasors[:2], [1.06, 2j], atol=1e-15)
    assert np.isnan(record.frames.phasors[2])


def test_slots_are_partitioned_by_the_crc32_of_their_digits():
    assert partition_of(123456789, 1000) == 0xCBF43926 % 1000


@pytest.mark.parametrize(
    ("make", "reason", "words"),
    [
        (lambda fleet: b"", "malformed", "not 'GT'"),
        (lambda fleet: binary(fleet)[:-9], "malformed", "cut off"),
        (lambda fleet: binary(fleet) + b"\n", "malformed", "1 bytes after"),
        (lambda fleet: binary(fleet) + bytes(4 << 20), "oversized", "limit is 4194304"),
        (lambda fleet: b"GT\x01\x02" + binary(fleet)[4:], "version", "version 2"),
        (lambda fleet: binary(replace(fleet, rate_hz=50)), "fleet", "ieee30, 10 PMUs, 60 Hz"),
        (lambda fleet: binary(fleet, scale=np.nan), "values", "No phasor"),
        (lambda fleet: as_json(fleet)[:-1], "malformed", "not JSON"),
        (lambda fleet: as_json(fleet, version=2, novelty=1), "version", "version 2"),
        (lambda fleet: as_json(fleet, slot=1 << 70), "clock", "between 1970 and 2116"),
        (lambda fleet: as_json(fleet, run="a b"), "malformed", "'a b'"),
        (lambda fleet: as_json(fleet, frames=[]), "malformed", "no frame"),
        (lambda fleet: as_json(fleet, frames=[{"pmu": "X", "phasors": []}]), "fleet", "'X'"),
        (lambda f: as_json(f, frames=[{"pmu": "PMU 1", "phasors": []}]), "malformed", "3 channels"),
    ],
)
def test_a_bad_record_is_refused_with_its_reason(ieee30, make, reason, words):
    with pytest.raises(RecordError, match=words) as refusal:
        decode_record(make(ieee30), ieee30)
    assert refusal.value.reason == reason


def test_one_infinite_phasor_is_missing_and_the_rest_are_kept(ieee30):
    sent = frames(ieee30, SLOT)
    sent.phasors[4] = complex(np.inf, 1)
    record = decode_record(encode_record(FramesRecord(Sender("run"), sent), ieee30), ieee30)
    assert np.flatnonzero(np.isnan(record.frames.phasors)).tolist() == [4]


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), min_size=1, max_size=3))
def test_damaged_bytes_are_read_or_refused_but_never_crash(ieee30, result, damage):
    tick = encode_record(Tick(Sender("run", 1, 1)), ieee30)
    records = [(decode_record, data) for data in (binary(ieee30, pmus=[0]), as_json(ieee30), tick)]
    for decode, data in [*records, (decode_result, encode_result(result, ieee30))]:
        damaged = bytearray(data)
        for position, value in damage:
            damaged[position % len(data)] = value
        try:
            assert decode(bytes(damaged), ieee30) is not None
        except RecordError as error:
            assert str(error)


def test_a_result_keeps_its_counts_exactly_and_its_values_to_seven_digits(ieee30, result):
    read = decode_result(encode_result(result, ieee30), ieee30)
    receipt = read.receipt
    assert (receipt.slot, receipt.offset, receipt.resume_offset) == (SLOT, 1, 2)
    assert (receipt.duplicate.tolist(), receipt.reasons) == ([4], {"malformed": 1})
    assert receipt.used.tolist() == [True] * 9 + [False]
    assert read.estimate.check == result.estimate.check
    assert read.estimate.snapshot.open_branches.tolist() == [ieee30.channels.branch[1]]
    assert list(read.estimate.states) == ["wls-approx", "wls"]
    np.testing.assert_allclose(
        read.estimate.snapshot.phasors, result.estimate.snapshot.phasors, 1e-7
    )
    for name, state in result.estimate.states.items():
        np.testing.assert_allclose(read.estimate.states[name].voltage_pu, state.voltage_pu, 1e-7)
        assert np.array_equal(read.estimate.states[name].status, state.status)
        assert np.array_equal(read.estimate.states[name].critical, state.critical)


def test_the_true_state_is_no_frames_record(ieee30):
    data = encode_truth("run", Truth(SLOT, ieee30.network.buses.voltage_pu), ieee30)
    run, truth = decode_truth(data, ieee30)
    assert (run, truth.slot, abs(truth.voltage_pu[0])) == ("run", SLOT, pytest.approx(1.06))
    with pytest.raises(RecordError, match="out of place"):
        decode_record(data, ieee30)
