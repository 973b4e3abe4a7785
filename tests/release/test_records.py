"""The release's records are read as they were then, and written with the same bytes."""

import json

import pytest
from release.surface import differences, frozen, plain, records

from gridtwin.phasors.records import decode_record, encode_record
from gridtwin.phasors.result_records import decode_result, decode_truth, encode_result, encode_truth
from gridtwin.transport.control import ControlCodec

CODECS = {
    "frames": (decode_record, encode_record),
    "estimates": (decode_result, encode_result),
    "truth": (decode_truth, lambda decoded, fleet: encode_truth(*decoded, fleet)),
}


@pytest.mark.parametrize("topic", CODECS)
def test_a_record_keeps_its_values_and_its_bytes(topic, ieee30):
    decode, encode = CODECS[topic]
    values = [value for _, value in records(topic) if value != b"not a record"]
    decoded = [decode(value, ieee30) for value in values]
    assert differences(plain(decoded), frozen("decoded")[topic]) == []
    for value, one in zip(values, decoded, strict=True):
        assert value.startswith(b"{") or encode(one, ieee30) == value


def test_a_control_record_keeps_its_keys_and_values():
    codec, values = ControlCodec(), [value for _, value in records("control")]
    assert [json.loads(value)["kind"] for value in values] == ["request", "report"]
    for value in values:
        assert differences(json.loads(codec.encode(codec.decode(value))), json.loads(value)) == []
