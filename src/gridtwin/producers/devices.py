"""Any number of devices on one loop: calling them, reading them, and calling again.

No device can take the others' time. Each pays for its frames and its garbage on a clock of its
own. While that is ahead of the real one, its connection is not read and its datagrams are dropped.
A stall of the loop is not held against them.
"""

import logging
import math
import selectors
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, field

from gridtwin.errors import GridtwinError, InputError
from gridtwin.formats.c37118.gathering import Lane
from gridtwin.formats.c37118.messages import Data, Message, Unreadable
from gridtwin.formats.c37118.parser import Packed, Parser, Scanned, unpacked
from gridtwin.producers.address import Address
from gridtwin.producers.connection import Connection, Opened, describe, dial
from gridtwin.troubles import Troubles

MAX_SENDERS = 1024
_TEND_S = 0.05
_RETRY_FIRST_S, _RETRY_LONGEST_S = 0.2, 5.0
_FIRST_DATA_WAIT_S = 70
"""A device that is only listened to may send its configuration just once a minute."""
_READ_BYTES, _WARY_READ_BYTES = 1 << 14, 1 << 11
_TRUSTED_AFTER_S = 10.0
"""For so long after damage, a device is read in pieces that cannot hold the loop up."""
_BURST_S = 2.0
_CATCH_UP = 4
"""A device may send so many times as fast as it should, as it does after an outage."""
_FASTEST_HZ = 240
_OTHER_BYTES_A_SECOND = 25_000
"""Of whatever is not data. The dearest garbage then takes a twentieth of the loop's time."""
log = logging.getLogger(__name__)

Take = Callable[[str, list[Scanned]], Lane | None]
"""Given a sender's name and the messages that a read completed. It may offer a lane for more."""


@dataclass(eq=False)
class _Sender:
    parser: Parser = field(default_factory=Parser)
    lane: Lane | None = None
    """It takes at most one frame a slot, so it needs no paying for."""
    paid_s: float = -math.inf
    """The time up to which it has used its share."""
    streams: set[int] = field(default_factory=set)
    damaged: int = 0
    skipped_bytes: int = 0
    """Both as far as they have been counted."""


@dataclass(eq=False)
class _Device:
    address: Address
    name: str
    attempt: Future[Opened] | None = None
    connection: Connection | None = None
    senders: dict[str, _Sender] = field(default_factory=dict)
    due_s: float = 0.0
    """When to call it, or to read it again."""
    paused: bool = False
    wary_until_s: float = 0.0
    pause_s: float = _RETRY_FIRST_S
    failure: str = ""
    """Why it is away; empty once data come."""
    complaint: str = ""
    """Why its last unreadable frame was."""
    has_sent: bool = False


