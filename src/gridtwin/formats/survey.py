"""What a C37.118 stream or a table holds, before any fleet says what it means."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.places import Place
from gridtwin.formats.c37118.messages import Configuration, Data, Message, Stat
from gridtwin.formats.drafts import SeenPhasor, SeenPmu
from gridtwin.formats.tables.recording import Recording
from gridtwin.phasors.frames import MISSING

_FLAGS = {
    Stat.ABSENT | Stat.PMU_ERROR: "marked invalid",
    Stat.UNSYNCHRONISED | Stat.SORTED_BY_ARRIVAL: "not synchronised",
}


@dataclass
class Inspection:
    pmus: list[SeenPmu] = field(default_factory=list)
    data_frames: int = 0
    """For tables, the number of distinct times."""
    first_ns: int | None = None
    last_ns: int | None = None
    longest_gap_s: float = 0
    damaged: int = 0
    unreadable: int = 0

    @property
    def rate_hz(self) -> float | None:
        """That of the fastest PMU."""
        return max((pmu.rate_hz for pmu in self.pmus if pmu.rate_hz), default=None)


class _Stream:
    """The latest values of one configuration's phasors, and what its frames were flagged with."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.values = np.full(configuration.phasor_start[-1], MISSING)
        self.flagged = {
            name: np.zeros(len(configuration.stations), int) for name in _FLAGS.values()
        }
        self.last_ns: int | None = None

    def add(self, data: Data) -> None:
        self.values = np.where(np.isfinite(data.phasors), data.phasors, self.values)
        self.last_ns = data.time_ns
        for bits, name in _FLAGS.items():
            self.flagged[name] += data.stat & int(bits) != 0

    def pmus(self) -> Iterator[SeenPmu]:
        start = self.configuration.phasor_start
        for row, station in enumerate(self.configuration.stations):
            values = self.values[start[row] : start[row + 1]]
            phasors = [
                SeenPhasor(p.name, p.is_current, value, "VA"[p.is_current], Place.named(p.name))
                for p, value in zip(station.phasors, values.tolist(), strict=True)
            ]
            remarks = [f"{n[row]:,} frame(s) {name}" for name, n in self.flagged.items() if n[row]]
            remarks += ["sends only zeros"] if len(values) and not values.any() else []
            digitals = [name for name in station.digitals if name]
            rate_hz = self.configuration.rate_hz
            yield SeenPmu(station.name, station.id, rate_hz, phasors, digitals, ", ".join(remarks))


def survey_stream(messages: Iterable[Message], name: str, result: Inspection) -> None:
    streams: dict[int, _Stream] = {}
    for message in messages:
        stream = streams.get(message.stamp.stream_id)
        if isinstance(message, Configuration) and (message.kind != 1 or stream is None):
            if stream is None or not stream.configuration.describes_same_data(message):
                streams[message.stamp.stream_id] = _Stream(message)
        elif isinstance(message, Data) and stream is not None:
            if len(message.phasors) != len(stream.values):
                continue
            result.data_frames += 1
            result.first_ns = min(message.time_ns, result.first_ns or message.time_ns)
            result.last_ns = max(message.time_ns, result.last_ns or 0)
            gap_s = (message.time_ns - (stream.last_ns or message.time_ns)) / 1e9
            result.longest_gap_s = max(result.longest_gap_s, gap_s)
            stream.add(message)
    if not streams:
        raise InputError(
            f"{name} gave no C37.118 configuration frame, without which data cannot be read."
        )
    result.pmus += [pmu for stream in streams.values() for pmu in stream.pmus()]


def survey_tables(recording: Recording) -> Inspection:
    result = Inspection(first_ns=recording.first_ns, last_ns=recording.last_ns)
    values, last_ns = np.full(len(recording.signals), MISSING), recording.first_ns
    doubled = np.zeros(len(values), np.bool_)
    for samples in recording.blocks():
        gaps_ns = np.diff(samples["time_ns"], prepend=last_ns)
        result.data_frames += int(np.count_nonzero(gaps_ns))
        result.longest_gap_s = max(result.longest_gap_s, int(gaps_ns.max()) / 1e9)
        known, last_ns = samples[np.isfinite(samples["phasor"])], samples["time_ns"][-1]
        values[known["signal"]] = known["phasor"]
        known = known[np.lexsort((known["time_ns"], known["signal"]))]
        same = (np.diff(known["signal"]) == 0) & (np.diff(known["time_ns"]) == 0)
        doubled[known["signal"][1:][same & (np.diff(known["phasor"]) != 0)]] = True
    result.data_frames += 1
    by_pmu: dict[str, dict[object, SeenPhasor]] = defaultdict(dict)
    remarks: dict[str, str] = defaultdict(str)
    for signal, value, twice in zip(recording.signals, values.tolist(), doubled, strict=True):
        place, unit = signal.place, signal.unit
        name = "" if signal.bus else signal.name
        pmu = signal.pmu or (f"PMU {signal.bus}" if signal.bus else signal.file)
        by_pmu[pmu][name, place] = SeenPhasor(
            name, signal.is_current, value, unit.value if unit else "", place, signal.scalar
        )
        if twice:
            remarks[pmu] = (
                "has two values of one signal at one instant: if the table holds several devices, "
                "call the column that tells them apart pmu"
            )
    result.pmus = [
        SeenPmu(name, None, recording.rate_hz, list(seen.values()), (), remarks[name])
        for name, seen in by_pmu.items()
    ]
    return result
