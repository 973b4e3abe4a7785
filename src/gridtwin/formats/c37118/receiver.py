"""From a stream's data frames to a fleet's frames, in per unit."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.places import name_key
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.clock import LeapSeconds, slot_of
from gridtwin.formats.c37118.configuration import short_name
from gridtwin.formats.c37118.messages import (
    BITS_PER_WORD,
    Configuration,
    Data,
    Stat,
    Station,
    TimeQuality,
)
from gridtwin.phasors.frames import MISSING, Frames
from gridtwin.textio.text import nearest_name

log = logging.getLogger(__name__)
_FAULTS = {
    "absent": Stat.ABSENT,
    "pmu_error": Stat.PMU_ERROR,
    "unsynchronised": Stat.UNSYNCHRONISED | Stat.SORTED_BY_ARRIVAL,
}
_FREQUENCY_BAND = 0.2


def check_units(wiring: Wiring) -> None:
    """Refuse, before any connection is made, a channel whose volts cannot be converted."""
    for channel in range(len(wiring.wires)):
        wiring.to_per_unit(channel, wiring.device_unit(channel))


def find_name(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among a device's names, which it may have cut to 16 bytes."""
    for wanted in (name_key(name), name_key(short_name(name))):
        if found := [index for index, other in enumerate(names) if name_key(other) == wanted]:
            return found
    return []


class Receiver:
    """Follows the streams of one connection or file through their changes of configuration.

    `counts` gets one count for each PMU of the fleet in each data frame: 'passed', or why not.
    """

    def __init__(self, wiring: Wiring, label: str, counts: Counter[str]) -> None:
        self._wiring, self._label, self._counts = wiring, label, counts
        self._streams: dict[int, tuple[_Binding, LeapSeconds]] = {}
        self._warned: set[tuple[str, int]] = set()

    def receive(self, data: Data) -> Frames | None:
        binding, leap_seconds = self._stream(data.configuration)
        fleet, pmus = self._wiring.fleet, binding.pmus
        if not len(pmus):
            self._counts["not_in_fleet"] += 1
            return None
        slot = slot_of(data.stamp, data.configuration, fleet.rate_hz)
        if leap_seconds.is_inserted(data.stamp) or slot is None:
            self._counts["between_slots" if slot is None else "leap_second"] += len(pmus)
            return None
        # The appended value is what a signal that the device lacks reads.
        phasors = (np.append(data.phasors, MISSING)[binding.sources] * binding.weights).sum(axis=1)
        stat = data.stat[binding.stations]
        if data.stamp.quality & TimeQuality.CLOCK_FAILED == TimeQuality.CLOCK_FAILED:
            stat = stat | int(Stat.UNSYNCHRONISED)
        faults = {"between_slots": slot % fleet.pmus.stride[pmus] != 0}
        faults |= {reason: stat & int(bits) != 0 for reason, bits in _FAULTS.items()}
        # An input without a source reads exactly zero, and is marked good. A dead bus reads noise.
        zero_voltage = np.logical_or.reduceat((phasors == 0) & binding.is_voltage, binding.starts)
        faults["zeros"] = zero_voltage & ~np.logical_or.reduceat(abs(phasors) > 0, binding.starts)
        good = np.ones(len(pmus), bool)
        for reason, failing in faults.items():
            if (failing := failing & good).any():
                self._note(reason, pmus[failing].tolist())
                good &= ~failing
        if not good.any():
            return None
        self._counts["passed"] += int(good.sum())
        frequency_hz = data.frequency_hz[binding.stations]
        frequency_hz[~(abs(frequency_hz / binding.nominal_hz - 1) < _FREQUENCY_BAND)] = np.nan
        bits = np.append(data.digitals, 0)[binding.word] >> binding.bit & 1
        rows = good[binding.owner]
        opened = (bits == binding.open_when)[rows]
        return Frames(slot, pmus[good], phasors[rows], frequency_hz[good], opened)

    def _stream(self, configuration: Configuration) -> tuple["_Binding", LeapSeconds]:
        stream_id = configuration.stamp.stream_id
        binding, leap_seconds = self._streams.get(stream_id) or (None, LeapSeconds())
        if binding is None or not (
            binding.configuration is configuration
            or binding.configuration.describes_same_data(configuration)
        ):
            binding = _Binding(self._wiring, configuration)
            self._streams[stream_id] = binding, leap_seconds
            counts = len(binding.pmus), len(configuration.stations), configuration.rate_hz
            log.info("%s: using %d of %d PMUs, at %g frames a second.", self._label, *counts)
            for problem in binding.problems[:20]:
                log.warning("%s: %s", self._label, problem)
        binding.configuration = configuration
        return binding, leap_seconds

    def _note(self, reason: str, pmus: list[int]) -> None:
        self._counts[reason] += len(pmus)
        for pmu in pmus if reason not in ("between_slots", "absent") else ():
            if (reason, pmu) not in self._warned:
                self._warned.add((reason, pmu))
                name = self._wiring.fleet.pmus.name[pmu]
                log.warning("%s: dropping frames of %s (%s).", self._label, name, reason)


