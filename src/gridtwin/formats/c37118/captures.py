"""Packet captures, as the bytes that each sender in them sent. The library dpkt reads them."""

import logging
import socket
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dpkt

from gridtwin.errors import InputError
from gridtwin.textio.text import open_bytes

log = logging.getLogger(__name__)
MAGICS = (
    *(b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d"),
    b"\x0a\x0d\x0d\x0a",
)
_LINKS = {
    0: dpkt.loopback.Loopback,
    1: dpkt.ethernet.Ethernet,
    101: dpkt.ip.IP,
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
}
_MOST_AHEAD = 256
"""With so many segments past a hole, the capture has missed what belongs there."""


@dataclass
class _Connection:
    """One direction of TCP, without its repeats and in its order."""

    position: int
    ahead: dict[int, bytes] = field(default_factory=dict)

    def add(self, sequence: int, data: bytes) -> bytes:
        start = self.position + (sequence - self.position + 2**31) % 2**32 - 2**31
        self.ahead[start] = max(self.ahead.get(start, b""), data, key=len)
        return self.take(_MOST_AHEAD)

    def take(self, leaving: int) -> bytes:
        taken = b""
        while self.ahead and (min(self.ahead) <= self.position or len(self.ahead) > leaving):
            data = self.ahead.pop(start := min(self.ahead))
            taken += data[max(self.position - start, 0) :]
            self.position = max(self.position, start + len(data))
        return taken


def sent_in(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each sender's address and port, with the next of its bytes."""
    connections: dict[tuple[str, bytes, int], _Connection] = {}
    fragments = 0
    for packet in _ip_packets(path):
        segment = packet.data
        fragments += isinstance(packet, dpkt.ip.IP) and packet.mf
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            continue
        family = socket.AF_INET if len(packet.src) == 4 else socket.AF_INET6
        sender = f"{socket.inet_ntop(family, packet.src)} {segment.sport}"
        key = sender, packet.dst, segment.dport
        if isinstance(segment, dpkt.udp.UDP):
            yield sender, bytes(segment.data)
        elif segment.flags & dpkt.tcp.TH_SYN:
            if old := connections.get(key):
                yield sender, old.take(0)
            connections[key] = _Connection(segment.seq + 1)
        elif segment.data:
            connection = connections.setdefault(key, _Connection(segment.seq))
            yield sender, connection.add(segment.seq, bytes(segment.data))
    yield from ((key[0], connection.take(0)) for key, connection in connections.items())
    if fragments:
        log.warning("%s: passing over %d fragments of IP packets.", path, fragments)


def _ip_packets(path: Path) -> Iterator[Any]:
    with open_bytes(path) as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
        except (ValueError, dpkt.Error) as error:
            raise InputError(f"{path} is a damaged packet capture: {error}.") from error
        if (link := _LINKS.get(reader.datalink())) is None:
            raise InputError(
                f"{path} was captured on a link of type {reader.datalink()}, which gridtwin does "
                "not read. Capture on Ethernet or loopback."
            )
        try:
            for _, frame in reader:
                packet = link(frame)
                packet = packet if isinstance(packet, dpkt.ip.IP) else packet.data
                if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield packet
        except (ValueError, dpkt.Error):
            log.warning(
                "%s is cut off or damaged, and is read only up to byte %d.", path, file.tell()
            )
