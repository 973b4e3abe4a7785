"""Bytes in, messages out. The parser remembers configurations, and the pieces of a CFG-3."""

from typing import NamedTuple

from gridtwin.formats.c37118.configuration import (
    FIRST_PIECE,
    LAST_PIECE,
    WHOLE,
    decode_configuration,
)
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.framing import BODY, OVERHEAD, FrameType, decode_text, stamp_of
from gridtwin.formats.c37118.messages import (
    Command,
    Configuration,
    Header,
    Message,
    Stamp,
    Unreadable,
)
from gridtwin.formats.c37118.splitter import Splitter

MAX_STREAMS = 256
MAX_PIECES = 64
VERSIONS = (1, 2)


class Packed(NamedTuple):
    """A data frame that fits its configuration, with its values still in bytes."""

    stamp: Stamp
    codec: DataCodec
    body: bytes


Scanned = Packed | Configuration | Header | Command | Unreadable


class Parser(Splitter):
    def __init__(self) -> None:
        super().__init__()
        self._codecs: dict[int, DataCodec] = {}
        self._pieces: list[bytes] = []

    def feed(self, received: bytes) -> list[Message]:
        return list(map(unpacked, self.scan(received)))

    def scan(self, received: bytes) -> list[Scanned]:
        """Like `feed`, for one who decodes many streams' data frames together."""
        self._buffer += received
        messages = []
        while (frame := self._next_frame()) is not None:
            if message := self._decode(frame[1] >> 4, stamp_of(frame), frame[BODY]):
                messages.append(message)
        return messages

    def _is_expected(self, stream_id: int, size: int) -> bool:
        codec = self._codecs.get(stream_id)
        return codec is not None and size == codec.size + OVERHEAD

    def _decode(self, kind: int, stamp: Stamp, body: bytes) -> Scanned | None:
        if stamp.version not in VERSIONS:
            return Unreadable(
                stamp,
                f"the frames are of protocol version {stamp.version}, and gridtwin reads "
                "versions 1 (2005) and 2 (2011). Set the device to one of those",
            )
        try:
            match kind:
                case FrameType.DATA:
                    return Packed(stamp, self._codec_for(stamp, body), body)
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
        return None

    def _codec_for(self, stamp: Stamp, body: bytes) -> DataCodec:
        codec = self._codecs.get(stamp.stream_id)
        if codec is None:
            raise ValueError("data came before any configuration")
        if codec.size != len(body):
            raise ValueError("data are not of the size that the configuration gives")
        if stamp.fraction > codec.configuration.time_base:
            raise ValueError("the fraction of a second exceeds TIME_BASE")
        return codec

    def _configure(self, stamp: Stamp, kind: int, body: bytes) -> Configuration:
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


def unpacked(message: Scanned) -> Message:
    if isinstance(message, Packed):
        return message.codec.decode(message.stamp, message.body)
    return message
