"""A running demo, followed from Python, as JSON Lines and as virtual PMUs."""

import json
import re
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from formats.c37118.test_c37118 import assert_agrees_with_tshark, tshark
from hypothesis import given
from hypothesis import strategies as st

import gridtwin
from gridtwin.dashboard.subscribers import HOLD_S, InOrder
from gridtwin.formats.c37118.framing import encode_command
from gridtwin.formats.c37118.messages import Command, Order, Stamp
from gridtwin.formats.c37118.parser import Parser

SCENARIO = """events = [
    { kind = "silence", bus = 27 },
    { kind = "silence", bus = 25 },
    { kind = "trip_line", bus = 2, to_bus = 6, at_s = 1, for_s = 1, every_s = 2 },
]"""


@contextmanager
def running(*arguments, until):
    command = [sys.executable, "-m", "gridtwin", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            said = until and next(filter(None, (re.search(until, line) for line in process.stderr)))
            yield process, said and said[1]
        finally:
            process.kill()


def demo(folder, *flags):
    (folder / "mine.toml").write_text(SCENARIO)
    flags += "--scenario", folder / "mine.toml", "--store", folder, "--rate", 20
    return running("demo", "--no-browser", "--port", 0, *flags, until=r"page is at (\S+)")


def test_a_subscriber_gets_each_estimate_as_it_is_stored_and_the_events(tmp_path):
    with demo(tmp_path) as (twin, address):
        updates, got = gridtwin.subscribe(address), []
        with running("subscribe", address, "--only", "estimates", until="") as (lines, _):
            line = json.loads(lines.stdout.readline())
        while not any(one.event and one.event.kind == "line_open" for one in got):
            got.append(next(updates))
        twin.send_signal(signal.SIGINT)
        got += updates
        assert twin.wait() == 0
    frame = pd.concat(one.to_pandas() for one in got if one.estimate)
    bus_30 = frame[frame.bus == 30].sort_values("time")
    assert set(bus_30.time.diff().dropna()) == {pd.Timedelta("50ms")}
    with closing(sqlite3.connect(tmp_path / "gridtwin.sqlite")) as store:
        query = "SELECT vm_pu FROM bus WHERE bus = 30 AND estimator = 'guided' ORDER BY time_ns"
        stored = np.ravel(store.execute(query).fetchall())
    assert bus_30.vm_pu.to_numpy() == pytest.approx(stored[-len(bus_30) :], abs=1e-6)
    then = frame[frame.time == line["time"]]
    assert line["va_deg"] == pytest.approx(then.va_deg.tolist(), abs=1e-4)
    assert (line["type"], line["status"][29]) == ("estimate", "inferred")


def test_tshark_decodes_virtual_pmus_which_are_marked_where_they_are_inferred(tmp_path):
    with demo(tmp_path) as (_, address):
        updates = gridtwin.subscribe(address, events=False)
        flags = "--serve", 0, "--bus", "6,30"
        with (
            running("subscribe", address, *flags, until=r"Serving C37.118 on \S+:(\d+)") as (
                _,
                port,
            ),
            socket.create_connection(("127.0.0.1", int(port)), timeout=30) as link,
            link.makefile("rb") as stream,
        ):
            for order in (Order.SEND_CFG2, Order.START):
                link.sendall(encode_command(Command(Stamp(1), order)))
            heads = (stream.read(4) for _ in range(4))
            sent = [head + stream.read(int.from_bytes(head[2:]) - 4) for head in heads]
        configuration, *data = Parser().feed(b"".join(sent))
        time_ns = data[0].stamp.second * 10**9 + data[0].stamp.fraction * 1000
        same = list(islice((one for one in updates if one.time_ns >= time_ns), 3))
    text = tshark(sent, tmp_path)
    assert_agrees_with_tshark(text, configuration, data)
    assert re.findall(r"(\d)\. \.{4} \.{4} = Data modified", text) == ["0", "1"] * 3
    assert [one.stat.tolist() for one in data] == [[0, 1 << 9]] * 3
    for frame, update in zip(data, same, strict=True):
        volts = update.estimate.main.voltage_pu[[5, 29]] * [132e3, 33e3] / np.sqrt(3)
        assert frame.phasors == pytest.approx(volts, rel=1e-5)


def test_a_twin_that_is_killed_or_absent_is_an_error_and_no_end(tmp_path):
    with demo(tmp_path, "--estimator", "wls") as (twin, address):
        updates = gridtwin.subscribe(address)
        twin.kill()
        with pytest.raises(gridtwin.GridtwinError, match="broke off"):
            list(updates)
    with pytest.raises(gridtwin.GridtwinError, match="No twin answers"):
        gridtwin.subscribe(address)


@given(st.lists(st.integers(0, 40), unique=True))
def test_estimates_that_come_within_the_hold_leave_in_order(slots):
    ordered, left = InOrder(), []
    for slot in slots:
        ordered.add(SimpleNamespace(receipt=SimpleNamespace(run="run", slot=slot)), 0)
        left += ordered.due(0)
    assert [one.receipt.slot for one in [*left, *ordered.due(HOLD_S)]] == sorted(slots)
