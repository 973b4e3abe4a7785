"""The frequency outside its band."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.ticks import Tick
from gridtwin.phasors.events import GridEvent

HYSTERESIS = 0.2
ALARM = 2.5
"""Both as multiples of the band."""


def nominal_hz(settings: WatchSettings, frequency_hz: float) -> float:
    return settings.nominal_hz or (50.0 if frequency_hz < 55 else 60.0)


class FrequencyLimit:
    """It needs no grid."""

    def __init__(self, band_hz: float, ticks: int, holding: Finding | None = None) -> None:
        self._band_hz, self._outside, self._finding = band_hz, Lasting(1, ticks), holding
        self._outside.active[0] = holding is not None
        self._worst_hz = 0.0

    def check(self, frequency_hz: float, nominal_hz: float, time_ns: int) -> Iterator[Finding]:
        off_hz, outside = abs(frequency_hz - nominal_hz), self._outside
        beyond, back = off_hz > self._band_hz, off_hz < (1 - HYSTERESIS) * self._band_hz
        if math.isfinite(off_hz) and (beyond or outside.pending or self._finding):
            outside.update(np.array([beyond]), np.array([back]), time_ns)
        if outside.active[0] and off_hz > max(self._worst_hz + 0.01, self._band_hz):
            self._worst_hz, low = off_hz, frequency_hz < nominal_hz
            limit_hz = nominal_hz + math.copysign(self._band_hz, frequency_hz - nominal_hz)
            self._finding = Finding(
                "frequency_limit",
                f"The frequency is too {'low: down' if low else 'high: up'} to "
                f"{frequency_hz:.2f} Hz, against a limit of {limit_hz:g}.",
                "alarm" if off_hz > ALARM * self._band_hz else "warning",
                values={"frequency_hz": frequency_hz, "limit_hz": limit_hz},
                start_ns=int(outside.since_ns[0]),
            )
        if self._finding and not outside.active[0]:
            yield replace(self._finding, end_ns=int(outside.since_ns[0]))
            self._finding, self._worst_hz = None, 0.0
        elif self._finding:
            yield self._finding


class Frequency(SceneDetector):
    kinds = ("frequency_limit",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        held = as_finding(holding[0]) if holding else None
        self._limit = FrequencyLimit(
            scene.settings.frequency_band_hz, scene.steps.after_ticks, held
        )

    def check(self, tick: Tick) -> Iterator[Finding]:
        frequency_hz = tick.latest.snapshot.frequency_hz
        # A PMU that has no frequency may send a zero.
        if frequency_hz > 0:
            self.scene.nominal_hz = nominal_hz(self.scene.settings, frequency_hz)
        return self._limit.check(frequency_hz or math.nan, self.scene.nominal_hz, tick.start_ns)
