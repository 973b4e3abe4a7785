"""The bodies of configuration frames. CFG-1 and CFG-2 share one layout; CFG-3 has its own."""

import math
import struct
from dataclasses import replace
from typing import Any

from gridtwin.formats.c37118.framing import MAX_BODY, FrameType, decode_text, wrap
from gridtwin.formats.c37118.messages import (
    BITS_PER_WORD,
    AnalogSpec,
    Configuration,
    Format,
    PhasorSpec,
    Stamp,
    Station,
)

NAME_BYTES = 16
WHOLE, FIRST_PIECE, LAST_PIECE = 0, 1, 0xFFFF
"""Values of CONT_IDX, by which a long CFG-3 is sent in pieces."""
_PHUNIT_STEP = 1e-5
_SITE = ">fffcii"
"""Latitude, longitude, elevation, service class, window and group delay."""


class _Cursor:
    def __init__(self, body: bytes, kind: int) -> None:
        self._body, self._position, self._kind = body, 0, kind

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(layout, self._body, self._position)
        self._position += struct.calcsize(layout)
        return values

    def names(self, count: int) -> list[str]:
        sizes = (self.take("B")[0] if self._kind == 3 else NAME_BYTES for _ in range(count))
        return [decode_text(self.take(f"{size}s")[0]) for size in sizes]

    @property
    def at_end(self) -> bool:
        return self._position == len(self._body)


def decode_configuration(stamp: Stamp, kind: int, body: bytes) -> Configuration:
    """`body` is without CONT_IDX. A ValueError says why it is no configuration."""
    cursor = _Cursor(body, kind)
    try:
        time_base, count = cursor.take(">IH")
        stations = tuple(_decode_station(cursor, kind) for _ in range(count))
        (data_rate,) = cursor.take(">h")
    except struct.error as error:
        raise ValueError("the configuration is shorter than its counts say") from error
    if not cursor.at_end:
        raise ValueError("the configuration is longer than its counts say")
    if not time_base & 0xFFFFFF:
        raise ValueError("the configuration's TIME_BASE is 0")
    return Configuration(stamp, time_base & 0xFFFFFF, data_rate, stations, kind)


def encode_configuration(configuration: Configuration) -> list[bytes]:
    """One frame; or CFG-3 in several, if it does not fit into one of the kind asked for."""
    kind, stamp = configuration.kind, configuration.stamp
    body = struct.pack(">IH", configuration.time_base, len(configuration.stations))
    body += b"".join(_encode_station(station, kind) for station in configuration.stations)
    body += struct.pack(">h", configuration.data_rate)
    if kind != 3:
        if len(body) > MAX_BODY:
            return encode_configuration(replace(configuration, kind=3))
        return [wrap(FrameType.CFG1 if kind == 1 else FrameType.CFG2, stamp, body)]
    size = MAX_BODY - 2
    pieces = [body[start : start + size] for start in range(0, len(body), size)]
    indices = [WHOLE] if len(pieces) == 1 else [*range(FIRST_PIECE, len(pieces)), LAST_PIECE]
    return [
        wrap(FrameType.CFG3, stamp, index.to_bytes(2) + piece)
        for index, piece in zip(indices, pieces, strict=True)
    ]


def _decode_station(cursor: _Cursor, kind: int) -> Station:
    (name,) = cursor.names(1)
    station_id, number_format, *counts = cursor.take(">H16x4H" if kind == 3 else ">5H")
    phasor_names, analog_names = cursor.names(counts[0]), cursor.names(counts[1])
    digitals = cursor.names(BITS_PER_WORD * counts[2])
    phasors = tuple(_decode_phasor(cursor, kind, one) for one in phasor_names)
    analogs = tuple(_decode_analog(cursor, kind, one) for one in analog_names)
    cursor.take(f"{4 * counts[2]}x")
    if kind == 3:
        cursor.take(_SITE)
    nominal, change_count = cursor.take(">HH")
    return Station(
        name,
        station_id,
        Format(number_format & 0x0F),
        phasors,
        analogs,
        tuple(digitals),
        50 if nominal & 1 else 60,
        change_count,
    )


def _decode_phasor(cursor: _Cursor, kind: int, name: str) -> PhasorSpec:
    if kind == 3:
        type_bits, scale, shift_rad = cursor.take(">2xBxff")
        return PhasorSpec(name, bool(type_bits & 8), scale, shift_rad, type_bits & 7)
    (word,) = cursor.take(">I")
    return PhasorSpec(name, word >> 24 == 1, (word & 0xFFFFFF) * _PHUNIT_STEP)


def _decode_analog(cursor: _Cursor, kind: int, name: str) -> AnalogSpec:
    if kind == 3:
        return AnalogSpec(name, *cursor.take(">ff"))
    return AnalogSpec(name, int.from_bytes(cursor.take(">x3s")[0], signed=True))


def _encode_station(station: Station, kind: int) -> bytes:
    words = len(station.digitals) // BITS_PER_WORD
    counts = len(station.phasors), len(station.analogs), words
    parts = [
        _encode_name(station.name, kind),
        struct.pack(">H16x4H" if kind == 3 else ">5H", station.id, station.format, *counts),
    ]
    names = [*(p.name for p in station.phasors), *(a.name for a in station.analogs)]
    parts += [_encode_name(name, kind) for name in (*names, *station.digitals)]
    for phasor in station.phasors:
        if kind == 3:
            type_bits = phasor.is_current << 3 | (
                1 if phasor.component is None else phasor.component
            )
            parts.append(struct.pack(">2xBxff", type_bits, phasor.scale, phasor.shift_rad))
        else:
            parts += [bytes([phasor.is_current]), round(phasor.scale / _PHUNIT_STEP).to_bytes(3)]
    for analog in station.analogs:
        if kind == 3:
            parts.append(struct.pack(">ff", analog.scale, analog.offset))
        else:
            parts += [b"\0", round(analog.scale).to_bytes(3, signed=True)]
    for word in range(words):
        bits = station.digitals[BITS_PER_WORD * word :][:BITS_PER_WORD]
        in_use = sum(bool(name) << bit for bit, name in enumerate(bits))
        parts.append(struct.pack(">HH", in_use, in_use))
    if kind == 3:
        # Infinity is the standard's "location not given".
        parts.append(struct.pack(_SITE, math.inf, math.inf, math.inf, b"P", 0, 0))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.change_count))
    return b"".join(parts)


def short_name(name: str, size: int = NAME_BYTES) -> str:
    """As much of a name as CFG-2 can carry."""
    return name.encode()[:size].decode(errors="ignore").strip()


def _encode_name(name: str, kind: int) -> bytes:
    if kind == 3:
        raw = short_name(name, 255).encode()
        return bytes([len(raw)]) + raw
    return short_name(name).encode().ljust(NAME_BYTES)