class Devices:
    """`counts` gets 'damaged' for each run of bad bytes, 'unreadable' for each frame that is not
    understood, 'flood' for each datagram dropped, and 'connections_lost'."""

    def __init__(
        self,
        addresses: Sequence[Address],
        take: Take,
        counts: Counter[str],
        troubles: Troubles,
        rate_hz: int = _FASTEST_HZ,
        record: Callable[[str, bytes], None] | None = None,
    ) -> None:
        """`record` is given each sender's name and its bytes as they came."""
        at_place = Counter(map(str, set(addresses)))
        self._devices = [
            _Device(one, f"{one}?id={one.stream_id}" if at_place[str(one)] > 1 else str(one))
            for one in dict.fromkeys(addresses)
        ]
        self._take, self._counts, self._troubles = take, counts, troubles
        self._rate_hz, self._record = rate_hz, record
        self._selector = selectors.DefaultSelector()
        self._tended_s = -math.inf
        self._polled_s = time.monotonic()
        self._stall_s = (-math.inf, -math.inf)
        """The start and the end of the last one."""
        self._stopping = False

    @property
    def failures(self) -> list[str]:
        return [f"{one.name}: {one.failure}." for one in self._devices if one.failure]

    @property
    def connected(self) -> int:
        """How many devices may still send, of those that can be asked not to."""
        return sum(bool(one.connection and one.connection.client) for one in self._devices)

    def poll(self, timeout_s: float) -> bool:
        """Wait at most so long for any device, and read each once. False if nothing came."""
        if self._selector.get_map():
            ready = self._selector.select(timeout_s)
        else:
            ready = []
            time.sleep(timeout_s)
        now_s, wall_s = time.monotonic(), time.time()
        if now_s - self._polled_s > _BURST_S:
            self._stall_s = self._polled_s, now_s
        self._polled_s = now_s
        for key, _ in ready:
            try:
                self._read(key.data, time.monotonic(), time.time())
            except OSError as error:
                self._lose(key.data, error, now_s)
        # After the reads, so that a stall of this loop is not taken for the devices' silence.
        if now_s - self._tended_s >= _TEND_S and not self._stopping:
            self._tended_s = now_s
            for device in self._devices:
                try:
                    self._tend(device, now_s, wall_s)
                except OSError as error:
                    self._lose(device, error, now_s)
        return bool(ready)

    def stop(self) -> None:
        """Ask every device to stop. What is on its way can still be polled, without any limit."""
        if not self._stopping:
            self._stopping = True
            for device in self._devices:
                if device.connection:
                    device.connection.ask_to_stop(time.time())
                    self._resume(device, device.connection)

    def close(self) -> None:
        # Over UDP a device would go on sending for ever.
        self.stop()
        for device in self._devices:
            self._hang_up(device)
            if device.attempt:
                device.attempt.add_done_callback(_close_unused)
        self._selector.close()

    def _read(self, device: _Device, now_s: float, wall_s: float) -> None:
        connection = device.connection
        assert connection is not None
        wary = now_s < device.wary_until_s
        for name, raw in connection.read(_WARY_READ_BYTES if wary else _READ_BYTES):
            sender = device.senders.get(name)
            if sender is None and len(device.senders) < MAX_SENDERS:
                sender = device.senders[name] = _Sender()
            if sender is None or (sender.paid_s > now_s and device.address.scheme != "tcp"):
                self._counts["flood"] += 1
                self._note_flood(name)
                continue
            if self._record:
                self._record(name, raw)
            rest = sender.lane.add(raw) if sender.lane else raw
            if connection.client and len(rest) < len(raw):
                connection.client.accept_data(False, wall_s)
            if not rest:
                continue
            self._parse(device, name, rest, now_s, wall_s)
            if sender.paid_s > now_s and device.address.scheme == "tcp" and not self._stopping:
                self._selector.unregister(connection.socket)
                device.paused, device.due_s = True, sender.paid_s
                self._note_flood(name)

    def _parse(self, device: _Device, name: str, raw: bytes, now_s: float, wall_s: float) -> None:
        sender, client = device.senders[name], device.connection and device.connection.client
        cost_s, frames = 0.0, 0
        scanned = sender.parser.scan(raw)
        messages: list[Scanned] = []
        for message in scanned:
            if isinstance(message, Packed):
                frames += 1
                stamp, codec, body = message
                sender.streams.add(stamp.stream_id)
                own_hz = min(codec.configuration.data_rate, _FASTEST_HZ)
                cost_s += 1 / (_CATCH_UP * max(own_hz, self._rate_hz) * len(sender.streams))
                if client and not client.accept_data(codec.announces_change(body), wall_s):
                    self._counts["unreadable"] += 1
                    continue
            else:
                self._hear(device, message, wall_s)
            messages.append(message)
        if frames and (device.failure or not device.has_sent):
            self._welcome(device)
        if skipped := sender.parser.skipped_bytes != sender.skipped_bytes:
            self._count_damage(device, sender)
            device.wary_until_s = now_s + _TRUSTED_AFTER_S
        if skipped or frames < len(scanned):
            cost_s += len(raw) / _OTHER_BYTES_A_SECOND
        heard_s = self._stall_s[0] if now_s < self._stall_s[1] + _BURST_S else now_s
        sender.paid_s = max(sender.paid_s, heard_s - _BURST_S) + cost_s
        lane = self._take(name, messages)
        in_step = sender.parser.is_between_frames and len(messages) == len(scanned)
        sender.lane = lane if in_step else None

    def _count_damage(self, device: _Device, sender: _Sender) -> None:
        parser = sender.parser
        if parser.skipped_bytes != sender.skipped_bytes:
            self._counts["damaged"] += parser.damaged - sender.damaged
            sender.damaged, sender.skipped_bytes = parser.damaged, parser.skipped_bytes
            self._troubles.note("damaged", f"Dropping damaged bytes from {device.name}.")

    def _hear(self, device: _Device, message: Message, wall_s: float) -> None:
        if device.connection and device.connection.client:
            device.connection.client.accept(message, wall_s)
        if isinstance(message, Unreadable):
            self._counts["unreadable"] += 1
            device.complaint = message.reason
            self._troubles.note("unreadable", f"{device.name}: {message.reason}.")

    def _welcome(self, device: _Device) -> None:
        if device.failure:
            log.info("%s is back.", device.name)
        device.failure, device.pause_s, device.has_sent = "", _RETRY_FIRST_S, True
        self._note_failures()

    def _tend(self, device: _Device, now_s: float, wall_s: float) -> None:
        if connection := device.connection:
            connection.command(wall_s)
            if device.paused:
                if now_s >= device.due_s:
                    self._resume(device, connection)
            elif connection.client and connection.client.is_silent(wall_s):
                raise TimeoutError(_explain_silence(device, connection))
        elif device.attempt is None:
            device.attempt = dial(device.address) if now_s >= device.due_s else None
        elif device.attempt.done():
            attempt, device.attempt = device.attempt, None
            device.connection = Connection(device.address, device.name, attempt.result(), wall_s)
            self._selector.register(device.connection.socket, selectors.EVENT_READ, device)
            device.connection.command(wall_s)

    def _resume(self, device: _Device, connection: Connection) -> None:
        if device.paused:
            device.paused = False
            self._selector.register(connection.socket, selectors.EVENT_READ, device)

    def _lose(self, device: _Device, error: OSError, now_s: float) -> None:
        if device.connection:
            device.connection.ask_to_stop(time.time())
        self._hang_up(device)
        if self._stopping:
            return
        self._counts["connections_lost"] += device.has_sent and not device.failure
        if describe(error) != device.failure:
            device.failure = describe(error)
            log.warning("%s: %s. Trying again until it works.", device.name, device.failure)
            self._note_failures()
        device.due_s = now_s + device.pause_s
        device.pause_s = min(2 * device.pause_s, _RETRY_LONGEST_S)

    def _hang_up(self, device: _Device) -> None:
        if device.connection:
            if not device.paused:
                self._selector.unregister(device.connection.socket)
            device.connection.socket.close()
        for sender in device.senders.values():
            sender.parser.finish()
            self._count_damage(device, sender)
        device.connection, device.paused, device.senders = None, False, {}

    def _note_failures(self) -> None:
        if away := [one for one in self._devices if one.failure]:
            others = f", as are {len(away) - 1} more" if len(away) > 1 else ""
            self._troubles.stand("away", f"{away[0].name} is away{others}: {away[0].failure}.")
        else:
            self._troubles.clear("away")

    def _note_flood(self, name: str) -> None:
        self._troubles.note("flood", f"{name} sends more than its share, and is held back.")


