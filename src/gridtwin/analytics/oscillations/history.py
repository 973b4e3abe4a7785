"""The last minutes of some terminals, a row for each tick, as the series that swing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.oscillations.signals import mended
from gridtwin.arrays import ComplexArray, FloatArray, IntArray

KEPT_S = 240.0
_LEAST_RAD, _LEAST_PU = 0.002, 0.002


@dataclass(frozen=True)
class Place:
    label: str
    """As a sentence names it."""
    bus: int | None = None


@dataclass(frozen=True)
class Terminals:
    flows: Sequence[Place]
    voltages: Sequence[Place]
    sources: Sequence[Place]
    """Where a forced oscillation might come from."""
    least_mw: float
    """A smaller swing of power is no event."""
    two_sided: bool = False
    """The sources are terminals, and a source may lie on either side of one."""


class History:
    """Its series are the flows' P, then the voltages' angles against their mean, then ln |V|."""

    def __init__(self, terminals: Terminals, step_s: float) -> None:
        self.terminals, self.step_s = terminals, step_s
        sizes = len(terminals.flows), len(terminals.voltages), len(terminals.voltages)
        self.least: FloatArray = np.repeat([terminals.least_mw, _LEAST_RAD, _LEAST_PU], sizes)
        """For each series, the amplitude from which a swing matters."""
        self.flows, self.angles = slice(sizes[0]), slice(sizes[0], sizes[0] + sizes[1])
        self._is_angle = np.repeat([False, True, False], sizes)
        self._capacity = max(round(KEPT_S / step_s), 1)
        self._series = np.zeros((self._capacity, sum(sizes)), np.float32)
        self._sources = np.zeros((self._capacity, 2, len(terminals.sources)), np.complex64)
        self._first = self._last = -1
        self.now_ns = 0

    def __len__(self) -> int:
        return min(self._last - self._first + 1, self._capacity)

    def add(
        self,
        index: int,
        time_ns: int,
        flow_mw: FloatArray,
        voltage: ComplexArray,
        sources: tuple[ComplexArray, ComplexArray],
    ) -> None:
        """`sources` are the power out of each and its voltage, with the common angle left in."""
        if self._first < 0 or (index - self._last) * self.step_s > 3 + self.step_s:
            self._first = index
        elif index > self._last + 1:
            skipped = np.arange(self._last + 1, index) % self._capacity
            self._series[skipped] = self._sources[skipped] = np.nan
        self._last, self.now_ns = index, time_ns
        row = self._series[index % self._capacity]
        row[self.flows], row[self.angles] = flow_mw, np.arctan2(voltage.imag, voltage.real)
        row[self.angles.stop :] = np.log(np.abs(voltage) + 1e-12)
        self._sources[index % self._capacity] = sources

    def ticks_in(self, span_s: float) -> int:
        return min(round(span_s / self.step_s), len(self))

    def time_ns(self, ticks_ago: int) -> int:
        return self.now_ns - round(ticks_ago * self.step_s * 1e9)

    def series(self, count: int, ago: int = 0, columns: IntArray | None = None) -> FloatArray:
        """So many ticks, of which the last was `ago` ticks ago."""
        rows = self._rows(count, ago)
        if columns is None:
            return mended(self._series[rows], self._is_angle)
        return mended(
            np.ascontiguousarray(self._series[np.ix_(rows, columns)]), self._is_angle[columns]
        )

    def sources(self, count: int, ago: int = 0) -> FloatArray:
        """Shape (count, 4, sources): P, Q, θ and ln |V|."""
        power, voltage = self._sources[self._rows(count, ago)].swapaxes(0, 1)
        parts = power.real, power.imag, np.angle(voltage), np.log(np.abs(voltage) + 1e-12)
        is_angle = np.repeat([False, False, True, False], power.shape[1])
        return mended(np.concatenate(parts, axis=1), is_angle).reshape(count, 4, -1)

    def _rows(self, count: int, ago: int) -> IntArray:
        return (self._last - ago + np.arange(1 - count, 1)) % self._capacity
