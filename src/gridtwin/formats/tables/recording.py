"""A recording: one or more tables, read once, then walked instant by instant in bounded memory."""

import logging
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import GridtwinError, InputError, blaming
from gridtwin.fleet.fleet import MAX_RATE_HZ, Fleet
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.tables import times
from gridtwin.formats.tables.files import open_table
from gridtwin.formats.tables.layout import read_layout
from gridtwin.formats.tables.matching import UNUSED, Matching, match, wiring_of
from gridtwin.formats.tables.samples import HALVES, SAMPLE, SampleReader, Samples, Signal
from gridtwin.formats.tables.spool import Spool
from gridtwin.formats.tables.time_column import TimeForm
from gridtwin.grid.network import Network
from gridtwin.phasors.assembly import Assembler
from gridtwin.phasors.frames import MISSING, Frames, Snapshot
from gridtwin.textio.progress import Progress

log = logging.getLogger(__name__)
_CELLS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Instant:
    """The rows of one slot, in per unit. Each array has an entry for each channel."""

    slot: int
    time_ns: int
    """As the table has it; the earliest, if the rows differ."""
    phasors: ComplexArray
    sigma_magnitude_pu: FloatArray
    """NaN where the table gives none, as in the next two."""
    sigma_angle_rad: FloatArray
    frequency_hz: FloatArray
    breaker_open: BoolArray

    def frames(self, fleet: Fleet) -> Frames:
        """A frame for each PMU that has a phasor, and is due."""
        starts = fleet.channel_start[:-1]
        reported = np.logical_or.reduceat(np.isfinite(self.phasors), starts)
        pmus = np.flatnonzero(reported & fleet.due(self.slot))
        rows = fleet.channels_of(pmus)
        frequency_hz = np.fmax.reduceat(self.frequency_hz, starts)[pmus]
        return Frames(self.slot, pmus, self.phasors[rows], frequency_hz, self.breaker_open[rows])


