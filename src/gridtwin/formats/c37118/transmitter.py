"""A fleet as one concentrator's stream, or as one for each PMU: the inverse of the receiver."""

import itertools
from dataclasses import replace

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.configuration import encode_configuration
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.framing import MAX_BODY, FrameType, head_of, sealed, time_of
from gridtwin.formats.c37118.messages import (
    BITS_PER_WORD,
    Configuration,
    Data,
    Format,
    PhasorSpec,
    Stamp,
    Stat,
    Station,
)
from gridtwin.phasors.frames import MISSING, Frames

STREAM_ID = 1
TIME_BASE = 1_000_000
MAX_RATE_HZ = 0x7FFF
_FORMAT = Format.POLAR | Format.FLOAT_PHASORS | Format.FLOAT_ANALOGS | Format.FLOAT_FREQUENCY


def station_ids(wiring: Wiring) -> list[int]:
    """Each PMU's own id, or else the next that is free."""
    taken = set(wiring.pmu_ids)
    free = (one for one in itertools.count(STREAM_ID + 1) if one not in taken)
    return [next(free) if pmu_id is None else pmu_id for pmu_id in wiring.pmu_ids]


class Transmitter:
    """Sends each channel under its wiring's names and units, three phases as a balanced set."""

    def __init__(self, wiring: Wiring, nominal_hz: int = 60, separate: bool = False) -> None:
        """With `separate`, each PMU is to be a stream of its own, under its station's id."""
        self._fleet = fleet = wiring.fleet
        channel_of, factors, stations = [], [], []
        breakers: list[tuple[int, int, int]] = []
        bits_before = 0
        for pmu, pmu_id in enumerate(station_ids(wiring)):
            specs: list[PhasorSpec] = []
            bit_names: list[str] = []
            for channel in range(*fleet.channel_start[pmu : pmu + 2]):
                wire, is_current = wiring.wires[channel], not fleet.is_voltage[channel]
                factor = wiring.to_per_unit(channel, wiring.device_unit(channel))
                for phase, name in enumerate(wire.signals):
                    component = 4 + phase if len(wire.signals) == 3 else 1
                    specs.append(PhasorSpec(name, is_current, component=component))
                    channel_of.append(channel)
                    factors.append(1 / (factor * wire.phase_weights[phase] * len(wire.signals)))
                if wire.breaker:
                    bit_names += [] if wire.breaker in bit_names else [wire.breaker]
                    bit = bits_before + bit_names.index(wire.breaker)
                    breakers.append((channel, bit, wire.open_when))
            bit_names += [""] * (-len(bit_names) % BITS_PER_WORD)
            bits_before += len(bit_names)
            stations.append(
                Station(
                    fleet.pmus.name[pmu],
                    pmu_id,
                    _FORMAT,
                    tuple(specs),
                    digitals=tuple(bit_names),
                    nominal_hz=nominal_hz,
                )
            )
        self.configuration = Configuration(
            Stamp(STREAM_ID), TIME_BASE, fleet.rate_hz, tuple(stations)
        )
        self._codec = DataCodec(self.configuration)
        self._channel_of, self._factors = np.array(channel_of), np.array(factors)
        self._breaker, self._bit, self._open_when = np.array(breakers, np.int64).reshape(-1, 3).T
        self._bits = bits_before
        starts = [*self._codec.station_starts, self._codec.size]
        self._places = [slice(*ends) for ends in itertools.pairwise(starts)]
        size = max(np.diff(starts)) if separate else self._codec.size
        if size > MAX_BODY or fleet.rate_hz > MAX_RATE_HZ:
            raise InputError(
                f"This fleet needs frames of {size:,} bytes at {fleet.rate_hz} Hz. "
                f"C37.118 allows {MAX_BODY:,} bytes and {MAX_RATE_HZ:,} Hz. Serve a smaller fleet."
            )
        self._heads = [
            head_of(FrameType.DATA, Stamp(station.id), place.stop - place.start)
            for station, place in zip(stations, self._places, strict=True)
        ]

    def encode_configuration(self, kind: int, second: int, pmu: int | None = None) -> bytes:
        """Of the whole fleet, or of one PMU's own stream."""
        current = replace(self.configuration, stamp=Stamp(STREAM_ID, second), kind=kind)
        if pmu is not None:
            station = current.stations[pmu]
            current = replace(current, stamp=Stamp(station.id, second), stations=(station,))
        return b"".join(encode_configuration(current))

    def encode(self, frames: Frames, modified: IntArray | None = None) -> bytes:
        """One data frame. The PMUs that `frames` lacks are marked absent, and some `modified`."""
        data = self._data(frames)
        if modified is not None:
            data.stat[modified] |= int(Stat.MODIFIED)
        return self._codec.encode(data)

    def encode_each(self, frames: Frames) -> dict[int, bytes]:
        """A data frame for each PMU in `frames`, by its row."""
        data, heads, places = self._data(frames), self._heads, self._places
        time, body = time_of(data.stamp), self._codec.encode_body(data)
        return {pmu: sealed(heads[pmu] + time + body[places[pmu]]) for pmu in frames.pmus.tolist()}

    def _data(self, frames: Frames) -> Data:
        fleet, rows = self._fleet, self._fleet.channels_of(frames.pmus)
        phasors, opened = np.full(len(fleet.channels), MISSING), np.zeros(len(fleet.channels), bool)
        phasors[rows], opened[rows] = frames.phasors, frames.breaker_open
        stat, frequency_hz = (
            np.full(len(fleet.pmus), int(Stat.ABSENT)),
            np.full(len(fleet.pmus), np.nan),
        )
        stat[frames.pmus], frequency_hz[frames.pmus] = 0, frames.frequency_hz
        bits = np.zeros(self._bits, np.int64)
        bits[self._bit] = opened[self._breaker] == self._open_when
        second, count = divmod(frames.slot, fleet.rate_hz)
        return Data(
            Stamp(STREAM_ID, second, round(count * TIME_BASE / fleet.rate_hz)),
            self.configuration,
            stat,
            phasors[self._channel_of] * self._factors,
            frequency_hz,
            np.full(len(fleet.pmus), np.nan),
            np.empty(0),
            bits.reshape(-1, BITS_PER_WORD) @ (1 << np.arange(BITS_PER_WORD)),
        )
