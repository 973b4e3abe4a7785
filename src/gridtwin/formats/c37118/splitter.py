"""Bytes in, intact frames out.

How the bytes are cut into reads makes no difference. Damage is counted and skipped, never raised,
and at most one frame's worth of bytes is held. The work is bounded by the bytes, whatever they are:
each false start may ask for a checksum over 64 kB, so those are paid from a credit that bytes earn.
Without credit, only frames that are short or of a stream's known size are looked for.
"""

import heapq
import re
from abc import ABC, abstractmethod

from gridtwin.formats.c37118.framing import OVERHEAD, is_intact

_SYNC = re.compile(rb"\xaa(?:[\x00-\x5f]|\Z)")
_SYNC_AND_SIZE_AND_ID = 6
_SHORT_BYTES = 512
_MOST_CREDIT, _CREDIT_A_BYTE = 1 << 22, 16
"""In bytes checksummed in vain."""


class Splitter(ABC):
    def __init__(self) -> None:
        self.damaged = 0
        """How many runs of bytes belonged to no intact frame."""
        self.skipped_bytes = 0
        self._buffer = bytearray()
        self._in_damage = False
        self._credit = _MOST_CREDIT
        self._position = self._searched = 0
        """Of the buffer's first byte in the stream, and of the first that may be a new start."""
        self._starts: list[tuple[int, int]] = []
        """A heap of the end and the start of each frame that may lie behind an incomplete one."""

    @property
    def is_between_frames(self) -> bool:
        return not (self._buffer or self._in_damage)

    @abstractmethod
    def _is_expected(self, stream_id: int, size: int) -> bool:
        """Whether that stream's data frames are known to have this size."""

    def _next_frame(self) -> bytes | None:
        buffer = self._buffer
        while found := _SYNC.search(buffer):
            if start := found.start():
                self._skip(start)
            if len(buffer) < _SYNC_AND_SIZE_AND_ID:
                return None
            size = buffer[2] << 8 | buffer[3]
            if not self._may_check(0, size):
                self._skip(1)
            elif size > len(buffer):
                # A damaged size may claim 64 kB. That must not hold up the frames behind it.
                if self._has_known_size(0, size):
                    return None
                if (later := self._later_frame()) is not None:
                    self._skip(later)
                elif self._may_check(0, size):
                    return None
            elif is_intact(frame := bytes(buffer[:size])):
                del buffer[:size]
                self._position += size
                self._in_damage = False
                return frame
            else:
                self._credit -= size
                self._skip(1)
        if buffer:
            self._skip(len(buffer))
        return None

    def finish(self) -> None:
        """The stream or the datagram has ended, so what is left of a frame is damage."""
        if self._buffer:
            self._skip(len(self._buffer))
        self._in_damage = False

    def _may_check(self, start: int, size: int) -> bool:
        affordable = self._credit > 0 or size <= _SHORT_BYTES or self._has_known_size(start, size)
        return size >= OVERHEAD and affordable

    def _has_known_size(self, start: int, size: int) -> bool:
        return self._is_expected(int.from_bytes(self._buffer[start + 4 : start + 6]), size)

    def _later_frame(self) -> int | None:
        """Where the first frame to be complete starts. Each sync word is looked at only once."""
        buffer, first, last = (
            self._buffer,
            self._position,
            len(self._buffer) - _SYNC_AND_SIZE_AND_ID,
        )
        for found in _SYNC.finditer(buffer, max(self._searched - first, 1)):
            if (start := found.start()) <= last:
                size = int.from_bytes(buffer[start + 2 : start + 4])
                heapq.heappush(self._starts, (first + start + size, first + start))
        self._searched = first + last + 1
        while self._starts and self._starts[0][0] <= first + len(buffer):
            end, start = (place - first for place in heapq.heappop(self._starts))
            if start > 0 and self._may_check(start, end - start):
                if is_intact(buffer[start:end]):
                    return start
                self._credit -= end - start
        return None

    def _skip(self, count: int) -> None:
        del self._buffer[:count]
        self._position += count
        self.skipped_bytes += count
        self.damaged += not self._in_damage
        self._in_damage = True
        self._credit = min(self._credit + _CREDIT_A_BYTE * count, _MOST_CREDIT)
