"""Decoding the data frames of many streams a slot at a time. No I/O.

A frame alone costs a hundred times its share of a slot's. So each stream has a place in one long
body, a slot's frames are copied into their places, and all of it is decoded at once.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gridtwin.formats.c37118.binding import Binding
from gridtwin.formats.c37118.data import DataCodec, Layout
from gridtwin.formats.c37118.parser import Packed
from gridtwin.formats.c37118.receiver import Converter, Stream
from gridtwin.phasors.frames import Frames

_FEW = 2
"""So few frames are cheaper one by one than as part of a large fleet's body."""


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

    def convert(self, slot: int, frames: Sequence[Packed], converter: Converter) -> Frames | None:
        quality = [-1] * len(self.places)
        for stamp, codec, body in frames:
            index, place = self.places[codec]
            quality[index] = stamp.quality
            self._bytes[place] = body
        values = self._layout.decode(self._bytes)
        return converter.convert(slot, self._binding, values, np.array(quality))


class Gathering:
    def __init__(self, converter: Converter) -> None:
        self._converter = converter
        self._slots: dict[int, dict[DataCodec, Packed]] = defaultdict(dict)
        self._repeats: list[tuple[int, Packed]] = []
        self._bindings: dict[DataCodec, Binding] = {}
        self._codecs: dict[Stream, DataCodec] = {}
        self._alone: dict[DataCodec, _Body] = {}
        self._whole: _Body | None = None

    def __bool__(self) -> bool:
        return bool(self._slots)

    @property
    def is_complete(self) -> bool:
        """Every stream has given a frame to some slot, so there is nothing to wait for."""
        return any(len(frames) >= len(self._codecs) for frames in self._slots.values())

    def add(self, stream: Stream, frame: Packed) -> None:
        codec = frame.codec
        if (slot := stream.slot(frame.stamp, codec.configuration)) is None:
            return
        if self._codecs.get(stream) is not codec:
            self._codecs[stream], self._bindings[codec] = codec, stream.binding
        if self._slots[slot].setdefault(codec, frame) is not frame:
            self._repeats.append((slot, frame))

    def take(self) -> list[Frames]:
        """All that was added, in order of time."""
        groups = [(slot, list(frames.values())) for slot, frames in sorted(self._slots.items())]
        groups += [(slot, [frame]) for slot, frame in self._repeats]
        self._slots.clear()
        self._repeats.clear()
        converted = [
            self._body_for(part).convert(slot, part, self._converter)
            for slot, frames in groups
            for part in ([frames] if len(frames) > _FEW else [[frame] for frame in frames])
        ]
        self._forget_replaced()
        return [frames for frames in converted if frames is not None]

    def _body_for(self, frames: Sequence[Packed]) -> _Body:
        if len(frames) == 1:
            codec = frames[0].codec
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
