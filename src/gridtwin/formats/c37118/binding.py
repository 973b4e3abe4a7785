"""Where a device's configuration keeps each channel of a fleet."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.places import name_key
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.configuration import short_name
from gridtwin.formats.c37118.messages import BITS_PER_WORD, Configuration, Station
from gridtwin.textio.text import nearest_name


@dataclass(frozen=True, eq=False)
class Binding:
    """Of one stream, or of several whose values are laid end to end. −1 is a signal not sent."""

    sizes: IntArray
    """Shape (streams, 4): how many stations, phasors and digital words each sends, and PMUs."""
    pmus: IntArray
    """Rows in the fleet. The next three have an entry for each."""
    stations: IntArray
    nominal_hz: IntArray
    channels: IntArray
    """How many it has. The rest have an entry for each of those."""
    is_voltage: BoolArray
    sources: IntArray
    """Shape (channels, 3), as is `weights`: the phasors whose weighted sum is the channel."""
    weights: ComplexArray
    word: IntArray
    bit: IntArray
    open_when: IntArray
    """No bit equals −1, which stands for a channel without a breaker."""

    @classmethod
    def joined(cls, parts: Sequence["Binding"]) -> "Binding":
        names = (field.name for field in fields(cls))
        whole = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        sizes = whole["sizes"]
        before = (sizes.cumsum(axis=0) - sizes).repeat(sizes[:, 3], axis=0)
        whole["stations"] += before[:, 0]
        before = before.repeat(whole["channels"], axis=0)
        whole["sources"] += (whole["sources"] >= 0) * before[:, 1:2]
        whole["word"] += (whole["word"] >= 0) * before[:, 2]
        return cls(**whole)


def find_name(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among a device's names, which it may have cut to 16 bytes."""
    for wanted in (name_key(name), name_key(short_name(name))):
        if found := [index for index, other in enumerate(names) if name_key(other) == wanted]:
            return found
    return []


class Binder:
    """Binds the configurations of any number of devices to one fleet."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._by_key: dict[int | str, set[int]] = {}
        """The PMUs that a station of this id or name may be."""
        for pmu, (name, pmu_id) in enumerate(
            zip(wiring.fleet.pmus.name, wiring.pmu_ids, strict=True)
        ):
            for key in (name_key(name), name_key(short_name(name))) if pmu_id is None else [pmu_id]:
                self._by_key.setdefault(key, set()).add(pmu)

    def bind(self, configuration: Configuration) -> tuple[Binding, list[str]]:
        """With what is wrong, in words."""
        keys = [key for one in configuration.stations for key in (one.id, name_key(one.name))]
        candidates = sorted({pmu for key in keys for pmu in self._by_key.get(key, ())})
        draft = _Draft(self.wiring, configuration, candidates)
        return draft.binding(), draft.problems


class _Draft:
    def __init__(self, wiring: Wiring, configuration: Configuration, candidates: list[int]) -> None:
        self._wiring, self.configuration = wiring, configuration
        self.problems: list[str] = []
        self._pmus, self._stations = np.array(self._pair(candidates), np.int64).reshape(-1, 2).T
        self._counts = np.diff(wiring.fleet.channel_start)[self._pmus]
        self._channels = channels = wiring.fleet.channels_of(self._pmus)
        self.sources = np.full((len(channels), 3), -1)
        self.weights = np.zeros((len(channels), 3), np.complex128)
        self.word, self.bit, self.open_when = np.tile([[-1], [0], [-1]], len(channels))
        for row, station in enumerate(self._stations.repeat(self._counts).tolist()):
            self._connect(row, int(channels[row]), station)
            self._connect_breaker(row, int(channels[row]), station)

    def binding(self) -> Binding:
        sent = self.configuration
        sizes = len(sent.stations), sent.phasor_start[-1], sent.word_start[-1], len(self._pmus)
        return Binding(
            np.array([sizes], np.int64),
            self._pmus,
            self._stations,
            np.array([sent.stations[row].nominal_hz for row in self._stations], np.int64),
            self._counts,
            self._wiring.fleet.is_voltage[self._channels],
            self.sources,
            self.weights,
            self.word,
            self.bit,
            self.open_when,
        )

    def _pair(self, candidates: list[int]) -> list[tuple[int, int]]:
        """The fleet's PMUs that the stream carries, each with its station."""
        stations, fleet = self.configuration.stations, self._wiring.fleet
        rows: dict[int | str, list[int]] = {}
        for row, station in enumerate(stations):
            rows.setdefault(station.id, []).append(row)
            rows.setdefault(name_key(station.name), []).append(row)
        pairs = []
        for pmu in candidates:
            name, pmu_id = fleet.pmus.name[pmu], self._wiring.pmu_ids[pmu]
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
