"""The body of a data frame: one struct for all its stations, and array arithmetic on the fields."""

import struct
from collections import defaultdict

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.formats.c37118.framing import FrameType, wrap
from gridtwin.formats.c37118.messages import BITS_PER_WORD, Configuration, Data, Format, Stamp
from gridtwin.phasors.frames import MISSING

_ABSENT = -0x8000
_ANGLE_STEP_RAD = 1e-4


class DataCodec:
    """Each field is worth sent × scale + offset. A phasor is two fields, polar or rectangular."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        fields: list[tuple[str, float, float]] = []
        rows: dict[str, list[int]] = defaultdict(list)
        polar, shifts_rad = [], []

        def add(role: str, code: str, scale: float = 1, offset: float = 0) -> None:
            rows[role].append(len(fields))
            fields.append((code, scale, offset))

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
                polar.append(is_polar)
                shifts_rad.append(phasor.shift_rad)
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
        codes = [code for code, _, _ in fields]
        self._struct = struct.Struct(">" + "".join(codes))
        self._signed: BoolArray = np.array([code == "h" for code in codes], bool)
        self._whole: BoolArray = np.array([code != "f" for code in codes], bool)
        self._scale: FloatArray = np.array([scale for _, scale, _ in fields], np.float64)
        self._offset: FloatArray = np.array([offset for _, _, offset in fields], np.float64)
        roles = ("stat", "first", "second", "frequency", "rocof", "analog", "digital")
        self._rows: dict[str, IntArray] = {role: np.array(rows[role], np.int64) for role in roles}
        self._polar: BoolArray = np.array(polar, bool)
        self._turn = np.exp(
            -1j * np.nan_to_num(np.array(shifts_rad, np.float64), posinf=0, neginf=0)
        )

    @property
    def size(self) -> int:
        """Of the body, in bytes."""
        return self._struct.size

    def decode(self, stamp: Stamp, body: bytes) -> Data:
        rows = self._rows
        sent = np.array(self._struct.unpack(body), np.float64)
        sent[self._signed & (sent == _ABSENT)] = np.nan
        with np.errstate(invalid="ignore"):
            values = sent * self._scale + self._offset
            first, second = values[rows["first"]], values[rows["second"]]
            phasors = np.where(self._polar, first * np.exp(1j * second), first + 1j * second)
            phasors = np.where(np.isfinite(phasors), phasors * self._turn, MISSING)
        return Data(
            stamp,
            self.configuration,
            sent[rows["stat"]].astype(np.int64),
            phasors,
            values[rows["frequency"]],
            values[rows["rocof"]],
            values[rows["analog"]],
            sent[rows["digital"]].astype(np.int64),
        )

    def encode(self, data: Data) -> bytes:
        """The whole frame. A value beyond the range of its integer is sent as the nearest."""
        rows, phasors = self._rows, data.phasors / self._turn
        values = np.empty(len(self._scale))
        values[rows["stat"]], values[rows["digital"]] = data.stat, data.digitals
        values[rows["first"]] = np.where(self._polar, np.abs(phasors), phasors.real)
        values[rows["second"]] = np.where(self._polar, np.angle(phasors), phasors.imag)
        values[rows["frequency"]], values[rows["rocof"]] = data.frequency_hz, data.rocof_hz_per_s
        values[rows["analog"]] = data.analogs
        sent = (values - self._offset) / self._scale
        signed = self._signed[self._whole]
        whole = np.rint(sent[self._whole]).clip(signed * -0x7FFF, np.where(signed, 0x7FFF, 0xFFFF))
        fields = sent.clip(-3e38, 3e38).astype(object)
        fields[self._whole] = np.where(np.isnan(whole), signed * _ABSENT, whole).astype(np.int64)
        return wrap(FrameType.DATA, data.stamp, self._struct.pack(*fields))
