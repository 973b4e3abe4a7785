"""Any source served as a C37.118 concentrator, or as separate PMUs, over TCP and UDP on one port.

One thread does it all between arrivals, and no client can make it wait.
"""

import contextlib
import logging
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from selectors import EVENT_READ, DefaultSelector

from gridtwin.arrays import IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.framing import encode_header
from gridtwin.formats.c37118.messages import Command, Header, Order, Stamp
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.transmitter import STREAM_ID, Transmitter, station_ids
from gridtwin.phasors.frames import Frames
from gridtwin.producers.connection import describe

log = logging.getLogger(__name__)
MAX_CLIENTS = 64
MAX_UNSENT_BYTES = 1 << 23
_DATAGRAM_BYTES = 60_000
_CONFIGURATIONS = {Order.SEND_CFG1: 1, Order.SEND_CFG2: 2, Order.SEND_CFG3: 3}


@dataclass(eq=False)
class _Client:
    parser: Parser = field(default_factory=Parser)
    unsent: bytearray = field(default_factory=bytearray)
    started: bool = False
    pmu: int | None = None
    """The row of the one that it has asked for; None for all."""


class Concentrator:
    """Call `serve` at least every few milliseconds. Port 0 takes a free one."""

    def __init__(
        self,
        wiring: Wiring,
        host: str,
        port: int,
        nominal_hz: int = 60,
        separate: bool = False,
        what: str = "simulated",
    ) -> None:
        """With `separate`, a client gets only the PMU whose id its commands carry."""
        self.delivered = 0
        """PMUs' frames that were sent to a client, once for each client."""
        self._sender = Transmitter(wiring, nominal_hz, separate)
        self._rows = {one: row for row, one in enumerate(station_ids(wiring)) if separate}
        self._most_clients = MAX_CLIENTS + len(self._rows)
        self._about = f"gridtwin: {what} PMUs on {wiring.fleet.network.name}"
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with contextlib.ExitStack() as stack:
            try:
                self._tcp = stack.enter_context(
                    socket.create_server((host, port), family=family, backlog=self._most_clients)
                )
                self.port: int = self._tcp.getsockname()[1]
                self._udp = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                self._udp.bind((host, self.port))
            except OSError as error:
                raise InputError(
                    f"Cannot serve on {host}:{port}: {describe(error)}. Choose another port."
                ) from error
            stack.pop_all()
        self._tcp.setblocking(False)
        self._udp.setblocking(False)
        self._selector = DefaultSelector()
        self._selector.register(self._tcp, EVENT_READ, self._accept)
        self._selector.register(self._udp, EVENT_READ, self._read_datagrams)
        self._streams: dict[socket.socket, _Client] = {}
        self._peers: dict[tuple[str, int], _Client] = {}

    @property
    def listeners(self) -> int:
        """How many clients have asked for data."""
        return sum(one.started for one in (*self._streams.values(), *self._peers.values()))

    def serve(self, frames: Frames | None = None, modified: IntArray | None = None) -> None:
        """Answer what has been asked, and send these frames to those who want data."""
        for key, _ in self._selector.select(0):
            key.data()
        data: dict[int | None, bytes] = {}
        if frames is not None and self.listeners:
            sender = self._sender
            if self._rows:
                data.update(sender.encode_each(frames).items())
            else:
                data[None] = sender.encode(frames, modified)
        for link, client in list(self._streams.items()):
            if (data or client.unsent) and self._offer(client, data, frames):
                self._attend(link, self._send)
        for peer, client in self._peers.items():
            self._offer(client, data, frames)
            while client.unsent:
                with contextlib.suppress(OSError):
                    self._udp.sendto(client.unsent[:_DATAGRAM_BYTES], peer)
                del client.unsent[:_DATAGRAM_BYTES]

    def close(self) -> None:
        self._selector.close()
        for link in (*self._streams, self._tcp, self._udp):
            link.close()

    def _offer(self, client: _Client, data: dict[int | None, bytes], frames: Frames | None) -> bool:
        """Whether there is anything to send it."""
        if frames is not None and client.started and client.pmu in data:
            client.unsent += data[client.pmu]
            self.delivered += len(frames.pmus) if client.pmu is None else 1
        return bool(client.unsent)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                link, _ = self._tcp.accept()
                if len(self._streams) >= self._most_clients:
                    link.close()
                    continue
                link.setblocking(False)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._streams[link] = _Client()
                self._selector.register(link, EVENT_READ, partial(self._attend, link, self._read))

    def _read_datagrams(self) -> None:
        with contextlib.suppress(OSError):
            for _ in range(self._most_clients):
                raw, peer = self._udp.recvfrom(4096)
                self._obey(self._peers.setdefault(peer, _Client()), raw)
                # Nothing tells when a UDP client has gone, so the oldest makes room.
                if len(self._peers) > self._most_clients:
                    del self._peers[next(iter(self._peers))]

    def _attend(self, link: socket.socket, job: Callable[[socket.socket, _Client], None]) -> None:
        try:
            job(link, self._streams[link])
        except BlockingIOError:
            return
        except OSError as error:
            log.info("A client has left: %s.", describe(error))
            del self._streams[link]
            self._selector.unregister(link)
            link.close()

    def _read(self, link: socket.socket, client: _Client) -> None:
        if not (raw := link.recv(4096)):
            raise ConnectionResetError("it closed the connection")
        self._obey(client, raw)

    def _send(self, link: socket.socket, client: _Client) -> None:
        if len(client.unsent) > MAX_UNSENT_BYTES:
            raise TimeoutError("it does not keep up")
        del client.unsent[: link.send(client.unsent)]

    def _obey(self, client: _Client, raw: bytes) -> None:
        second = int(time.time())
        for message in client.parser.feed(raw):
            if not isinstance(message, Command) or len(client.unsent) > MAX_UNSENT_BYTES:
                continue
            stream_id = message.stamp.stream_id if self._rows else STREAM_ID
            if self._rows and stream_id not in self._rows:
                continue
            client.pmu = self._rows.get(stream_id)
            if message.order in (Order.START, Order.STOP):
                client.started = message.order == Order.START
            elif message.order == Order.SEND_HEADER:
                client.unsent += encode_header(Header(Stamp(stream_id, second), self._about))
            elif message.order in _CONFIGURATIONS:
                kind = _CONFIGURATIONS[Order(message.order)]
                client.unsent += self._sender.encode_configuration(kind, second, client.pmu)
