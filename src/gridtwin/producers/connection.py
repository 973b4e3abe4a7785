"""The connection to one address: commands out, and reads in. It never blocks."""

import contextlib
import socket
import threading
from concurrent.futures import Future

from gridtwin.formats.c37118.client import SILENCE_S, Client
from gridtwin.formats.c37118.messages import Order
from gridtwin.producers.address import LISTEN, Address

_DATAGRAM_BYTES = 1 << 16
_DATAGRAMS_A_TURN = 1024
_UDP_BUFFER_BYTES = 1 << 22

Opened = tuple[socket.socket, tuple[str, int]]


def dial(address: Address) -> Future[Opened]:
    """On a thread that lasts only as long as the attempt, since looking a name up may block."""
    attempt: Future[Opened] = Future()

    def connect() -> None:
        try:
            attempt.set_result(_open(address))
        except OSError as error:
            attempt.set_exception(error)

    threading.Thread(target=connect, name=str(address), daemon=True).start()
    return attempt


class Connection:
    """Any call may raise an OSError, which tells why the connection is over."""

    def __init__(self, address: Address, name: str, opened: Opened, now_s: float) -> None:
        self.socket, self._peer = opened
        self.socket.setblocking(False)
        self.client = None if address.scheme == LISTEN else Client(address.stream_id, now_s)
        """None where devices send unasked."""
        self._name = name
        self._is_stream = address.scheme == "tcp"

    def read(self, most_bytes: int) -> list[tuple[str, bytes]]:
        """What has come, with the name of each sender. A datagram comes whole."""
        reads = []
        try:
            if self._is_stream:
                if not (raw := self.socket.recv(most_bytes)):
                    raise ConnectionResetError("the device closed the connection")
                return [(self._name, raw)]
            for _ in range(_DATAGRAMS_A_TURN):
                raw, (host, *_) = self.socket.recvfrom(_DATAGRAM_BYTES)
                if self.client is None:
                    reads.append((f"{self._name} from {host}", raw))
                elif host == self._peer[0]:
                    # A UDP device may answer from any of its ports.
                    reads.append((self._name, raw))
        except BlockingIOError:
            pass
        return reads

    def command(self, now_s: float) -> None:
        """Send whatever the conversation calls for."""
        for command in self.client.commands(now_s) if self.client else ():
            self._send(command)

    def ask_to_stop(self, now_s: float) -> None:
        if self.client:
            with contextlib.suppress(OSError):
                self._send(self.client.command(Order.STOP, now_s))
                if self._is_stream:
                    # Most devices then hang up, which shows that nothing more is on its way.
                    self.socket.shutdown(socket.SHUT_WR)

    def _send(self, command: bytes) -> None:
        if self._is_stream:
            self.socket.sendall(command)
        else:
            self.socket.sendto(command, self._peer)


def _open(address: Address) -> Opened:
    if address.scheme == "tcp":
        link = socket.create_connection((address.host, address.port), SILENCE_S)
        return link, link.getpeername()
    kind = socket.SOCK_DGRAM
    choices = socket.getaddrinfo(address.host, address.port, type=kind)
    # There is no handshake to tell which one works, and devices mostly speak IPv4.
    family, _, _, _, place = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
    peer = str(place[0]), address.port
    link = socket.socket(family, kind)
    try:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        if address.scheme == LISTEN:
            link.bind(peer)
        else:
            # Listen on the interface that leads to the device, and on no other.
            with socket.socket(family, kind) as probe:
                probe.connect(peer)
                link.bind((probe.getsockname()[0], address.local_port))
    except OSError:
        link.close()
        raise
    return link, peer


def describe(error: OSError) -> str:
    return error.strerror or str(error)
