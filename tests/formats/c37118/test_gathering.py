from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, Receiver, damaged, frames

from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.configuration import encode_configuration
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.framing import BODY, FrameType, stamp_of, wrap
from gridtwin.formats.c37118.gathering import Gathering
from gridtwin.formats.c37118.messages import Format, TimeQuality
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.receiver import Converter, Stream
from gridtwin.formats.c37118.transmitter import Transmitter


def stream_of(sender, pmu, sent, number_format):
    """One PMU's configuration and frame, in a number format of its own."""
    raw = sender.encode_configuration(2, 0, pmu) + sender.encode_each(sent)[pmu]
    configuration, data = Parser().feed(raw)
    (station,) = configuration.stations
    specs = tuple(replace(spec, scale=0.5 if spec.is_current else 9) for spec in station.phasors)
    station = replace(station, format=Format(number_format), phasors=specs)
    configuration = replace(configuration, stations=(station,))
    data = replace(data, stat=np.array([(pmu == 4) << 14]))
    return b"".join(encode_configuration(configuration)) + DataCodec(configuration).encode(data)


def test_streams_decoded_together_give_what_each_gives_alone(fleet_of):
    fleet, counts, counts_alone = fleet_of("ieee30", "all"), Counter(), Counter()
    wiring = default_wiring(fleet)
    sender, converter = Transmitter(wiring, separate=True), Converter(wiring, counts)
    gathering, streams = Gathering(converter), [Stream(converter, "lab") for _ in range(30)]
    # Then half fall silent, and the others change their formats.
    for slot, pmus in ((SLOT, range(29, -1, -1)), (SLOT + 1, range(0, 30, 2))):
        sent, alone = frames(fleet, slot, open_channels=[1, 40]), []
        for pmu in pmus:
            raw = stream_of(sender, pmu, sent, (pmu + slot) % 16)
            gathering.add(streams[pmu], Parser().scan(raw)[1])
            alone += filter(
                None, [Receiver(wiring, "", counts_alone).receive(Parser().feed(raw)[1])]
            )
        (together,) = gathering.take()
        assert together.slot == slot and together.breaker_open.any()
        for name in ("pmus", "phasors", "frequency_hz", "breaker_open"):
            expected = np.concatenate([getattr(one, name) for one in alone])
            np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-12)
    assert counts == counts_alone == {"passed": 43, "pmu_error": 2}


@pytest.fixture
def parse(ieee30):
    """parse(pmu, frame) gives that stream's lane. Each PMU's frames of three slots come with it."""
    wiring = default_wiring(ieee30)
    sender, converter = Transmitter(wiring, separate=True), Converter(wiring, Counter())
    parser, streams = Parser(), [Stream(converter, "lab") for _ in range(10)]
    parser.scan(b"".join(sender.encode_configuration(2, 0, pmu) for pmu in range(10)))

    def parse(pmu, frame):
        return parse.gathering.add(streams[pmu], *parser.scan(frame))

    parse.gathering = Gathering(converter)
    parse.sent = [sender.encode_each(frames(ieee30, SLOT + n, scale=1 + n)) for n in range(3)]
    return parse


def test_lanes_give_what_was_sent_and_leave_a_new_time_or_a_piece_to_the_parser(ieee30, parse):
    first, second, third = parse.sent
    lanes = [parse(pmu, first[pmu]) for pmu in range(10)]
    parse.gathering.take()
    for pmu, lane in enumerate(lanes):
        assert lane.add(first[pmu]) == first[pmu]
    parse(0, second[0])
    parse(0, third[0])
    for pmu in range(1, 10):
        assert lanes[pmu].add(second[pmu] + third[pmu] + third[pmu][:-1]) == third[pmu][:-1]
    for n, taken in zip((1, 2), parse.gathering.take(), strict=True):
        assert taken.slot == SLOT + n
        assert taken.phasors == pytest.approx(frames(ieee30, 0, scale=1 + n).phasors, rel=1e-6)


def test_a_lane_takes_no_damage_repeat_or_announcement_and_none_opens_before_a_leap(parse):
    first, second, third = parse.sent
    lane, frame = parse(1, first[1]), second[1]
    parse(0, second[0])
    announcing = wrap(FrameType.DATA, stamp_of(frame), b"\x04" + frame[BODY][1:])
    for other in (*damaged(frame), announcing, second[2]):
        assert lane.add(other) == other
    assert lane.add(frame + frame) == frame
    pending = stamp_of(third[1])._replace(quality=TimeQuality.LEAP_PENDING.value)
    assert parse(1, announcing) is None
    assert parse(1, wrap(FrameType.DATA, pending, third[1][BODY])) is None
