from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from fields import field, steps
from hypothesis import given
from hypothesis import strategies as st

from gridtwin import Simulator
from gridtwin.model.learning.teaching import Teacher
from gridtwin.phasors.model_records import ModelEncoder, decode_model
from gridtwin.phasors.model_shelf import ModelShelf
from gridtwin.phasors.slow import LearningCommand, SlowReadings, SlowRow, decode_slow, encode_slow
from gridtwin.phasors.wire import RecordError


@pytest.fixture(scope="module")
def made(ieee30):
    fleet = replace(ieee30, rate_hz=10)
    teacher = Teacher(fleet)
    for step in steps(Simulator(fleet, field()), 6):
        teacher.taught(step.snapshot)
    assert teacher.model.calibration and teacher.model.recent
    encoder, models = (
        ModelEncoder(),
        [replace(teacher.model, run="a", revision=n) for n in range(15)],
    )
    return fleet, models, [encoder.encode(model, fleet) for model in models]


def test_each_slot_finds_the_model_that_held_then_with_its_calibration(made):
    fleet, models, records = made
    shelf = ModelShelf()
    for record in records[::2]:
        shelf.add_record(fleet, decode_model(record, fleet))
    assert [shelf.at(fleet, "a", slot).revision for slot in (0, 3, 4, 99)] == [0, 2, 4, 14]
    assert shelf.at(fleet, "a", 3).calibration is shelf.at(fleet, "a").calibration
    assert np.array_equal(shelf.at(fleet, "a").calibration.branch, models[0].calibration.branch)
    assert shelf.at(fleet, "b") is None and len(records[1]) < len(records[0]) / 3


def test_whoever_joins_late_waits_for_the_calibration(made):
    fleet, _, records = made
    shelf = ModelShelf()
    for record in records[3:]:
        shelf.add_record(fleet, decode_model(record, fleet))
    assert shelf.at(fleet, "a", 9) is None and shelf.at(fleet, "a", 10).calibration


def test_a_model_of_other_sizes_is_refused(made):
    fleet, models, _ = made
    with pytest.raises(RecordError, match="other sizes"):
        decode_model(
            ModelEncoder().encode(replace(models[0], distrusted=np.array([50])), fleet), fleet
        )


@given(data=st.data())
def test_a_damaged_model_is_refused_or_read_as_it_was(made, data):
    fleet, models, records = made
    damaged = bytearray(records[1])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    with suppress(RecordError):
        found = decode_model(bytes(damaged), fleet).model
        assert np.array_equal(found.recent.voltage_pu, models[1].recent.voltage_pu)


@pytest.mark.parametrize(
    "record",
    [
        LearningCommand(action="reset", run="a"),
        SlowReadings(rows=(SlowRow(bus="Glen Lyn", p_mw=1),)),
    ],
)
def test_slow_inputs_come_back_as_they_went(record):
    assert decode_slow(encode_slow(record)) == record


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"kind": "readings", "rows": [{"bus": 1}]}', "none of p_mw"),
        ('{"kind": "readings", "rows": [{"bus": 1, "open": true}]}', "needs to_bus"),
        ('{"kind": "readings", "rows": [{"bus": 1, "p_kw": 3}]}', "p_kw"),
        ('{"kind": "readings", "version": 2, "rows": [{"bus": 1, "p_mw": 3}]}', "version"),
        ('{"kind": "readings", "rows": [{"bus": 1, "p_mw": NaN}]}', "finite"),
        ('{"rows": []}', "kind"),
        ("[" * 5000, "JSON"),
    ],
)
def test_a_wrong_slow_input_is_refused_with_its_cause(text, words):
    with pytest.raises(RecordError, match=words):
        decode_slow(text.encode())