class Recording:
    """Made by `open_recording`, which has checked every cell by then."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._rates_hz = list(times.STANDARD_RATES_HZ)
        self._halves: list[int] = []
        """The time of the first magnitude without its angle, or angle without its magnitude."""
        self._half_count = 0
        self.signals: list[Signal] = []
        self.first_ns, self.last_ns = np.iinfo(np.int64).max, 0
        self.resolution_ns = 0
        """Divides every time."""

    @property
    def rate_hz(self) -> int | None:
        """The lowest standard rate whose slots hold the times; None if there is none."""
        return self._rates_hz[0] if self._rates_hz else None

    def __len__(self) -> int:
        """The number of samples."""
        return len(self._spool)

    def blocks(self) -> Iterator[Samples]:
        """Every sample as the tables have it, in time order."""
        return self._spool.blocks()

    def instants(self, wiring: Wiring, progress: Progress | None = None) -> Iterator[Instant]:
        """Every slot of the fleet's rate that has a row, in time order."""
        return self._walk(wiring.fleet, match(wiring, self.signals), progress)

    def snapshots(
        self, wiring: Wiring, progress: Progress | None = None
    ) -> Iterator[tuple[int, Snapshot]]:
        """The same instants, each with its time, and with the accuracies that the table gives."""
        fleet, assembler = wiring.fleet, Assembler(wiring.fleet)
        for one in self.instants(wiring, progress):
            sigmas: dict[str, Any] = {}
            for name in ("sigma_magnitude_pu", "sigma_angle_rad"):
                given = getattr(one, name)
                sigmas[name] = np.where(np.isnan(given), getattr(fleet.channels, name), given)
            yield one.time_ns, replace(assembler.snapshot(one.slot, [one.frames(fleet)]), **sigmas)

    def wiring(
        self, network: Network, fleet: str | Path | None, rate_hz: int | None = None
    ) -> Wiring:
        """The named fleet, or else the one that the recording implies, at the recording's rate."""
        if rate_hz is None:
            # Times that keep to no rate are told apart as finely as slots allow.
            rate_hz = self.rate_hz or MAX_RATE_HZ
        if fleet is None:
            return wiring_of(network, self.signals, rate_hz)
        wiring = load_wiring(network, fleet)
        pmus = replace(wiring.fleet.pmus, stride=np.ones_like(wiring.fleet.pmus.stride))
        return replace(wiring, fleet=replace(wiring.fleet, pmus=pmus, rate_hz=rate_hz))

    def add(self, samples: Samples) -> None:
        if not len(samples):
            return
        self._spool.add(samples)
        distinct = np.unique(samples["time_ns"])
        self.first_ns = min(self.first_ns, int(distinct[0]))
        self.last_ns = max(self.last_ns, int(distinct[-1]))
        self.resolution_ns = math.gcd(self.resolution_ns, int(np.gcd.reduce(distinct)))
        order = np.lexsort((samples["time_ns"], samples["signal"]))
        gaps = np.diff(samples["time_ns"][order])[np.diff(samples["signal"][order]) == 0]
        least_gap_ns = gaps[gaps > 0].min(initial=np.iinfo(np.int64).max)
        self._rates_hz = [
            rate
            for rate in self._rates_hz
            if least_gap_ns > 2 * times.jitter_allowed_ns(rate) and times.fits_rate(distinct, rate)
        ]

    def _walk(
        self, fleet: Fleet, matching: Matching, progress: Progress | None
    ) -> Iterator[Instant]:
        self._halves, self._half_count = [], 0
        done, at_once = 0, max(_CELLS_AT_ONCE // len(fleet.channels), 1)
        for samples, slots in self._whole_slots(fleet.rate_hz):
            starts = np.flatnonzero(np.diff(slots, prepend=-1))[::at_once]
            for start, stop in zip(starts, [*starts[1:], len(slots)], strict=True):
                part = slice(start, stop)
                yield from self._assemble(fleet, matching, samples[part], slots[part])
                done += stop - start
                if progress:
                    progress(done / len(self))
        if self._half_count:
            (first,) = times.format_times(np.array(self._halves), self.resolution_ns)
            log.warning(HALVES, self._half_count, f"the rows of {first}")

    def _whole_slots(self, rate_hz: int) -> Iterator[tuple[Samples, IntArray]]:
        unfinished = np.empty(0, SAMPLE)
        for block in self.blocks():
            samples = np.concatenate([unfinished, block], dtype=SAMPLE)
            slots = times.slots_at(samples["time_ns"], rate_hz)
            end = slots.searchsorted(slots[-1])
            if end:
                yield samples[:end], slots[:end]
            unfinished = samples[end:]
        yield unfinished, times.slots_at(unfinished["time_ns"], rate_hz)

    def _assemble(
        self, fleet: Fleet, matching: Matching, samples: Samples, slots: IntArray
    ) -> Iterator[Instant]:
        distinct, first, instant = np.unique(slots, return_index=True, return_inverse=True)
        time_ns = samples["time_ns"][first]
        channel = matching.channel[samples["signal"]]
        cell = instant * len(fleet.channels) + channel
        rows = np.flatnonzero((channel != UNUSED) & np.isfinite(samples["phasor"]))
        rows = rows[self._once(samples[rows], 6 * cell[rows], matching, fleet.rate_hz)]
        samples, cell = self._paired(samples[rows], cell[rows], matching)
        signal, shape = samples["signal"], (len(distinct), len(fleet.channels))
        phasors = np.zeros(math.prod(shape), np.complex128)
        np.add.at(phasors, cell, matching.weight[signal] * samples["phasor"])
        phasors[np.bincount(cell, matching.thirds[signal], len(phasors)) != 3] = MISSING
        extras = {}
        for name in ("sigma_magnitude_pu", "sigma_angle_rad", "frequency_hz", "breaker_open"):
            extras[name] = np.full(shape, False if name == "breaker_open" else np.nan)
            extras[name].flat[cell] = samples[name]
        for row, values in enumerate(phasors.reshape(shape)):
            fields = (column[row] for column in extras.values())
            yield Instant(int(distinct[row]), int(time_ns[row]), values, *fields)

    def _paired(
        self, samples: Samples, cell: IntArray, matching: Matching
    ) -> tuple[Samples, IntArray]:
        """Turn each magnitude that stands on its own by its angle, and leave the angles out."""
        if not (scalar := matching.scalar[samples["signal"]]).any():
            return samples, cell
        is_angle, phase = np.divmod(matching.phase[samples["signal"]], 3)
        key, angles = 3 * cell + phase, np.flatnonzero(is_angle)
        turn = np.full(key.max() + 1, MISSING)
        turn[key[angles]] = np.exp(1j * np.radians(samples["phasor"][angles].real))
        samples["phasor"][scalar] *= turn[key[scalar]]
        alone = scalar & (np.bincount(key)[key] < 2)
        self._halves += samples["time_ns"][alone][: 1 - bool(self._half_count)].tolist()
        self._half_count += int(alone.sum())
        kept = ~alone & (is_angle == 0)
        return samples[kept], cell[kept]

    def _once(self, samples: Samples, cell: IntArray, matching: Matching, rate_hz: int) -> IntArray:
        """The rows that are not repeats. Two values for one phasor at one instant are refused."""
        key = cell + matching.phase[samples["signal"]]
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        if len(first) < len(key):
            values = samples["phasor"] * matching.weight[samples["signal"]]
            differs = ~np.isclose(values, values[first[inverse]], rtol=1e-12, atol=0)
            if differs.any():
                row = differs.argmax()
                raise self._conflict(samples[first[inverse[row]]], samples[row], rate_hz)
        return first

    def _conflict(self, one: np.void, other: np.void, rate_hz: int) -> InputError:
        signals = self.signals[one["signal"]], self.signals[other["signal"]]
        stamps = np.array([one["time_ns"], other["time_ns"]])
        when = times.format_times(stamps, self.resolution_ns)
        if signals[0] != signals[1]:
            cause = f"It is also in {signals[0].origin}. A fleet file can tell the two apart."
        elif stamps[0] != stamps[1]:
            cause = f"The table is faster than {rate_hz} a second. Set --rate to its rate."
        elif self.resolution_ns % 100_000_000 == 0:
            cause = "Has a spreadsheet cut the fractions off the times? Export the table again."
        else:
            cause = "Remove one, or tell them apart with a circuit or pmu column."
        return InputError(
            f"The {signals[1]} (first in {signals[1].origin}) has two values at {when[1]}. {cause}"
        )


@contextmanager
def open_recording(
    paths: Sequence[Path], progress: Progress | None = None, time: str | None = None
) -> Iterator[Recording]:
    """Read these tables, whose rows may be in any order, into a temporary file."""
    form, counted = TimeForm.parse(time), None
    with tempfile.TemporaryFile(prefix="gridtwin-") as file:
        recording, reader, leap = Recording(Spool(file)), SampleReader(), 0
        for count, path in enumerate(paths):
            with open_table(path, form) as (names, batches):
                with blaming(path):
                    layout = read_layout(names, form)
                if layout.time.fraction is not None and not form.time_base:
                    counted = f"{path}: column {names[layout.time.fraction]!r}"
                for batch in batches:
                    samples = reader.read(batch, layout)
                    kept = samples[samples["time_ns"] != times.LEAP_SECOND]
                    leap += len(samples) - len(kept)
                    try:
                        recording.add(kept)
                    except OSError as error:
                        raise GridtwinError(
                            f"Cannot sort {path} in {tempfile.gettempdir()}: {error.strerror}. "
                            f"Set TMPDIR to a folder with {SAMPLE.itemsize} bytes for each phasor."
                        ) from error
                    if progress:
                        progress((count + batch.fraction_read) / len(paths))
        if leap:
            log.warning("Passing over %d phasors of a leap second.", leap)
        reader.warn()
        if not len(recording):
            raise InputError(f"{', '.join(map(str, paths))} has a header but no rows.")
        if counted and not recording.rate_hz:
            raise InputError(
                f"{counted} fits no rate as microseconds. Give the device's time base, as in "
                "--time 1000 or --time 16777215."
            )
        recording.signals = reader.finished()
        yield recording
