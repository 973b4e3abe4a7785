"""Keeping what a simulated fleet sends as a long table, which `replay` and `estimate` read."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridtwin.arrays import BoolArray
from gridtwin.fleet.wiring import Unit, Wiring
from gridtwin.formats.tables.output import TIME, DiskFullError, PhasorColumns, TableWriter
from gridtwin.phasors.frames import Frames, slot_at, slot_time_ns
from gridtwin.producers.source import Arrival, Source
from gridtwin.troubles import Troubles

_WRONG_CLOCK_S = 10
_FRAMES_PER_WRITE = 256


class Recorder:
    """A table has one value for each phasor and instant. So a PMU's first frame for a slot is
    kept, and repeats and frames from a clock that is far off are not.
    """

    def __init__(self, wiring: Wiring, path: Path, troubles: Troubles | None = None) -> None:
        self._troubles = troubles or Troubles()
        self._fleet, self._path = wiring.fleet, path
        # Tables hold what devices send: the reader applies ratio and polarity.
        self._factors = np.array([wiring.to_per_unit(c, Unit.PU) for c in range(len(wiring.wires))])
        self._places = PhasorColumns(wiring.fleet)
        self._heard: OrderedDict[int, BoolArray] = OrderedDict()

    def record(self, source: Source) -> Source:
        """Pass `source` on. The table appears when it ends or is closed, or the disk is full."""
        schema = {"time": TIME, "pmu": pa.string(), **self._places.types}
        schema |= {"frequency_hz": pa.float64(), "breaker_open": pa.bool_()}
        pending: list[tuple[Frames, BoolArray]] = []
        with closing(source):
            with (
                TableWriter(self._path, pa.schema(schema), recording=True) as writer,
                self._ending_when_full(),
            ):
                # Being closed is how every run ends. It must not discard the table.
                with suppress(GeneratorExit):
                    for arrival in source:
                        pending += [(one, self._is_new(one, arrival)) for one in arrival.frames]
                        yield arrival
                        if sum(len(new) for _, new in pending) >= _FRAMES_PER_WRITE:
                            writer.write(self._columns(pending))
                            pending = []
                source.close()
                if pending:
                    writer.write(self._columns(pending))
                writer.flush()
            yield from source

    @contextmanager
    def _ending_when_full(self) -> Iterator[None]:
        try:
            yield
        except DiskFullError as error:
            self._troubles.stand("recording", f"{error} The table ends here, and the run goes on.")

    def _is_new(self, frames: Frames, arrival: Arrival) -> BoolArray:
        fleet = self._fleet
        reach = _WRONG_CLOCK_S * fleet.rate_hz
        if abs(frames.slot - slot_at(arrival.time_ns, fleet.rate_hz)) > reach:
            return np.zeros(len(frames.pmus), bool)
        heard = self._heard.setdefault(frames.slot, np.zeros(len(fleet.pmus), bool))
        new = ~heard[frames.pmus]
        heard[frames.pmus] = True
        if len(self._heard) > 4 * reach:
            self._heard.popitem(last=False)
        return new

    def _columns(self, pending: Sequence[tuple[Frames, BoolArray]]) -> dict[str, Any]:
        fleet, channels = self._fleet, self._fleet.channels
        parts = [frames for frames, _ in pending]
        pmus = np.concatenate([frames.pmus for frames in parts])
        sizes = np.diff(fleet.channel_start)[pmus]
        new = np.concatenate([new for _, new in pending]).repeat(sizes)
        rows = fleet.channels_of(pmus)[new]
        phasors = np.concatenate([frames.phasors for frames in parts])[new] / self._factors[rows]
        times_ns = np.array([slot_time_ns(frames.slot, fleet.rate_hz) for frames in parts])
        return {
            "time": times_ns.repeat([len(frames.phasors) for frames in parts])[new],
            "pmu": pa.array(fleet.pmus.name).take(channels.pmu[rows]),
            **self._places.of(rows, phasors),
            "frequency_hz": np.concatenate([one.frequency_hz for one in parts]).repeat(sizes)[new],
            "breaker_open": np.concatenate([frames.breaker_open for frames in parts])[new],
        }
