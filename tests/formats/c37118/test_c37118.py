import os
import re
import shutil
import struct
import subprocess
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.configuration import encode_configuration
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.framing import (
    FrameType,
    encode_command,
    encode_header,
    is_intact,
    wrap,
)
from gridtwin.formats.c37118.messages import (
    AnalogSpec,
    Command,
    Configuration,
    Data,
    Format,
    Header,
    PhasorSpec,
    Stamp,
    Station,
    Unreadable,
)
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.transmitter import Transmitter
from gridtwin.phasors.frames import Frames

STREAMS = {"1PMU_TCP": 252, "1PMU_UDP": 356, "4in1PMU_TCP": 1342, "integer_example": 1}
STAMP = Stamp(9, 1_700_000_000, 250_000)
PHASORS = np.array([230e3 * np.exp(3.1j), 410 * np.exp(-0.5j)])


def configured(number_format=15, kind=2):
    phasors = PhasorSpec("V", False, 10), PhasorSpec("I", True, 0.02)
    bits = tuple(f"CB {bit}" for bit in range(16))
    station = Station("Nørd", 7, Format(number_format), phasors, (AnalogSpec("P"),), bits, 50)
    return Configuration(STAMP, 1_000_000, 50, (station,), kind)


def data_frame(configuration, phasors=PHASORS, frequency=49.95):
    fields = [0], phasors, [frequency], [-0.25], [-12], [0x8001]
    return DataCodec(configuration).encode(Data(STAMP, configuration, *map(np.array, fields)))


def head(configuration):
    return b"".join(encode_configuration(configuration))


def only(kind, messages):
    return [message for message in messages if isinstance(message, kind)]


def tshark(frames, folder):
    if not shutil.which("tshark") and not os.environ.get("CI"):
        pytest.skip("tshark is not installed")
    (folder / "hex").write_text("".join(f"0 {frame.hex(' ')}\n" for frame in frames))
    run = {"cwd": folder, "check": True, "capture_output": True, "text": True}
    subprocess.run(["text2pcap", "-u", "4713,4713", "hex", "pcap"], **run)
    command = ["tshark", "-r", "pcap", "-d", "udp.port==4713,synphasor", "-O", "synphasor"]
    return subprocess.run(command, **run).stdout


def assert_agrees_with_tshark(text, configuration, data):
    def numbers(pattern):
        return [float(number) for number in re.findall(pattern, text)]

    stations = configuration.stations
    assert re.findall(r'Station #\d+: "(.*?) *"', text) == [one.name for one in stations]
    assert numbers(r"Data source ID\): (\d+)") == [one.id for one in stations]
    names = [phasor.name for station in stations for phasor in station.phasors]
    assert re.findall(r'Phasor name #\d+: "(.*?) *"', text) == names
    assert numbers(r"transmission: (\d+)") == [configuration.data_rate]
    assert numbers(r"second \(raw\): (\d+)")[1:] == [one.stamp.fraction for one in data]
    dates = re.findall(r"SOC time stamp: (.*?)\.", text)[1:]
    seconds = [datetime.strptime(d, "%b %d, %Y %X").replace(tzinfo=UTC).timestamp() for d in dates]
    assert seconds == [one.stamp.second for one in data]
    parts = np.array(re.findall(r"alt +([-\d.]+)\+j *([-\d.]+)", text), float)
    phasors = np.concatenate([one.phasors for one in data])
    assert phasors == pytest.approx(parts @ [1, 1j], rel=2e-7, abs=1e-3)
    frequency = np.concatenate([one.frequency_hz for one in data])
    assert frequency == pytest.approx(numbers(r"ctual frequency(?: value)?: ([\d.]+)"), abs=1e-3)
    analogs = np.concatenate([one.analogs for one in data])
    assert analogs == pytest.approx(numbers(r'Analog value #\d+: ".*", +([-\d.]+)'), abs=1e-3)
    words = [int(word, 16) for word in re.findall(r"Digital status word #\d+: (\w+)", text)]
    assert np.concatenate([one.digitals for one in data]).tolist() == words
    assert text.count("Checksum Status: Good") == 1 + len(data)


