"""How what a publisher has to say becomes records: one by one, or in bundles."""

from collections import defaultdict
from dataclasses import dataclass

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import Bundle, GivenUp, encode_bundle, encode_truths
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.records import (
    MAX_RECORD_BYTES,
    FramesRecord,
    Sender,
    Tick,
    encode_given_up,
    encode_record,
    slot_key,
)
from gridtwin.phasors.result_records import encode_truth

_FULL_BYTES = MAX_RECORD_BYTES // 16
"""A bundle leaves early when it has this many, and so has room for the largest slot too."""
_PART_BYTES, _FRAME_BYTES = 32, 12


@dataclass(frozen=True)
class Outgoing:
    partition: int
    key: bytes | None
    value: bytes
    given_up: bytes | None = None


class Packing:
    """A record for each thing."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._ready: list[Outgoing] = []

    def add(self, partition: int, record: FramesRecord) -> None:
        value = encode_record(record, self._fleet)
        self._ready.append(Outgoing(partition, slot_key(record.frames.slot), value))

    def give_up(self, partition: int, sender: Sender, given_up: GivenUp) -> None:
        value, header = encode_record(Tick(sender), self._fleet), encode_given_up(*given_up[1:])
        self._ready.append(Outgoing(partition, None, value, header))

    def tick(self, partition: int, tick: Tick) -> None:
        self._ready.append(Outgoing(partition, None, encode_record(tick, self._fleet)))

    def take(self, _now_ns: int) -> list[Outgoing]:
        ready, self._ready = self._ready, []
        return ready


class Bundling(Packing):
    """All partitions get their bundles at once, so that these share a request."""

    def __init__(self, fleet: Fleet, span_ns: int) -> None:
        super().__init__(fleet)
        self._span_ns, self._due_ns, self._bytes = span_ns, 0, 0
        self._senders: dict[int, Sender] = {}
        """The latest, for each partition that has something waiting."""
        self._parts: dict[int, list[FramesRecord]] = defaultdict(list)
        self._given_up: dict[int, list[GivenUp]] = defaultdict(list)

    def add(self, partition: int, record: FramesRecord) -> None:
        self._hear(partition, record.sender)
        self._parts[partition].append(record)
        frames = record.frames
        self._bytes += _PART_BYTES + _FRAME_BYTES * len(frames.pmus) + frames.phasors.nbytes
        if self._bytes >= _FULL_BYTES:
            self._close()

    def give_up(self, partition: int, sender: Sender, given_up: GivenUp) -> None:
        self._hear(partition, sender)
        self._given_up[partition].append(given_up)

    def tick(self, partition: int, tick: Tick) -> None:
        """A bundle's own stamp says as much, except that the publisher has stopped."""
        if tick.final:
            self._close()
            super().tick(partition, tick)
        else:
            self._hear(partition, tick.sender)

    def take(self, now_ns: int) -> list[Outgoing]:
        if now_ns >= self._due_ns:
            self._close()
        return super().take(now_ns)

    def _hear(self, partition: int, sender: Sender) -> None:
        before = self._senders.get(partition, sender).open_channels
        if before is not sender.open_channels and before.tolist() != sender.open_channels.tolist():
            self._close()
        if not self._senders:
            self._due_ns = sender.stamp_ns + self._span_ns
        self._senders[partition] = sender

    def _close(self) -> None:
        for partition, sender in self._senders.items():
            held = self._parts.pop(partition, ()), self._given_up.pop(partition, ())
            value = encode_bundle(Bundle(sender, *held), self._fleet)
            self._ready.append(Outgoing(partition, None, value))
        self._senders, self._bytes = {}, 0


class Truths:
    """Those of a run that wait for the frames of their slots to leave."""

    def __init__(self, fleet: Fleet, run: str, bundled: bool) -> None:
        self._fleet, self._run = fleet, run
        self._most = _FULL_BYTES // fleet.network.buses.voltage_pu.nbytes if bundled else 0
        self._groups: list[list[Truth]] = []

    def add(self, truth: Truth) -> None:
        last = self._groups[-1] if self._groups else []
        if 0 < len(last) < self._most and last[0].open_branches is truth.open_branches:
            last.append(truth)
        else:
            self._groups.append([truth])

    def take(self) -> list[Outgoing]:
        groups, self._groups = self._groups, []
        return [Outgoing(0, slot_key(group[0].slot), self._encode(group)) for group in groups]

    def _encode(self, group: list[Truth]) -> bytes:
        if len(group) == 1:
            return encode_truth(self._run, group[0], self._fleet)
        return encode_truths(self._run, group, self._fleet)
