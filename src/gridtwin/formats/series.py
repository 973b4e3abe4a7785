"""A recording that has no grid, as one table of means over ticks, with its terminals paired up."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.wiring import SQRT3, Unit
from gridtwin.formats.c37118.messages import Configuration, Data, Message, Stat
from gridtwin.formats.tables.matching import check_phasors
from gridtwin.formats.tables.recording import Recording
from gridtwin.formats.tables.samples import Signal
from gridtwin.formats.tables.times import slots_at
from gridtwin.phasors.frames import slot_time_ns

MOST_VALUES = 30_000_000
FREQUENCY = -1
"""Stands for a signal, in `Series.add`."""
_TICKS_A_SECOND = 10
_BASE_MVA = 100.0
_SCALES = {
    Unit.V: 3e-3,
    Unit.KV: 3.0,
    Unit.V_LL: SQRT3 * 1e-3,
    Unit.KV_LL: SQRT3,
    Unit.A: 1e-3,
    Unit.KA: 1.0,
}
"""A voltage's times a current's turns V × conj(I) of the positive sequence into MVA."""


@dataclass(frozen=True)
class Named:
    owner: str
    """The PMU, or the bus."""
    name: str
    label: str
    is_current: bool
    unit: Unit | None


class Series:
    """Zeros count as missing, since that is what devices mean by them."""

    def __init__(self, named: list[Named], rate_hz: int) -> None:
        self.named, self.rate_hz = named, rate_hz
        self._slots = max(round(rate_hz / _TICKS_A_SECOND), 1)
        self.tick_s = self._slots / rate_hz
        self._ticks: dict[int, FloatArray] = {}
        """Of the frequency and then each signal: the sum's two parts, the count and 1 / |least|."""

    def add(self, time_ns: IntArray, signals: IntArray, phasors: ComplexArray) -> None:
        kept = np.isfinite(phasors) & (phasors != 0)
        ticks = slots_at(time_ns[kept], self.rate_hz) // self._slots
        order, size = np.argsort(ticks, kind="stable"), len(self.named) + 1
        distinct, starts = np.unique(ticks[order], return_index=True)
        columns, phasors = signals[kept] + 1, phasors[kept]
        for tick, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            sums = self._ticks[tick] = self._sums(tick)
            for total, values in zip(
                sums, (phasors[rows].real, phasors[rows].imag, 1), strict=False
            ):
                np.add.at(total, columns[rows], values)
            np.maximum.at(sums[3], columns[rows], 1 / np.abs(phasors[rows]))
        if len(self._ticks) * size > MOST_VALUES:
            raise InputError(
                f"Without a grid, a report holds up to {MOST_VALUES // size * self.tick_s:,.0f} s "
                f"of {size - 1:,} signals. Cut the recording into parts."
            )

    def ticks(self) -> Iterable[tuple[int, int, ComplexArray, FloatArray, float]]:
        """Each one's index and time, its mean phasors, their least magnitudes, its frequency."""
        for index in sorted(self._ticks):
            sums = self._sums(index)
            with np.errstate(divide="ignore", invalid="ignore"):
                mean, least = (sums[0] + 1j * sums[1]) / sums[2], sums[2] / sums[2] / sums[3]
            time_ns = slot_time_ns(index * self._slots, self.rate_hz)
            yield index, time_ns, mean[1:], least[1:], float(mean[0].real)

    def _sums(self, tick: int) -> FloatArray:
        """Signals may have joined since the tick was last added to."""
        sums = self._ticks.get(tick, np.zeros((4, 0)))
        joined = len(self.named) + 1 - sums.shape[1]
        return np.hstack([sums, np.zeros((4, joined))]) if joined else sums

    def terminals(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Each current that has a voltage beside it, that voltage, and their factor to MVA."""
        named, currents, voltages, scales = self.named, [], [], []
        beside: dict[str, list[int]] = {}
        for row, one in enumerate(named):
            beside.setdefault(one.owner, []).extend([] if one.is_current else [row])
        for row, one in enumerate(named):
            if one.is_current and beside[one.owner]:
                twin = max(beside[one.owner], key=lambda other: _likeness(one, named[other]))
                units = one.unit or Unit.PU, named[twin].unit or Unit.PU
                currents.append(row)
                voltages.append(twin)
                scales.append(
                    _BASE_MVA if Unit.PU in units else math.prod(map(_SCALES.__getitem__, units))
                )
        return np.array(currents, np.int64), np.array(voltages, np.int64), np.array(scales)


def series_of_tables(recording: Recording) -> Series:
    check_phasors(recording.signals)
    several = len({signal.pmu or signal.file for signal in recording.signals}) > 1
    named = [_named(signal, several) for signal in recording.signals]
    series = Series(named, recording.rate_hz or _TICKS_A_SECOND)
    for samples in recording.blocks():
        time_ns, frequency = samples["time_ns"], np.full(len(samples), FREQUENCY)
        series.add(time_ns, samples["signal"], samples["phasor"])
        series.add(time_ns, frequency, samples["frequency_hz"] + 0j)
    return series


def series_of_streams(streams: Iterable[Iterable[Message]]) -> Series:
    """Frames count by the first configuration of their stream, and the first sets the rate."""
    series: Series | None = None
    for index, messages in enumerate(streams):
        known: dict[int, tuple[Configuration, int]] = {}
        for one in messages:
            if isinstance(one, Configuration) and one.stamp.stream_id not in known:
                series = series or Series([], math.ceil(one.rate_hz))
                known[one.stamp.stream_id] = one, len(series.named)
                series.named += [
                    Named(f"{index} {at.id}", p.name, f"{at.name} {p.name}", p.is_current, unit)
                    for at in one.stations
                    for p in at.phasors
                    for unit in [Unit.A if p.is_current else Unit.V]
                ]
            elif isinstance(one, Data) and series and one.stamp.stream_id in known:
                _add_frame(series, one, *known[one.stamp.stream_id])
    if series is None:
        raise InputError("No C37.118 configuration frame came, without which data cannot be read.")
    return series


def _add_frame(series: Series, data: Data, configuration: Configuration, first: int) -> None:
    if len(data.phasors) != configuration.phasor_start[-1]:
        raise InputError("A device changes its phasors in mid-stream. Cut the recording there.")
    good = data.stat & int(Stat.ABSENT | Stat.PMU_ERROR) == 0
    phasors = data.phasors * good.repeat(np.diff(configuration.phasor_start))
    rows = np.append(first + np.arange(len(phasors)), np.full(len(good), FREQUENCY))
    series.add(np.full(len(rows), data.time_ns), rows, np.append(phasors, data.frequency_hz * good))


def _named(signal: Signal, several: bool) -> Named:
    owner, current = signal.pmu or signal.file, signal.is_current
    # In volts and amperes, a name such as V1 is more likely a phase or a sequence than a bus.
    if signal.place and (signal.bus or signal.unit in (None, Unit.PU)):
        return Named(signal.place.bus, "", signal.place.label, current, signal.unit)
    terminal = re.sub(r"\s+[VI]$", "", signal.name)
    return Named(
        owner, terminal, f"{owner} {terminal}" if several else terminal, current, signal.unit
    )


def _likeness(one: Named, other: Named) -> float:
    return (
        1 if one.name == other.name else difflib.SequenceMatcher(None, one.name, other.name).ratio()
    )