class _Binding:
    """Where a configuration keeps each channel of the fleet's PMUs, as arrays for `Receiver`."""

    def __init__(self, wiring: Wiring, configuration: Configuration) -> None:
        self._wiring, self.configuration = wiring, configuration
        self.problems: list[str] = []
        fleet, pairs = wiring.fleet, self._pair()
        self.pmus, self.stations = np.array(pairs, np.int64).reshape(-1, 2).T
        self.nominal_hz = np.array([configuration.stations[row].nominal_hz for _, row in pairs])
        channels = fleet.channels_of(self.pmus)
        self.owner = self.pmus.searchsorted(fleet.channels.pmu[channels])
        self.starts = self.owner.searchsorted(np.arange(len(pairs)))
        self.is_voltage = fleet.is_voltage[channels]
        self.sources = np.full((len(channels), 3), -1)
        self.weights = np.zeros((len(channels), 3), np.complex128)
        # No bit equals an `open_when` of -1, which stands for a channel without a breaker.
        self.word, self.bit, self.open_when = np.tile([[-1], [0], [-1]], len(channels))
        for row, channel in enumerate(channels.tolist()):
            self._connect(row, channel, int(self.stations[self.owner[row]]))
            self._connect_breaker(row, channel, int(self.stations[self.owner[row]]))

    def _pair(self) -> list[tuple[int, int]]:
        """The fleet's PMUs that the stream carries, each with its station."""
        stations, fleet = self.configuration.stations, self._wiring.fleet
        rows: dict[int | str, list[int]] = {}
        for row, station in enumerate(stations):
            rows.setdefault(station.id, []).append(row)
            rows.setdefault(name_key(station.name), []).append(row)
        pairs = []
        for pmu, (name, pmu_id) in enumerate(
            zip(fleet.pmus.name, self._wiring.pmu_ids, strict=True)
        ):
            named = rows.get(name_key(name)) or rows.get(name_key(short_name(name)), [])
            found = named if pmu_id is None else rows.get(pmu_id, [])
            if len(found) > 1:
                found = [row for row in found if row in named] or found
            if len(found) > 1:
                self.problems.append(f"{len(found)} stations could be {name}. Give it its own id.")
            elif found and self._keeps_time(pmu):
                pairs.append((pmu, found[0]))
        if not pairs and not self.problems:
            sent = ", ".join(f"{one.name!r} (id {one.id})" for one in stations[:5])
            self.problems.append(
                f"The fleet lists none of its PMUs: {sent}. `gridtwin inspect` drafts a fleet file."
            )
        return pairs

    def _keeps_time(self, pmu: int) -> bool:
        fleet, sent_hz = self._wiring.fleet, self.configuration.data_rate
        listed_hz = fleet.rate_hz // int(fleet.pmus.stride[pmu])
        if sent_hz > 0 and sent_hz % listed_hz:
            self.problems.append(
                f"{fleet.pmus.name[pmu]} sends {sent_hz} frames a second, and the fleet expects "
                f"{listed_hz}. Set its rate_hz in the fleet file, or --rate."
            )
            return listed_hz % sent_hz == 0
        return True

    def _connect(self, row: int, channel: int, station_row: int) -> None:
        wiring, station = self._wiring, self.configuration.stations[station_row]
        wire, names = wiring.wires[channel], [phasor.name for phasor in station.phasors]
        try:
            found = [_position(station, "phasor", signal, names, 1) for signal in wire.signals]
        except InputError as error:
            self.problems.append(f"{error} The {wiring.fleet.channel_label(channel)} stays empty.")
            return
        if station.phasors[found[0]].is_current == wiring.fleet.is_voltage[channel]:
            self.problems.append(
                f"{station.name} calls {wire.signals[0]!r} a "
                f"{'current' if station.phasors[found[0]].is_current else 'voltage'}, but the "
                f"fleet reads it as the {wiring.fleet.channel_label(channel)}."
            )
        self.sources[row] = self.configuration.phasor_start[station_row] + np.resize(found, 3)
        factor = wiring.to_per_unit(channel, wiring.device_unit(channel))
        self.weights[row, : len(found)] = factor * np.array(wire.phase_weights)

    def _connect_breaker(self, row: int, channel: int, station_row: int) -> None:
        wire, station = self._wiring.wires[channel], self.configuration.stations[station_row]
        if not wire.breaker:
            return
        try:
            bit = _position(station, "digital bit", wire.breaker, station.digitals, 0)
        except InputError as error:
            self.problems.append(f"{error} That breaker is taken as closed.")
            return
        word, self.bit[row] = divmod(bit, BITS_PER_WORD)
        self.word[row] = self.configuration.word_start[station_row] + word
        self.open_when[row] = wire.open_when


def _position(station: Station, what: str, name: str, names: Sequence[str], first: int) -> int:
    """The place of a signal that is given by its name or, counting from `first`, its number."""
    found = find_name(name, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{station.name} has {len(found)} {what}s {name!r}. Give its number.")
    if name.isdecimal() and 0 <= int(name) - first < len(names):
        return int(name) - first
    hint = nearest_name(name, filter(None, names))
    raise InputError(f"{station.name} has no {what} {name!r}. {hint}")
