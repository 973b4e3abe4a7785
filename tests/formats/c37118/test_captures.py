import os
import shutil
import subprocess

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridtwin
from gridtwin.api.inspect import inspect
from gridtwin.formats.c37118.captures import _Connection


def captured(path, packets, *options):
    """By Wireshark's own writer. A packet is its direction, I or O, and its bytes."""
    if not shutil.which("text2pcap") and not os.environ.get("CI"):
        pytest.skip("tshark is not installed")
    lines = (f"{way} 0000 {data.hex(' ')}\n" for way, data in packets)
    path.with_suffix(".txt").write_text("".join(lines))
    command = ["text2pcap", "-D", *options, path.with_suffix(".txt"), path]
    subprocess.run(command, check=True, capture_output=True)
    return path


@pytest.mark.parametrize(
    "options",
    [("-T", "4712,50000"), ("-u", "4713,50000", "-6", "::1,::2", "-F", "pcap")],
    ids=["TCP in pcapng", "UDP on IPv6 in pcap"],
)
def test_a_capture_gives_the_states_of_the_devices_own_bytes(reference_data, tmp_path, options):
    raw = reference_data / "c37118" / "1PMU_TCP.device.bin"
    sent, asked = raw.read_bytes(), raw.with_name("1PMU_TCP.client.bin").read_bytes()
    packets = [("I", sent[start : start + 333]) for start in range(0, len(sent), 333)]
    capture = captured(tmp_path / "lab.cap", [("O", asked), *packets], *options)
    (seen,) = inspect(capture).pmus
    assert seen == inspect(raw).pmus[0]
    fleet = tmp_path / "fleet.csv"
    fleet.write_text(f"pmu,id,rate_hz,bus,signal\nLab,{seen.id},{seen.rate_hz:g},1,1")
    for name, source in (("raw.csv", raw), ("capture.csv", capture)):
        gridtwin.estimate_table("ieee30", source, tmp_path / name, fleet=fleet, estimator="wls")
    states = pd.read_csv(tmp_path / "capture.csv")
    assert states.equals(pd.read_csv(tmp_path / "raw.csv")) and states.vm_pu.count() > 100


def test_a_capture_of_other_traffic_is_named_as_such(tmp_path):
    capture = captured(tmp_path / "web.pcapng", [("I", b"GET / HTTP/1.1")], "-T", "50000,80")
    with pytest.raises(gridtwin.InputError, match=r"no device sends C37.118"):
        inspect(capture)
    capture.write_bytes(capture.read_bytes()[:20])
    with pytest.raises(gridtwin.InputError, match="damaged packet capture"):
        inspect(capture)


@given(
    st.lists(st.tuples(st.integers(0, 99), st.integers(1, 30))),
    st.permutations(range(0, 100, 10)),
    st.sampled_from([0, 2**32 - 50]),
)
def test_segments_in_any_order_and_with_any_repeats_give_the_stream(repeats, starts, first):
    stream, connection = bytes(range(100)), _Connection(first)
    segments = [*repeats[::2], *((start, 10) for start in starts), *repeats[1::2]]
    taken = (connection.add((first + at) % 2**32, stream[at : at + size]) for at, size in segments)
    assert b"".join(taken) == stream
