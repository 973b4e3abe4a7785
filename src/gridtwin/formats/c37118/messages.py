"""What the frames of a C37.118 stream say."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray

BITS_PER_WORD = 16


class Format(IntFlag):
    """The FORMAT word. Whatever is not a float is a 16-bit integer."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


class Stat(IntFlag):
    """The bits of the STAT word that gridtwin acts on."""

    MODIFIED = 1 << 9
    CONFIGURATION_CHANGE = 1 << 10
    SORTED_BY_ARRIVAL = 1 << 12
    UNSYNCHRONISED = 1 << 13
    PMU_ERROR = 1 << 14
    ABSENT = 1 << 15
    """Also set in test mode."""


class TimeQuality(IntFlag):
    """The top byte of FRACSEC."""

    CLOCK_FAILED = 0x0F
    """All four bits. Lesser values give the clock's error as a power of ten."""
    LEAP_PENDING = 0x10
    LEAP_OCCURRED = 0x20
    LEAP_DELETES = 0x40


class Order(IntEnum):
    """What a command frame asks for."""

    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


class Stamp(NamedTuple):
    """What every frame starts with. A gateway makes tens of thousands a second."""

    stream_id: int
    second: int = 0
    fraction: int = 0
    """In units of 1 / time base."""
    quality: int = 0
    version: int = 2


@dataclass(frozen=True)
class PhasorSpec:
    name: str
    is_current: bool
    scale: float = 1
    """Volts or amperes for each unit sent. In CFG-2 it applies to integers only."""
    shift_rad: float = 0
    """CFG-3 only: subtracted from the angle sent."""
    component: int | None = None
    """CFG-3 only: 0, 1, 2 for zero, positive and negative sequence; 4, 5, 6 for phases A, B, C."""


@dataclass(frozen=True)
class AnalogSpec:
    """Worth scale × sent + offset in CFG-3. CFG-2 leaves the meaning of scale to the user."""

    name: str
    scale: float = 1
    offset: float = 0


@dataclass(frozen=True)
class Station:
    """One PMU of a stream."""

    name: str
    id: int
    format: Format
    phasors: tuple[PhasorSpec, ...]
    analogs: tuple[AnalogSpec, ...] = ()
    digitals: tuple[str, ...] = ()
    """Sixteen names for each word, from its lowest bit."""
    nominal_hz: int = 60
    change_count: int = 0


@dataclass(frozen=True)
class Configuration:
    stamp: Stamp
    time_base: int
    data_rate: int
    """Frames a second; if negative, seconds a frame."""
    stations: tuple[Station, ...]
    kind: int = 2
    """CFG-2 and CFG-3 describe the data being sent, and CFG-1 only what could be."""

    @property
    def rate_hz(self) -> float:
        return self.data_rate if self.data_rate >= 0 else -1 / self.data_rate

    @cached_property
    def phasor_start(self) -> IntArray:
        """Station s owns `Data.phasors[phasor_start[s] : phasor_start[s + 1]]`."""
        return np.cumsum([0, *(len(station.phasors) for station in self.stations)])

    @cached_property
    def word_start(self) -> IntArray:
        """Likewise for `Data.digitals`."""
        return np.cumsum([0, *(len(one.digitals) // BITS_PER_WORD for one in self.stations)])

    def describes_same_data(self, other: "Configuration") -> bool:
        fields = ("time_base", "data_rate", "stations", "kind")
        return all(getattr(self, name) == getattr(other, name) for name in fields)


@dataclass(frozen=True, eq=False)
class Values:
    """Of data frames. Arrays run over all stations, and hold NaN for what is missing."""

    stat: IntArray
    phasors: ComplexArray
    """RMS volts and amperes."""
    frequency_hz: FloatArray
    rocof_hz_per_s: FloatArray
    analogs: FloatArray
    digitals: IntArray
    """Words of 16 bits."""


@dataclass(frozen=True, eq=False)
class _Origin:
    stamp: Stamp
    configuration: Configuration


@dataclass(frozen=True, eq=False)
class Data(Values, _Origin):
    @property
    def time_ns(self) -> int:
        fraction_ns = round(self.stamp.fraction * 10**9 / self.configuration.time_base)
        return self.stamp.second * 10**9 + fraction_ns


@dataclass(frozen=True)
class Header:
    stamp: Stamp
    text: str


@dataclass(frozen=True)
class Command:
    stamp: Stamp
    order: int
    extension: bytes = b""


@dataclass(frozen=True)
class Unreadable:
    """A frame that arrived intact but cannot be understood, mostly for want of a configuration."""

    stamp: Stamp
    reason: str


Message = Configuration | Data | Header | Command | Unreadable
