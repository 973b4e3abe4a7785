import itertools
import socket
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pytest

from gridtwin.api.check import check_fleet
from gridtwin.api.inspect import inspect
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.transmitter import Transmitter
from gridtwin.phasors.frames import Frames
from gridtwin.producers.address import Address, parse_address
from gridtwin.producers.concentrator import Concentrator
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.replay import raw_frames

SLOT = 60 * 1_700_000_000


def frames_at(fleet, slot):
    phasors = fleet.measure(fleet.network.buses.voltage_pu * np.exp(0.1j * (slot - SLOT)))
    count = len(fleet.pmus)
    return Frames(slot, np.arange(count), phasors, np.full(count, 60), np.zeros(len(phasors), bool))


@contextmanager
def repeating(step):
    stop = threading.Event()

    def repeat():
        for slot in itertools.count(SLOT):
            if stop.wait(0.01):
                return
            step(slot)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def device(fleet, port=0):
    with (
        closing(Concentrator(default_wiring(fleet), "127.0.0.1", port)) as server,
        repeating(lambda slot: server.serve(frames_at(fleet, slot))),
    ):
        yield server


def take(arrivals, count):
    return list(itertools.islice((one for arrival in arrivals for one in arrival.frames), count))


def assert_as_sent(fleet, received):
    for frames in received:
        assert frames.phasors == pytest.approx(frames_at(fleet, frames.slot).phasors, rel=1e-6)


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_frames_arrive_as_sent_and_their_recording_replays(ieee30, tmp_path, scheme):
    wiring = default_wiring(ieee30)
    with device(ieee30) as server:
        gateway = Gateway(wiring, [Address(scheme, "127.0.0.1", server.port)], tmp_path)
        with closing(gateway.arrivals()) as arrivals:
            received = take(arrivals, 10)
        while server.listeners:
            time.sleep(0.01)
    assert np.diff([frames.slot for frames in received]).tolist() == [1] * 9
    assert_as_sent(ieee30, received)
    replayed = list(raw_frames(wiring, list(tmp_path.iterdir()), Counter()))[:10]
    assert [one.phasors.tolist() for one in replayed] == [one.phasors.tolist() for one in received]


def test_the_gateway_waits_for_a_device_and_follows_it_through_a_restart(fleet_of, caplog):
    fleet, larger = fleet_of("ieee30"), fleet_of("ieee30", "all")
    with device(fleet) as server:
        port = server.port
    gateway = Gateway(default_wiring(fleet), [Address("tcp", "127.0.0.1", port)])
    with closing(gateway.arrivals()) as arrivals:
        while "Trying again" not in caplog.text:
            assert not next(arrivals).frames
        with device(fleet, port):
            before = take(arrivals, 3)
        while not gateway.counts.get("connections_lost") or next(arrivals).frames:
            next(arrivals)
        # It comes back with twenty more PMUs, which the fleet does not list.
        with device(larger, port):
            after = take(arrivals, 3)
            assert gateway.counts["connections_lost"] == 1
    assert_as_sent(fleet, before + after)


def test_a_device_that_sends_unasked_is_heard(ieee30):
    wiring = default_wiring(ieee30)
    sender = Transmitter(wiring)
    with device(ieee30) as server:
        address = Address("udp-listen", "127.0.0.1", server.port)

    def send(slot):
        frame = sender.encode(frames_at(ieee30, slot))
        configuration = sender.encode_configuration(2, 0) if slot % 10 == 0 else b""
        for datagram in (configuration, frame[:30], frame):
            link.sendto(datagram, (address.host, address.port))

    gateway = Gateway(wiring, [address])
    with (
        socket.socket(type=socket.SOCK_DGRAM) as link,
        repeating(send),
        closing(gateway.arrivals()) as arrivals,
    ):
        assert_as_sent(ieee30, take(arrivals, 5))
    assert gateway.counts["damaged"] >= 5