@pytest.mark.parametrize("piece", [1, 1 << 20], ids=["byte by byte", "whole"])
@pytest.mark.parametrize("name", STREAMS)
def test_real_streams_parse_to_tsharks_values(reference_data, name, piece):
    folder, parser = reference_data / "c37118", Parser()
    raw = (folder / f"{name}.device.bin").read_bytes()
    messages = [m for at in range(0, len(raw), piece) for m in parser.feed(raw[at : at + piece])]
    parser.finish()
    data = only(Data, messages)
    assert (len(data), parser.damaged, only(Unreadable, messages)) == (STREAMS[name], 0, [])
    text = "".join(path.read_text() for path in sorted(folder.glob(f"{name}.*tshark.txt")))
    assert_agrees_with_tshark(text, messages[0], data[:5])


def test_real_commands_parse_and_encode_to_the_same_bytes(reference_data):
    raw = (reference_data / "c37118" / "1PMU_TCP.client.bin").read_bytes()
    commands = Parser().feed(raw)
    assert [(one.stamp.stream_id, one.order) for one in commands] == [(241, 5), (241, 2), (241, 1)]
    assert b"".join(map(encode_command, commands)) == raw


def test_a_real_integer_frame_encodes_to_the_same_bytes(reference_data):
    raw = (reference_data / "c37118" / "integer_example.device.bin").read_bytes()
    configuration, data = Parser().feed(raw)
    assert DataCodec(configuration).encode(data) == raw[454:]


def test_tshark_decodes_what_the_simulated_fleet_sends(ieee30, tmp_path):
    sender, phasors = (
        Transmitter(default_wiring(ieee30)),
        ieee30.measure(ieee30.network.buses.voltage_pu),
    )
    frames = Frames(60 * 1_700_000_000 + 1, np.arange(10), phasors, np.full(10, 59.9), np.zeros(50))
    sent = [sender.encode_configuration(2, 1_700_000_000), sender.encode(frames)]
    text, (configuration, data) = tshark(sent, tmp_path), Parser().feed(b"".join(sent))
    assert_agrees_with_tshark(text, configuration, [data])
    # Bus 1: 1.06 pu of 132 kV, line to neutral.
    assert re.search(r'"V1 *", +80782\.8\d+V', text)


