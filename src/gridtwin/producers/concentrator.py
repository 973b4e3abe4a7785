"""Any source served as a C37.118 concentrator, over TCP and UDP on one port.

One thread does it all between arrivals, and no client can make it wait.
"""

import contextlib
import logging
import socket
import time
from dataclasses import dataclass, field

from gridtwin.errors import InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.framing import encode_header
from gridtwin.formats.c37118.messages import Command, Header, Order, Stamp
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.transmitter import STREAM_ID, Transmitter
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


class Concentrator:
    """Call `serve` at least every few milliseconds. Port 0 takes a free one."""

    def __init__(self, wiring: Wiring, host: str, port: int, nominal_hz: int = 60) -> None:
        self._sender = Transmitter(wiring, nominal_hz)
        self._about = f"gridtwin: simulated PMUs on {wiring.fleet.network.name}"
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with contextlib.ExitStack() as stack:
            try:
                self._tcp = stack.enter_context(socket.create_server((host, port), family=family))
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
        self._streams: dict[socket.socket, _Client] = {}
        self._peers: dict[tuple[str, int], _Client] = {}

    @property
    def listeners(self) -> int:
        """How many clients have asked for data."""
        return sum(one.started for one in (*self._streams.values(), *self._peers.values()))

    def serve(self, frames: Frames | None = None) -> None:
        """Answer what has been asked, and send these frames to those who want data."""
        self._accept()
        self._read_datagrams()
        data = self._sender.encode(frames) if frames is not None and self.listeners else b""
        for link, client in list(self._streams.items()):
            try:
                self._exchange(link, client, data)
            except OSError as error:
                log.info("A client has left: %s.", describe(error))
                del self._streams[link]
                link.close()
        for peer, client in self._peers.items():
            client.unsent += data if client.started else b""
            while client.unsent:
                with contextlib.suppress(OSError):
                    self._udp.sendto(client.unsent[:_DATAGRAM_BYTES], peer)
                del client.unsent[:_DATAGRAM_BYTES]

    def close(self) -> None:
        for link in (*self._streams, self._tcp, self._udp):
            link.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            link, _ = self._tcp.accept()
            if len(self._streams) >= MAX_CLIENTS:
                link.close()
                return
            link.setblocking(False)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._streams[link] = _Client()

    def _read_datagrams(self) -> None:
        with contextlib.suppress(OSError):
            raw, peer = self._udp.recvfrom(4096)
            self._obey(self._peers.setdefault(peer, _Client()), raw)
            # Nothing tells when a UDP client has gone, so the oldest makes room.
            if len(self._peers) > MAX_CLIENTS:
                del self._peers[next(iter(self._peers))]

    def _exchange(self, link: socket.socket, client: _Client, data: bytes) -> None:
        client.unsent += data if client.started else b""
        with contextlib.suppress(BlockingIOError):
            if not (raw := link.recv(4096)):
                raise ConnectionResetError("it closed the connection")
            self._obey(client, raw)
        if len(client.unsent) > MAX_UNSENT_BYTES:
            raise TimeoutError("it does not keep up")
        with contextlib.suppress(BlockingIOError):
            if client.unsent:
                del client.unsent[: link.send(client.unsent)]

    def _obey(self, client: _Client, raw: bytes) -> None:
        second = int(time.time())
        for message in client.parser.feed(raw):
            if not isinstance(message, Command) or len(client.unsent) > MAX_UNSENT_BYTES:
                continue
            if message.order in (Order.START, Order.STOP):
                client.started = message.order == Order.START
            elif message.order == Order.SEND_HEADER:
                client.unsent += encode_header(Header(Stamp(STREAM_ID, second), self._about))
            elif message.order in _CONFIGURATIONS:
                kind = _CONFIGURATIONS[Order(message.order)]
                client.unsent += self._sender.encode_configuration(kind, second)
