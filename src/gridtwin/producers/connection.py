"""One connection to a PMU or a concentrator, from its opening to its failure."""

import contextlib
import math
import socket
import time
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from gridtwin.errors import GridtwinError, InputError
from gridtwin.formats.c37118.client import SILENCE_S, Client
from gridtwin.formats.c37118.messages import Data, Message, Order, Unreadable
from gridtwin.formats.c37118.parser import Parser
from gridtwin.producers.address import LISTEN, Address

POLL_S = 0.1
MAX_SENDERS = 1024
_FIRST_DATA_WAIT_S = 70
"""A device that is only listened to may send its configuration just once a minute."""
_READ_BYTES = 1 << 16
_UDP_BUFFER_BYTES = 1 << 22


@dataclass(frozen=True)
class Received:
    """One read. It is empty when nothing came for POLL_S."""

    sender: str = ""
    raw: bytes = b""
    messages: tuple[Message, ...] = ()


def listen(address: Address, duration_s: float, counts: Counter[str]) -> Iterator[Message]:
    """The messages of one connection, until `duration_s` after its first data frame."""
    if not 0 < duration_s < math.inf:
        raise InputError(f"The duration is {duration_s}. It must be above 0 seconds.")
    end_s, waiting = time.monotonic() + _FIRST_DATA_WAIT_S, True
    try:
        with contextlib.closing(receive(address, counts)) as reads:
            for read in reads:
                if waiting and any(isinstance(message, Data) for message in read.messages):
                    end_s, waiting = time.monotonic() + duration_s, False
                yield from read.messages
                if time.monotonic() > end_s:
                    return
    except OSError as error:
        if waiting:
            raise GridtwinError(f"{address}: {describe(error)}.") from error


def receive(address: Address, counts: Counter[str]) -> Generator[Received, None, None]:
    """Yields at least every POLL_S, until an OSError tells why the connection is over.

    `counts` gets 'damaged' for each run of bad bytes, and 'unreadable' for frames not understood.
    """
    kind = socket.SOCK_STREAM if address.scheme == "tcp" else socket.SOCK_DGRAM
    link, peer = _open(address, kind)
    client, commanded = Client(address.stream_id, time.time()), address.scheme != LISTEN
    parsers: dict[str, Parser] = {}

    def send(command: bytes) -> None:
        if kind == socket.SOCK_STREAM:
            link.sendall(command)
        elif commanded:
            link.sendto(command, peer)

    with link:
        link.settimeout(POLL_S)
        try:
            while True:
                for command in client.commands(time.time()):
                    send(command)
                raw, sender = _read(link, address, peer)
                messages: list[Message] = []
                if raw and (sender in parsers or len(parsers) < MAX_SENDERS):
                    parser = parsers.get(sender) or parsers.setdefault(sender, Parser())
                    damaged, parsed = parser.damaged, parser.feed(raw)
                    messages = [m for m in parsed if not commanded or client.accept(m, time.time())]
                    unreadable = sum(isinstance(message, Unreadable) for message in messages)
                    counts["damaged"] += parser.damaged - damaged
                    counts["unreadable"] += unreadable + len(parsed) - len(messages)
                if commanded and client.is_silent(time.time()):
                    raise TimeoutError(_explain_silence(client, address, bool(parsers)))
                yield Received(sender, raw, tuple(messages)) if sender in parsers else Received()
        finally:
            # Over UDP a device would go on sending for ever.
            with contextlib.suppress(OSError):
                send(client.command(Order.STOP, time.time()))


def _open(address: Address, kind: int) -> tuple[socket.socket, tuple[str, int]]:
    if kind == socket.SOCK_STREAM:
        link = socket.create_connection((address.host, address.port), SILENCE_S)
        return link, link.getpeername()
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


def _read(link: socket.socket, address: Address, peer: tuple[str, int]) -> tuple[bytes, str]:
    try:
        raw, source = link.recvfrom(_READ_BYTES)
    except TimeoutError:
        return b"", ""
    if address.scheme == LISTEN:
        return raw, f"{address} from {source[0]}"
    if address.scheme == "tcp" and not raw:
        raise ConnectionResetError("the device closed the connection")
    # A UDP device may answer from any of its ports.
    return (raw, str(address)) if address.scheme == "tcp" or source[0] == peer[0] else (b"", "")


def _explain_silence(client: Client, address: Address, heard: bool) -> str:
    if client.configuration is not None:
        return "the device sent its configuration, but no data come"
    if heard:
        return "what the device sends holds no C37.118 configuration"
    return (
        f"no answer to commands with id {address.stream_id}. Add the device's own IDCODE to the "
        "address, as in ?id=241"
    )


def describe(error: OSError) -> str:
    return error.strerror or str(error)
