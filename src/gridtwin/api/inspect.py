"""A look at what a device, a file of its bytes or a table holds, and a fleet file to start from."""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.files import write_fleet_file
from gridtwin.formats.c37118.messages import Configuration, Data, Message, Stat
from gridtwin.formats.drafts import SeenPhasor, SeenPmu, draft_rows
from gridtwin.formats.tables.matching import place_named, place_of
from gridtwin.formats.tables.recording import Recording
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.phasors.frames import MISSING
from gridtwin.producers.address import parse_address
from gridtwin.producers.connection import describe, receive
from gridtwin.producers.recordings import are_addresses, are_raw, find_files, read_tables
from gridtwin.producers.replay import raw_messages

_FIRST_DATA_WAIT_S = 70
"""A device that is only listened to may send its configuration just once a minute."""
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


def inspect(
    sources: str | Path | Sequence[str | Path],
    *,
    duration_s: float = 2,
    grid: str | Path | Network | None = None,
    output: str | Path | None = None,
) -> Inspection:
    """Read files whole, or listen to each address for `duration_s`.

    `output` is a fleet file to draft, with buses suggested from `grid`.
    """
    names = [sources] if isinstance(sources, str | Path) else sources
    network = None if grid is None else load_grid(grid)
    if output is not None and Path(output).exists():
        raise InputError(f"{output} exists, and may hold your edits. Remove it or name another.")
    result, counts = Inspection(), Counter[str]()
    if are_addresses(names):
        for name in names:
            _survey(_listen(str(name), duration_s, counts), str(name), result)
    elif are_raw(paths := find_files(names)):
        for path in paths:
            _survey(raw_messages(path, counts), str(path), result)
    else:
        with read_tables(paths) as recording:
            result = _survey_tables(recording)
    result.damaged, result.unreadable = counts["damaged"], counts["unreadable"]
    if output is not None:
        write_fleet_file(Path(output), draft_rows(network, result.pmus))
    return result


def _listen(text: str, duration_s: float, counts: Counter[str]) -> Iterator[Message]:
    if not 0 < duration_s < np.inf:
        raise InputError(f"The duration is {duration_s}. It must be above 0 seconds.")
    address = parse_address(text)
    end_s, waiting = time.monotonic() + _FIRST_DATA_WAIT_S, True
    try:
        with closing(receive(address, counts)) as reads:
            for read in reads:
                if waiting and any(isinstance(message, Data) for message in read.messages):
                    end_s, waiting = time.monotonic() + duration_s, False
                yield from read.messages
                if time.monotonic() > end_s:
                    return
    except OSError as error:
        if waiting:
            raise GridtwinError(f"{address}: {describe(error)}.") from error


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
                SeenPhasor(p.name, p.is_current, value, "VA"[p.is_current], place_named(p.name))
                for p, value in zip(station.phasors, values.tolist(), strict=True)
            ]
            remarks = [f"{n[row]:,} frame(s) {name}" for name, n in self.flagged.items() if n[row]]
            remarks += ["sends only zeros"] if len(values) and not values.any() else []
            digitals = [name for name in station.digitals if name]
            rate_hz = self.configuration.rate_hz
            yield SeenPmu(station.name, station.id, rate_hz, phasors, digitals, ", ".join(remarks))


def _survey(messages: Iterable[Message], name: str, result: Inspection) -> None:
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


def _survey_tables(recording: Recording) -> Inspection:
    result = Inspection(first_ns=recording.first_ns, last_ns=recording.last_ns)
    values, last_ns = np.full(len(recording.signals), MISSING), recording.first_ns
    for samples in recording.blocks():
        gaps_ns = np.diff(samples["time_ns"], prepend=last_ns)
        result.data_frames += int(np.count_nonzero(gaps_ns))
        result.longest_gap_s = max(result.longest_gap_s, int(gaps_ns.max()) / 1e9)
        known, last_ns = samples[np.isfinite(samples["phasor"])], samples["time_ns"][-1]
        values[known["signal"]] = known["phasor"]
    result.data_frames += 1
    by_pmu: dict[str, dict[object, SeenPhasor]] = defaultdict(dict)
    for signal, value in zip(recording.signals, values.tolist(), strict=True):
        place, unit = place_of(signal), signal.unit
        if signal.bus or not unit or unit.value == "pu":
            is_current = bool(place[1]) if place else bool(re.match("[ic]", signal.name.casefold()))
        else:
            is_current = not unit.suits(is_voltage=True)
        name = "" if signal.bus else signal.name
        pmu = signal.pmu or (f"PMU {signal.bus}" if signal.bus else signal.file)
        by_pmu[pmu][name, place] = SeenPhasor(
            name, is_current, value, unit.value if unit else "", place
        )
    result.pmus = [
        SeenPmu(name, None, recording.rate_hz, list(seen.values())) for name, seen in by_pmu.items()
    ]
    return result
