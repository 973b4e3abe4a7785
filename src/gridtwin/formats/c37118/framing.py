"""The envelope of a frame: sync word, size, stream id, time, body and checksum."""

import struct
from binascii import crc_hqx
from enum import IntEnum

from gridtwin.formats.c37118.messages import Command, Header, Stamp

_HEAD, _TIME = struct.Struct(">BBHH"), struct.Struct(">II")
PREFIX = struct.Struct(">BBHHII")
TIME, BODY = slice(_HEAD.size, PREFIX.size), slice(PREFIX.size, -2)
OVERHEAD = PREFIX.size + 2
MAX_BODY = 0xFFFF - OVERHEAD


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


def head_of(kind: FrameType, stamp: Stamp, body_size: int) -> bytes:
    """What is the same in all of a stream's data frames."""
    return _HEAD.pack(0xAA, kind << 4 | stamp.version, body_size + OVERHEAD, stamp.stream_id)


def time_of(stamp: Stamp) -> bytes:
    """What follows the head."""
    return _TIME.pack(stamp.second, stamp.quality << 24 | stamp.fraction)


def sealed(frame: bytes) -> bytes:
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def wrap(kind: FrameType, stamp: Stamp, body: bytes) -> bytes:
    return sealed(head_of(kind, stamp, len(body)) + time_of(stamp) + body)


def is_intact(frame: bytes | bytearray) -> bool:
    # A CRC taken over a message and its own CRC is zero.
    return crc_hqx(frame, 0xFFFF) == 0


def stamp_of(frame: bytes) -> Stamp:
    _, sync, _, stream_id, second, fracsec = PREFIX.unpack_from(frame)
    return Stamp(stream_id, second, fracsec & 0xFFFFFF, fracsec >> 24, sync & 0x0F)


def encode_command(command: Command) -> bytes:
    return wrap(FrameType.COMMAND, command.stamp, command.order.to_bytes(2) + command.extension)


def encode_header(header: Header) -> bytes:
    return wrap(FrameType.HEADER, header.stamp, header.text.encode())


def decode_text(raw: bytes) -> str:
    """Printable text, without the blanks or zeros that pad it."""
    raw = raw.partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return "".join(letter if letter.isprintable() else " " for letter in text).strip()