@pytest.mark.parametrize("kind", ["garbage", "frames"])
def test_a_device_that_floods_is_held_back_and_the_other_loses_nothing(ieee30, kind):
    wiring = default_wiring(ieee30)
    sender = Transmitter(wiring)
    old = b"".join(sender.encode(frames_at(ieee30, slot)) for slot in range(100))
    burst = bytes.fromhex("aa01ffff") * 10_000 if kind == "garbage" else old

    def flood():
        with suppress(OSError), listener.accept()[0] as link:
            link.sendall(sender.encode_configuration(2, 0))
            while True:
                link.sendall(burst)

    with device(ieee30) as server, socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=flood, daemon=True).start()
        ports = server.port, listener.getsockname()[1]
        gateway, slots = Gateway(wiring, [Address("tcp", "127.0.0.1", port) for port in ports]), []
        with closing(gateway.arrivals()) as arrivals:
            while len(slots) < 30 or "more than its share" not in str(gateway.troubles.current()):
                slots += [one.slot for one in next(arrivals).frames if one.slot >= SLOT]
    assert set(np.diff(slots)) == {1}


def test_after_a_stall_devices_with_short_frames_do_not_get_ahead(ieee30, monkeypatch):
    wiring, slots = default_wiring(ieee30), range(SLOT, SLOT + 12 * 60)
    with closing(Concentrator(wiring, "127.0.0.1", 0, separate=True)) as server:
        addresses = [Address("tcp", "127.0.0.1", server.port, row + 2) for row in range(10)]
        gateway = Gateway(wiring, addresses)
        with closing(gateway.arrivals()) as arrivals:
            while server.listeners < 10:
                next(arrivals)
                server.serve()
            server.serve(frames_at(ieee30, SLOT - 1))
            take(arrivals, 1)
            for slot in slots:
                server.serve(frames_at(ieee30, slot))
            later = SimpleNamespace(monotonic=lambda: time.monotonic() + 12, time=time.time)
            monkeypatch.setattr("gridtwin.producers.devices.time", later)
            received = take(arrivals, len(slots))
    assert [(one.slot, len(one.pmus)) for one in received] == [(slot, 10) for slot in slots]
    assert "held back" not in (gateway.troubles.current() or "")


def test_a_fleet_too_large_for_cfg2_is_served_by_cfg3(fleet_of):
    fleet = fleet_of("ieee300", "all")
    with device(fleet) as server:
        gateway = Gateway(default_wiring(fleet), [Address("tcp", "127.0.0.1", server.port)])
        with closing(gateway.arrivals()) as arrivals:
            assert_as_sent(fleet, take(arrivals, 2))


def test_inspect_drafts_a_fleet_from_a_device_that_check_accepts(ieee30, tmp_path, monkeypatch):
    monkeypatch.setattr("gridtwin.api.check._LISTEN_S", 0.3)
    path = tmp_path / "fleet.toml"
    with device(ieee30) as server:
        address = f"tcp://127.0.0.1:{server.port}"
        found = inspect(address, duration_s=0.1, grid="ieee30", output=path)
        result = check_fleet("ieee30", path, address)
    assert (len(found.pmus), found.rate_hz) == (10, 60)
    drafted = load_wiring(ieee30.network, path)
    assert drafted.fleet.fingerprint == ieee30.fingerprint
    assert drafted.wires[1].breaker == "I1-2"
    assert result.instants > 0 and not [one for one in result.findings if one.kind != "residual"]


def test_a_device_that_ignores_commands_brings_up_the_id(monkeypatch):
    monkeypatch.setattr("gridtwin.formats.c37118.client.SILENCE_S", 0.1)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(GridtwinError, match="no answer to commands with id 7"),
    ):
        inspect(f"tcp://127.0.0.1:{silent.getsockname()[1]}?id=7")


def test_a_port_in_use_is_refused(ieee30):
    with device(ieee30) as server, pytest.raises(InputError, match="Choose another port"):
        Concentrator(default_wiring(ieee30), "127.0.0.1", server.port)


def test_addresses_have_the_standards_ports_by_default():
    assert parse_address("TCP://pmu.example") == Address("tcp", "pmu.example", 4712)
    assert parse_address("udp://[::1]?id=60&local_port=9") == Address("udp", "::1", 4713, 60, 9)


@pytest.mark.parametrize(
    "text", ["pmu:4712", "http://pmu", "tcp://pmu:99999", "tcp://pmu?idcode=1", "tcp://pmu?id=x"]
)
def test_a_wrong_address_is_refused(text):
    with pytest.raises(InputError, match="pmu"):
        parse_address(text)
