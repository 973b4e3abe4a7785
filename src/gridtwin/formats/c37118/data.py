"""The body of a data frame: one layout for all its stations, and array arithmetic on the fields.

The bodies of many streams, laid end to end, are decoded in the same way as one.
"""

import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.formats.c37118.framing import FrameType, wrap
from gridtwin.formats.c37118.messages import (
    BITS_PER_WORD,
    Configuration,
    Data,
    Format,
    Stamp,
    Stat,
    Values,
)
from gridtwin.phasors.frames import MISSING

_ABSENT = -0x8000
_ANGLE_STEP_RAD = 1e-4
_ROLES = ("stat", "first", "second", "frequency", "rocof", "analog", "digital")
_DTYPES: dict[str, np.dtype[Any]] = {
    "H": np.dtype(">u2"),
    "h": np.dtype(">i2"),
    "f": np.dtype(">f4"),
}
_CHANGE_BIT = Stat.CONFIGURATION_CHANGE.value >> 8


@dataclass(frozen=True, eq=False)
class Layout:
    """Each field is worth sent × scale + offset. A phasor is two fields, polar or rectangular."""

    codes: str
    """A letter of `struct` for each field."""
    role: IntArray
    scale: FloatArray
    offset: FloatArray
    polar: BoolArray
    """For each phasor, as is `turn`."""
    turn: ComplexArray

    @classmethod
    def joined(cls, parts: Sequence["Layout"]) -> "Layout":
        names = ("role", "scale", "offset", "polar", "turn")
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls("".join(part.codes for part in parts), *arrays)

    @cached_property
    def rows(self) -> dict[str, IntArray]:
        return {name: np.flatnonzero(self.role == index) for index, name in enumerate(_ROLES)}

    @cached_property
    def starts(self) -> IntArray:
        """The byte at which each field begins, and the size of all."""
        return np.concatenate([[0], np.where(self.is_coded("f"), 4, 2).cumsum()])

    def is_coded(self, code: str) -> BoolArray:
        return np.equal(np.frombuffer(self.codes.encode(), np.uint8), ord(code))

    def decode(self, body: bytes | bytearray) -> Values:
        words, rows, sent = np.frombuffer(body, np.uint16), self.rows, np.empty(len(self.role))
        with np.errstate(invalid="ignore"):
            for code, fields, places in self._by_code:
                numbers = words.take(places).view(_DTYPES[code])
                sent[fields] = (
                    np.where(numbers == _ABSENT, np.nan, numbers) if code == "h" else numbers
                )
            values = sent * self.scale + self.offset
            first, second = values[rows["first"]], values[rows["second"]]
            phasors = np.where(self.polar, first * np.exp(1j * second), first + 1j * second)
            phasors = np.where(np.isfinite(phasors), phasors * self.turn, MISSING)
        return Values(
            sent[rows["stat"]].astype(np.int64),
            phasors,
            values[rows["frequency"]],
            values[rows["rocof"]],
            values[rows["analog"]],
            sent[rows["digital"]].astype(np.int64),
        )

    @cached_property
    def _by_code(self) -> list[tuple[str, IntArray, IntArray]]:
        """The fields of each type in use, and the 16-bit words that hold them."""
        found = []
        for code in set(self.codes):
            fields = np.flatnonzero(self.is_coded(code))
            words = self.starts[fields, None] // 2 + np.arange(_DTYPES[code].itemsize // 2)
            found.append((code, fields, words.ravel()))
        return found


def _layout(configuration: Configuration) -> Layout:
    codes: list[str] = []
    numbers: dict[str, list[float]] = defaultdict(list)

    def add(role: str, code: str, scale: float = 1, offset: float = 0) -> None:
        codes.append(code)
        numbers["role"].append(_ROLES.index(role))
        numbers["scale"].append(scale)
        numbers["offset"].append(offset)

    for station in configuration.stations:
        add("stat", "H")
        is_polar = Format.POLAR in station.format
        for phasor in station.phasors:
            if Format.FLOAT_PHASORS in station.format:
                # CFG-3 scales floats too. A device that leaves the field at 0 means 1.
                scale = (phasor.scale or 1) if configuration.kind == 3 else 1
                add("first", "f", scale)
                add("second", "f", 1 if is_polar else scale)
            else:
                add("first", "H" if is_polar else "h", phasor.scale)
                add("second", "h", _ANGLE_STEP_RAD if is_polar else phasor.scale)
            numbers["polar"].append(is_polar)
            numbers["shift_rad"].append(phasor.shift_rad)
        if Format.FLOAT_FREQUENCY in station.format:
            add("frequency", "f")
            add("rocof", "f")
        else:
            add("frequency", "h", 1e-3, station.nominal_hz)
            add("rocof", "h", 1e-2)
        for analog in station.analogs:
            scaling = (analog.scale or 1, analog.offset) if configuration.kind == 3 else (1, 0)
            add("analog", "f" if Format.FLOAT_ANALOGS in station.format else "h", *scaling)
        for _ in range(len(station.digitals) // BITS_PER_WORD):
            add("digital", "H")
    shift_rad = np.nan_to_num(np.array(numbers["shift_rad"], np.float64), posinf=0, neginf=0)
    return Layout(
        "".join(codes),
        np.array(numbers["role"], np.int64),
        np.array(numbers["scale"], np.float64),
        np.array(numbers["offset"], np.float64),
        np.array(numbers["polar"], np.bool_),
        np.exp(-1j * shift_rad),
    )


class DataCodec:
    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.layout = layout = _layout(configuration)
        self.size = int(layout.starts[-1])
        """Of the body, in bytes."""
        self.station_starts: list[int] = layout.starts[layout.rows["stat"]].tolist()
        self._signed, self._whole = layout.is_coded("h"), ~layout.is_coded("f")

    def decode(self, stamp: Stamp, body: bytes) -> Data:
        return Data(stamp, self.configuration, **vars(self.layout.decode(body)))

    def announces_change(self, body: bytes) -> bool:
        """Whether any station has STAT bit 10 set."""
        for start in self.station_starts:  # noqa: SIM110 (a generator costs more than the rest)
            if body[start] & _CHANGE_BIT:
                return True
        return False

    def encode(self, data: Data) -> bytes:
        """The whole frame."""
        return wrap(FrameType.DATA, data.stamp, self.encode_body(data))

    def encode_body(self, data: Data) -> bytes:
        """A value beyond the range of its integer is sent as the nearest."""
        layout = self.layout
        rows, phasors = layout.rows, data.phasors / layout.turn
        values = np.empty(len(layout.scale))
        values[rows["stat"]], values[rows["digital"]] = data.stat, data.digitals
        values[rows["first"]] = np.where(layout.polar, np.abs(phasors), phasors.real)
        values[rows["second"]] = np.where(layout.polar, np.angle(phasors), phasors.imag)
        values[rows["frequency"]], values[rows["rocof"]] = data.frequency_hz, data.rocof_hz_per_s
        values[rows["analog"]] = data.analogs
        sent = (values - layout.offset) / layout.scale
        signed = self._signed[self._whole]
        whole = np.rint(sent[self._whole]).clip(signed * -0x7FFF, np.where(signed, 0x7FFF, 0xFFFF))
        fields = sent.clip(-3e38, 3e38).astype(object)
        fields[self._whole] = np.where(np.isnan(whole), signed * _ABSENT, whole).astype(np.int64)
        return struct.pack(f">{layout.codes}", *fields.tolist())
