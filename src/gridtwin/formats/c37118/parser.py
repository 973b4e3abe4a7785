"""Bytes in, messages out.

How the bytes are cut into reads makes no difference. Damage is counted and skipped, never raised,
and the parser holds at most one frame's worth of bytes besides the pieces of a CFG-3.
"""

import re

from gridtwin.formats.c37118.configuration import (
    FIRST_PIECE,
    LAST_PIECE,
    WHOLE,
    decode_configuration,
)
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.framing import OVERHEAD, FrameType, decode_text, is_intact, unwrap
from gridtwin.formats.c37118.messages import Command, Header, Message, Stamp, Unreadable

MAX_STREAMS = 256
MAX_PIECES = 64
_SYNC = re.compile(rb"\xaa(?:[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]|\Z)")
_SYNC_AND_SIZE_AND_ID = 6


class Parser:
    def __init__(self) -> None:
        self.damaged = 0
        """How many runs of bytes belonged to no intact frame."""
        self.skipped_bytes = 0
        self._buffer = bytearray()
        self._in_damage = False
        self._codecs: dict[int, DataCodec] = {}
        self._pieces: list[bytes] = []

    def feed(self, received: bytes) -> list[Message]:
        self._buffer += received
        messages = []
        while (frame := self._next_frame()) is not None:
            if message := self._decode(*unwrap(frame)):
                messages.append(message)
        return messages

    def finish(self) -> None:
        """The stream or the datagram has ended, so what is left of a frame is damage."""
        self._skip(len(self._buffer))
        self._in_damage = False

    def _next_frame(self) -> bytes | None:
        buffer = self._buffer
        while found := _SYNC.search(buffer):
            self._skip(found.start())
            if len(buffer) < _SYNC_AND_SIZE_AND_ID:
                return None
            size = self._size_at(0)
            if size > len(buffer):
                # A damaged size may claim 64 kB. That must not hold up the frames behind it.
                if self._is_expected(size) or (start := self._later_frame()) is None:
                    return None
                self._skip(start)
            elif size >= OVERHEAD and is_intact(frame := bytes(buffer[:size])):
                del buffer[:size]
                self._in_damage = False
                return frame
            else:
                self._skip(1)
        self._skip(len(buffer))
        return None

    def _size_at(self, start: int) -> int:
        return int.from_bytes(self._buffer[start + 2 : start + 4])

    def _is_expected(self, size: int) -> bool:
        codec = self._codecs.get(int.from_bytes(self._buffer[4:6]))
        return codec is not None and size == codec.size + OVERHEAD

    def _later_frame(self) -> int | None:
        for found in _SYNC.finditer(self._buffer, 1):
            start, size = found.start(), self._size_at(found.start())
            fits = OVERHEAD <= size <= len(self._buffer) - start
            if fits and is_intact(self._buffer[start : start + size]):
                return start
        return None

    def _skip(self, count: int) -> None:
        if count:
            del self._buffer[:count]
            self.skipped_bytes += count
            self.damaged += not self._in_damage
            self._in_damage = True

    def _decode(self, kind: FrameType, stamp: Stamp, body: bytes) -> Message | None:
        try:
            match kind:
                case FrameType.DATA:
                    return self._codec_for(stamp, body).decode(stamp, body)
                case FrameType.HEADER:
                    return Header(stamp, decode_text(body))
                case FrameType.COMMAND:
                    return Command(stamp, int.from_bytes(body[:2]), body[2:])
                case FrameType.CFG1:
                    return decode_configuration(stamp, 1, body)
                case FrameType.CFG2:
                    return self._configure(stamp, 2, body)
                case FrameType.CFG3:
                    whole = self._join(int.from_bytes(body[:2]), body[2:])
                    return None if whole is None else self._configure(stamp, 3, whole)
        except ValueError as error:
            return Unreadable(stamp, str(error))

    def _codec_for(self, stamp: Stamp, body: bytes) -> DataCodec:
        codec = self._codecs.get(stamp.stream_id)
        if codec is None:
            raise ValueError("data came before any configuration")
        if codec.size != len(body):
            raise ValueError("data are not of the size that the configuration gives")
        if stamp.fraction > codec.configuration.time_base:
            raise ValueError("the fraction of a second exceeds TIME_BASE")
        return codec

    def _configure(self, stamp: Stamp, kind: int, body: bytes) -> Message:
        configuration = decode_configuration(stamp, kind, body)
        known = self._codecs.pop(stamp.stream_id, None)
        # Devices repeat theirs. Data then keep the same object, so a change shows by identity.
        if known is None or not known.configuration.describes_same_data(configuration):
            known = DataCodec(configuration)
        self._codecs[stamp.stream_id] = known
        if len(self._codecs) > MAX_STREAMS:
            del self._codecs[next(iter(self._codecs))]
        return configuration

    def _join(self, index: int, piece: bytes) -> bytes | None:
        if index in (WHOLE, FIRST_PIECE):
            self._pieces = []
        elif not self._pieces or index not in (len(self._pieces) + 1, LAST_PIECE):
            self._pieces = []
            raise ValueError("a piece of a CFG-3 is missing")
        if len(self._pieces) >= MAX_PIECES:
            raise ValueError(f"a CFG-3 has more than {MAX_PIECES} pieces")
        self._pieces.append(piece)
        if index not in (WHOLE, LAST_PIECE):
            return None
        whole, self._pieces = b"".join(self._pieces), []
        return whole
