"""Decoding the data frames of many streams a slot at a time. No I/O.

A frame alone costs a hundred times its share of a slot's. So each stream has a place in one long
body, a slot's frames are copied into their places, and all of it is decoded at once.

Parsing a frame would then cost more than all the rest. But most differ from their stream's last
only in their values and in a time that another stream has just given, and those take a `Lane`.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gridtwin.formats.c37118.binding import Binding
from gridtwin.formats.c37118.data import DataCodec, Layout
from gridtwin.formats.c37118.framing import (
    BODY,
    OVERHEAD,
    TIME,
    FrameType,
    head_of,
    is_intact,
    time_of,
)
from gridtwin.formats.c37118.messages import TimeQuality
from gridtwin.formats.c37118.parser import Packed
from gridtwin.formats.c37118.receiver import Converter, Stream
from gridtwin.phasors.frames import Frames

_FEW = 2
"""So few frames are cheaper one by one than as part of a large fleet's body."""
_LEAP_PENDING = TimeQuality.LEAP_PENDING.value

_Slot = dict[DataCodec, tuple[int, bytes]]
"""The time quality and the body of each stream's frame."""
_Times = dict[bytes, tuple[int, _Slot]]
"""The quality and the slot that a time means, as it is sent."""


class Lane:
    """For the frames that follow this one, until the stream's next message that is parsed."""

    __slots__ = ("_codec", "_head", "_size", "_times")

    def __init__(self, frame: Packed, times: _Times) -> None:
        self._codec, self._times = frame.codec, times
        self._head = head_of(FrameType.DATA, frame.stamp, frame.codec.size)
        self._size = frame.codec.size + OVERHEAD

    def add(self, raw: bytes) -> bytes:
        """Take such frames from the start of a read, and return the rest for the parser."""
        codec, size = self._codec, self._size
        while len(raw) >= size and raw.startswith(self._head) and raw[TIME] in self._times:
            frame = raw[:size]
            (quality, frames), body = self._times[frame[TIME]], frame[BODY]
            if codec in frames or codec.announces_change(body) or not is_intact(frame):
                break
            frames[codec], raw = (quality, body), raw[size:]
        return raw


class _Body:
    """Places for these streams, as they are configured now."""

    def __init__(self, members: Sequence[tuple[DataCodec, Binding]]) -> None:
        codecs = [codec for codec, _ in members]
        ends = list(accumulate(codec.size for codec in codecs))
        self.places = {
            codec: (index, slice(end - codec.size, end))
            for index, (codec, end) in enumerate(zip(codecs, ends, strict=True))
        }
        self._bytes = bytearray(ends[-1])
        self._layout = Layout.joined([codec.layout for codec in codecs])
        self._binding = Binding.joined([binding for _, binding in members])

    def convert(self, slot: int, frames: _Slot, converter: Converter) -> Frames | None:
        quality = [-1] * len(self.places)
        for codec, frame in frames.items():
            index, place = self.places[codec]
            quality[index], self._bytes[place] = frame
        values = self._layout.decode(self._bytes)
        return converter.convert(slot, self._binding, values, np.array(quality))


class Gathering:
    def __init__(self, converter: Converter) -> None:
        self._converter = converter
        self._slots: dict[int, _Slot] = defaultdict(dict)
        self._repeats: list[tuple[int, _Slot]] = []
        self._times: dict[tuple[int, int], _Times] = defaultdict(dict)
        """By time base and rate."""
        self._bindings: dict[DataCodec, Binding] = {}
        self._codecs: dict[Stream, DataCodec] = {}
        self._alone: dict[DataCodec, _Body] = {}
        self._whole: _Body | None = None

    @property
    def slots(self) -> int:
        return len(self._slots)

    @property
    def share(self) -> float:
        """Of the streams, the most that have given a frame to one slot."""
        return max(map(len, self._slots.values()), default=0) / max(len(self._codecs), 1)

    def add(self, stream: Stream, frame: Packed) -> Lane | None:
        stamp, codec, body = frame
        configuration = codec.configuration
        if (slot := stream.slot(stamp, configuration)) is None:
            return None
        if self._codecs.get(stream) is not codec:
            self._codecs[stream], self._bindings[codec] = codec, stream.binding
        frames = self._slots[slot]
        if codec in frames:
            self._repeats.append((slot, {codec: (stamp.quality, body)}))
        else:
            frames[codec] = stamp.quality, body
        # Near a leap second, what a time means depends on its stream's past.
        if stamp.quality & _LEAP_PENDING or codec.announces_change(body):
            return None
        times = self._times[configuration.time_base, configuration.data_rate]
        times[time_of(stamp)] = stamp.quality, frames
        return Lane(frame, times)

    def take(self) -> list[Frames]:
        """All that was added, in order of time."""
        groups = [*sorted(self._slots.items()), *self._repeats]
        self._slots.clear()
        self._repeats.clear()
        for times in self._times.values():
            times.clear()
        converted = [
            self._body_for(part).convert(slot, part, self._converter)
            for slot, frames in groups
            for part in ([frames] if len(frames) > _FEW else [{c: frames[c]} for c in frames])
        ]
        self._forget_replaced()
        return [frames for frames in converted if frames is not None]

    def _body_for(self, frames: _Slot) -> _Body:
        if len(frames) == 1:
            (codec,) = frames
            if codec not in self._alone:
                self._alone[codec] = _Body([(codec, self._bindings[codec])])
            return self._alone[codec]
        if self._whole is None or len(self._whole.places) < len(self._bindings):
            self._whole = _Body(list(self._bindings.items()))
        return self._whole

    def _forget_replaced(self) -> None:
        if len(self._bindings) > len(self._codecs):
            self._bindings = {codec: self._bindings[codec] for codec in self._codecs.values()}
            self._alone = {c: body for c, body in self._alone.items() if c in self._bindings}
            self._whole = None