def test_tshark_decodes_cfg3_with_its_scale_and_shift(tmp_path):
    base = configured(Format.POLAR, kind=3)
    specs = (
        PhasorSpec("A name of more than sixteen bytes", False, 10, 0.5, 1),
        PhasorSpec("I", True),
    )
    configuration = replace(base, stations=(replace(base.stations[0], phasors=specs),))
    frames = [head(configuration), data_frame(configuration), encode_header(Header(STAMP, "Hi"))]
    text, (decoded, data, header) = tshark(frames, tmp_path), Parser().feed(b"".join(frames))
    assert text.count("Checksum Status: Good") == 3 and "Malformed" not in text
    assert (decoded.stations[0].phasors[0], header.text) == (specs[0], "Hi")
    shown = re.search(
        r'Phasor #1: "A name of more than sixteen bytes", +([\d.]+)V ∠ *([-\d.]+)', text
    )
    assert float(shown[1]) == pytest.approx(230e3) == abs(data.phasors[0])
    assert np.exp(1j * np.radians(float(shown[2]))) == pytest.approx(np.exp(3.1j), abs=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("number_format", range(16))
def test_every_number_format_carries_values_and_their_absence(number_format, kind):
    configuration = configured(number_format, kind)
    absent = data_frame(configuration, np.array([np.nan, 0j]), np.nan)
    _, data, blank = Parser().feed(head(configuration) + data_frame(configuration) + absent)
    assert data.phasors == pytest.approx(PHASORS, rel=1e-7 if number_format & 2 else 1e-4)
    others = [*data.frequency_hz, *data.rocof_hz_per_s, *data.analogs, *data.digitals]
    assert others == pytest.approx([49.95, -0.25, -12, 0x8001])
    assert np.isnan([blank.phasors[0], blank.frequency_hz[0]]).all() and blank.phasors[1] == 0
    assert data.time_ns == 1_700_000_000_250_000_000


def test_a_polar_integer_magnitude_is_unsigned_and_only_its_angle_marks_absence():
    body = struct.pack(">HHhHhhhhH", 0, 0x8000, -15708, 5, -0x8000, -50, 0, 0, 0)
    _, data = Parser().feed(head(configured(Format.POLAR)) + wrap(FrameType.DATA, STAMP, body))
    assert data.phasors[0] == pytest.approx(-327_680j, rel=1e-5) and np.isnan(data.phasors[1])
    assert data.frequency_hz[0] == 49.95


def test_a_negative_rate_is_seconds_a_frame():
    assert Parser().feed(head(replace(configured(), data_rate=-5)))[0].rate_hz == 0.2


def test_a_configuration_too_long_for_one_frame_travels_in_pieces():
    station = configured().stations[0]
    long = replace(configured(), stations=tuple(replace(station, id=n) for n in range(1000)))
    pieces = encode_configuration(long)
    assert [int.from_bytes(piece[14:16]) for piece in pieces] == [1, 2, 0xFFFF]
    (whole,) = Parser().feed(b"".join(pieces))
    assert (whole.kind, [one.id for one in whole.stations]) == (3, list(range(1000)))
    assert isinstance(Parser().feed(pieces[0] + pieces[2])[0], Unreadable)


def test_data_without_their_configuration_are_reported_and_cfg1_does_not_count():
    frame = data_frame(configured())
    stream = frame + head(configured(kind=1)) + frame + head(configured(0)) + frame
    kinds = [type(message) for message in Parser().feed(stream)]
    assert kinds == [Unreadable, Configuration, Unreadable, Configuration, Unreadable]


def test_a_damaged_size_does_not_hold_up_the_frames_behind_it():
    frame, parser = data_frame(configured()), Parser()
    parser.feed(head(configured()) + frame[:2] + b"\xff" + frame[3:])
    assert len(parser.feed(frame)) == 1
    assert (parser.damaged, parser.skipped_bytes) == (1, len(frame))


@given(st.integers(0, 45), st.integers(0, 46), st.binary(max_size=40), st.integers(1, 300))
def test_damage_costs_only_the_frame_that_it_hits(start, length, noise, piece):
    frame, parser = data_frame(configured()), Parser()
    broken = frame[:start] + noise + frame[start + length :]
    raw = head(configured()) + frame + broken + frame + frame
    messages = [m for at in range(0, len(raw), piece) for m in parser.feed(raw[at : at + piece])]
    assert len(only(Data, messages)) == 3 + (frame in broken)
    assert parser.skipped_bytes == len(broken) - len(frame) * (frame in broken)


@given(st.sampled_from(FrameType), st.integers(0, 420), st.binary(max_size=8), st.integers(2, 3))
def test_any_intact_frame_gives_a_message_and_no_exception(kind, start, noise, layout):
    body = head(configured(kind=layout))[14:-2]
    frame = wrap(kind, STAMP, body[:start] + noise + body[start + len(noise) :])
    messages = Parser().feed(frame + data_frame(configured()) + encode_command(Command(STAMP, 2)))
    assert isinstance(messages[-2], Data | Unreadable) and messages[-1].order == 2


def test_an_unknown_protocol_version_is_named():
    (message,) = Parser().feed(wrap(FrameType.CFG2, STAMP._replace(version=3), b"whatever"))
    assert "protocol version 3" in message.reason


@pytest.mark.parametrize("piece", [12, 1 << 20])
@pytest.mark.parametrize("start", ["aa01ffff", "aa317fff", "aa01ffffaa013fff"])
def test_false_starts_cost_a_bounded_checksum_and_no_good_frame(monkeypatch, start, piece):
    """Checking each of these in full takes the checksum over 1 to 3 GB."""
    checked = []
    monkeypatch.setattr(
        "gridtwin.formats.c37118.splitter.is_intact",
        lambda frame: checked.append(len(frame)) or is_intact(frame),
    )
    parser, frame, garbage = Parser(), data_frame(configured()), bytes.fromhex(start)
    raw = head(configured()) + garbage * (165_000 // len(garbage)) + frame * 3
    messages = [m for at in range(0, len(raw), piece) for m in parser.feed(raw[at : at + piece])]
    assert (len(only(Data, messages)), parser.damaged) == (3, 1)
    assert sum(checked) < 50 * len(raw)
