"""The records of the frames topic: frames, in binary or as JSON, and ticks."""

import codecs
import struct
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from gridtwin.arrays import IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import MISSING, NANOSECONDS, Frames
from gridtwin.phasors.json_frames import read_json_frames
from gridtwin.phasors.wire import (
    HEADER_BYTES,
    MAGIC,
    Kind,
    Packer,
    Reason,
    RecordError,
    Unpacker,
    check_run,
)

MAX_RECORD_BYTES = 4 << 20
MAX_CHANNELS = 200_000
"""So many fit one frames record, and their estimate one Kafka message."""
MAX_MAGNITUDE_PU = 1e9
MAX_TIME_NS = 1 << 62
"""In 2116, and so past the last second that a C37.118 frame can name."""
ANONYMOUS = 0
"""The id of every publisher that sends no ticks."""
GIVEN_UP_HEADER = "gridtwin.given-up.1"
"""On a tick: a slot, and the PMUs whose frames for it the publisher no longer expects."""

_SENDER = struct.Struct("<Qq")
_SLOTS = struct.Struct("<qqI")
_FINAL = struct.Struct("<?")
_SLOT = struct.Struct("<q")


@dataclass(frozen=True, eq=False)
class Sender:
    """What a publisher says about itself in each of its records."""

    run: str
    publisher: int = ANONYMOUS
    stamp_ns: int = 0
    """When the frames reached the publisher; 0 lets the broker's stamp count."""
    open_channels: IntArray = field(default_factory=no_rows)
    """Rows of all its channels whose breaker it last knew to be open."""


@dataclass(frozen=True, eq=False)
class FramesRecord:
    sender: Sender
    frames: Frames
    median_slot: int = 0
    """The median of the latest slots of the PMUs that the publisher hears."""
    voters: int = 0
    """How many PMUs those are; 0 where no median is given."""


@dataclass(frozen=True, eq=False)
class Tick:
    """A promise that the publisher has nothing more for this partition up to its stamp."""

    sender: Sender
    final: bool = False
    """The publisher has stopped."""


def check_channels(count: int, at_least: bool = False) -> None:
    if count > MAX_CHANNELS:
        raise InputError(
            f"The fleet has {'at least ' * at_least}{count:,} channels, and a stream carries at "
            f"most {MAX_CHANNELS:,}. Choose a smaller fleet, or split the grid into areas."
        )


def slot_key(slot: int) -> bytes:
    return b"%d" % slot


def partition_of(slot: int, partitions: int) -> int:
    """Where librdkafka, and so kcat, puts a record with the key `slot_key(slot)`."""
    return zlib.crc32(slot_key(slot)) % partitions


def encode_record(record: FramesRecord | Tick, fleet: Fleet) -> bytes:
    packer = Packer(Kind.TICK if isinstance(record, Tick) else Kind.FRAMES, fleet)
    pack_sender(packer, record.sender)
    if isinstance(record, Tick):
        packer.fixed(_FINAL, record.final)
    else:
        packer.fixed(_SLOTS, record.frames.slot, record.median_slot, record.voters)
        packer.rows(record.frames.pmus)
        packer.array(record.frames.frequency_hz, "<f8")
        packer.array(record.frames.phasors, "<c16")
        packer.rows(record.frames.breaker_open.nonzero()[0])
    return packer.finish()


def encode_given_up(slot: int, pmus: IntArray) -> bytes:
    return _SLOT.pack(slot) + pmus.astype("<u4").tobytes()


def decode_given_up(data: bytes, fleet: Fleet) -> tuple[int, IntArray]:
    if len(data) > _SLOT.size and len(data) % 4 == 0:
        pmus = np.frombuffer(data, "<u4", offset=_SLOT.size).astype(np.int64)
        if pmus.max() < len(fleet.pmus):
            return _SLOT.unpack_from(data)[0], pmus
    raise RecordError(Reason.MALFORMED, f"The header {GIVEN_UP_HEADER} is not a slot and its PMUs.")


def publisher_of(data: bytes) -> int:
    """Who sent a record, of whatever fleet."""
    whole = data.startswith(MAGIC) and len(data) >= HEADER_BYTES + _SENDER.size
    return int(_SENDER.unpack_from(data, HEADER_BYTES)[0]) if whole else ANONYMOUS


def decode_record(data: bytes, fleet: Fleet) -> FramesRecord | Tick:
    """Read either form, or raise RecordError."""
    check_size(data)
    if data[:64].removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
        run, frames = read_json_frames(data, fleet)
        check_slot(frames, fleet)
        return FramesRecord(Sender(run), checked(frames))

    unpacker = Unpacker(data, fleet, Kind.FRAMES, Kind.TICK)
    sender = unpack_sender(unpacker, fleet)
    if unpacker.kind == Kind.TICK:
        (final,) = unpacker.fixed(_FINAL)
        unpacker.finish()
        return Tick(sender, final)

    slot, median_slot, voters = unpacker.fixed(_SLOTS)
    pmus = unpacker.rows(len(fleet.pmus))
    frequency_hz = unpacker.array("<f8", len(pmus))
    channels = len(fleet.channels_of(pmus))
    phasors = unpacker.array("<c16", channels)
    breaker_open = np.zeros(channels, np.bool_)
    breaker_open[unpacker.rows(channels)] = True
    unpacker.finish()
    frames = Frames(slot, pmus, phasors, frequency_hz, breaker_open)
    check_slot(frames, fleet)
    return FramesRecord(sender, checked(frames), median_slot, voters)


def pack_sender(packer: Packer, sender: Sender) -> None:
    packer.fixed(_SENDER, sender.publisher, sender.stamp_ns)
    packer.text(sender.run)
    packer.rows(sender.open_channels)


def unpack_sender(unpacker: Unpacker, fleet: Fleet) -> Sender:
    publisher, stamp_ns = unpacker.fixed(_SENDER)
    check_stamp(stamp_ns)
    run = check_run(unpacker.text())
    return Sender(run, publisher, stamp_ns, unpacker.rows(len(fleet.channels)))


def check_size(data: bytes) -> None:
    if len(data) > MAX_RECORD_BYTES:
        raise RecordError(
            Reason.OVERSIZED,
            f"The record has {len(data)} bytes and the limit is {MAX_RECORD_BYTES}. "
            "Spread the slot's frames over several records.",
        )


def check_stamp(stamp_ns: int) -> int:
    if not 0 <= stamp_ns < MAX_TIME_NS:
        raise RecordError(Reason.MALFORMED, f"The stamp {stamp_ns} is not in Unix nanoseconds.")
    return stamp_ns


def check_slot(frames: Frames, fleet: Fleet) -> None:
    if not 0 <= frames.slot * NANOSECONDS < MAX_TIME_NS * fleet.rate_hz:
        raise RecordError(
            Reason.CLOCK, f"Slot {frames.slot} is not between 1970 and 2116.", frames.pmus
        )
    if not len(frames.pmus):
        raise RecordError(Reason.MALFORMED, "The record holds no frame.")


def checked(frames: Frames) -> Frames:
    """Without the phasors that are no usable numbers."""
    usable = np.abs(frames.phasors) < MAX_MAGNITUDE_PU
    if np.count_nonzero(usable) == len(usable):
        return frames
    if not usable.any():
        raise RecordError(Reason.VALUES, "No phasor in the record is a usable number.", frames.pmus)
    return replace(frames, phasors=np.where(usable, frames.phasors, MISSING))