def listen(address: Address, duration_s: float, counts: Counter[str]) -> Iterator[Message]:
    """The messages of one connection, until `duration_s` after its first data frame."""
    if not 0 < duration_s < math.inf:
        raise InputError(f"The duration is {duration_s}. It must be above 0 seconds.")
    end_s, waiting = time.monotonic() + _FIRST_DATA_WAIT_S, True
    heard: list[Message] = []

    def take(_name: str, messages: list[Scanned]) -> None:
        heard.extend(map(unpacked, messages))

    with closing(Devices([address], take, counts, Troubles())) as devices:
        while time.monotonic() <= end_s and not devices.failures:
            devices.poll(_TEND_S)
            if waiting and any(isinstance(message, Data) for message in heard):
                end_s, waiting = time.monotonic() + duration_s, False
            yield from heard
            heard.clear()
        if waiting and devices.failures:
            raise GridtwinError(devices.failures[0])


def _close_unused(attempt: Future[Opened]) -> None:
    if attempt.exception() is None:
        attempt.result()[0].close()


def _explain_silence(device: _Device, connection: Connection) -> str:
    if connection.client and connection.client.configuration is not None:
        return "the device sent its configuration, but no data come"
    if device.senders:
        return device.complaint or (
            "what the device sends holds no C37.118 configuration. If it speaks IEEE 1344 or "
            "IEC 61850-90-5, which gridtwin does not read, set it to C37.118"
        )
    return (
        f"no answer to commands with id {device.address.stream_id}. Add the device's own IDCODE "
        "to the address, as in ?id=241"
    )
