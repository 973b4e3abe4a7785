"""PMUs that read wrong: a clock, a ratio, one phasor, or values that stand still.

A fault that sets in is a step, which the PMU explains better than any event on the grid. One that
was always there, or crept in, must be distrusted for long, lie beyond what the errors of a case
explain, and not have begun with a disturbance.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.centre import centre
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.analytics.words import pmu_place, pmu_words, sentence
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.phasors.estimates import Verdict
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.textio.text import first_few

LEAST_GAIN = 0.01
REVIEW_S = 2.0
VOLTAGE_TOLERANCE, CURRENT_TOLERANCE = 0.04, 0.35
"""Shares of a reading. A current's is wide because the case's impedances enter it."""
_SIGMAS = 10.0
_UNDONE = 0.3


@dataclass(eq=False)
class _Wrong:
    start_ns: int
    errors: dict[int, complex] = field(default_factory=dict)
    """Of single channels."""
    peak: float = 0.0
    """The most that its gain has been off."""
    frozen: bool = False
    shown: bool = False
    """The estimates have shown the error, so they can also show its end."""
    finding: Finding | None = None


class WrongPmus(SceneDetector):
    kinds = ("pmu_wrong",)
    warm_s = 3 * REVIEW_S

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        fleet = self.fleet
        self._wrong: dict[int, _Wrong] = {}
        self._frozen = Lasting(len(fleet.pmus), max(scene.steps.after_ticks - 1, 4))
        self._ticks: list[Tick] = []
        self._excused = np.zeros(len(fleet.channels), np.bool_)
        """Distrusted ever since a disturbance, which the model may not have followed."""
        self._doubted = np.zeros(len(fleet.channels), np.bool_)
        for event in holding:
            if event.pmu in fleet.pmus.name and "ratio" in event.values:
                pmu = fleet.pmus.name.index(event.pmu)
                gain = cmath.rect(event.values["ratio"], math.radians(event.values["angle_deg"]))
                scene.beliefs.gain[pmu] = gain
                self._wrong[pmu] = _Wrong(event.start_ns, {}, abs(gain - 1), False, True)
                self._wrong[pmu].finding = as_finding(event)

    def check(self, tick: Tick) -> Iterator[Finding]:
        changes_ns = self._by_steps() | self._by_repeats(tick)
        self._ticks.append(tick)
        if len(self._ticks) >= max(REVIEW_S / self.scene.tick_s, 8):
            changes_ns = self._review(self._ticks) | changes_ns
            self._ticks = []
        for pmu, time_ns in changes_ns.items():
            one = self._wrong[pmu]
            if one.frozen or one.errors or self.scene.beliefs.gain[pmu] != 1:
                one.finding = self._worded(pmu, one)
            elif (finding := self._wrong.pop(pmu).finding) is not None:
                yield replace(finding, end_ns=time_ns)
        if changes_ns:
            rows = self.fleet.channels_of(np.array(list(self._wrong), np.int64))
            self.scene.misled[:] = False
            self.scene.misled[self.fleet.channels.bus[rows]] = True
            self.scene.misled[self.fleet.far_bus[rows]] = True
        yield from (one.finding for one in self._wrong.values() if one.finding)

    def _by_steps(self) -> dict[int, int]:
        scene, changes_ns = self.scene, dict[int, int]()
        if scene.step is None:
            return changes_ns
        for channel in np.flatnonzero(scene.beliefs.wrong).tolist():
            pmu = int(self.fleet.channels.pmu[channel])
            error = self._wrong[pmu].errors[channel]
            if abs(error + scene.step.change[channel]) < _UNDONE * abs(error):
                self._set_error(channel, None, scene.step.start_ns)
                changes_ns[pmu] = scene.step.start_ns
        for cause in scene.caused(Kind.PMU, Kind.CHANNEL):
            if cause.kind == Kind.CHANNEL:
                self._set_error(cause.place, cause.size, cause.start_ns)
                changes_ns[int(self.fleet.channels.pmu[cause.place])] = cause.start_ns
            elif abs(cause.size) >= LEAST_GAIN:
                gain = scene.beliefs.gain[cause.place] * (1 + cause.size)
                self._set_gain(cause.place, complex(gain), cause.start_ns)
                changes_ns[cause.place] = cause.start_ns
        if changes_ns:
            self._ticks = []
        return changes_ns

    def _by_repeats(self, tick: Tick) -> dict[int, int]:
        frozen = self._frozen
        if not (frozen.pending or tick.frozen.any() or self._wrong):
            return {}
        changed = frozen.update(tick.frozen, tick.heard & ~tick.frozen, tick.start_ns, ~tick.heard)
        changes_ns = {pmu: int(frozen.since_ns[pmu]) for pmu in np.flatnonzero(changed).tolist()}
        for pmu, time_ns in changes_ns.items():
            self._wrong.setdefault(pmu, _Wrong(time_ns)).frozen = bool(frozen.active[pmu])
        return changes_ns

    def _review(self, ticks: list[Tick]) -> dict[int, int]:
        """Hold the readings of these ticks against the estimates."""
        fleet, scene, start_ns = self.fleet, self.scene, ticks[0].start_ns
        estimates = [tick.latest for tick in ticks]
        distrusted = np.concatenate([one.main.distrusted for one in estimates])
        lasting = np.bincount(distrusted, minlength=len(fleet.channels)) >= 0.7 * len(ticks)
        disturbed = scene.swinging or start_ns - scene.disturbed_ns < 2 * REVIEW_S * NANOSECONDS
        self._excused = lasting & (self._excused | disturbed)
        doubted, self._doubted = self._doubted, lasting & ~self._excused
        if not (self._wrong or (doubted & self._doubted).any()):
            return {}
        noise = declared_noise(fleet, ticks[-1].recent)
        read = centre(np.array([tick.phasors for tick in ticks]), noise)[0]
        voltages = np.array([tick.voltage_pu for tick in ticks])
        should = centre(fleet.measure(voltages, np.flatnonzero(scene.beliefs.open)), noise)[0]
        miss, size = np.abs(read - should), np.maximum(np.abs(read), np.abs(should))
        changes_ns = dict.fromkeys(self._mended(miss, size, lasting), start_ns)
        tolerance = np.where(fleet.is_voltage, VOLTAGE_TOLERANCE, CURRENT_TOLERANCE)
        far = doubted & self._doubted & (miss > tolerance * size + _SIGMAS * noise)
        # A line that opens unseen offends the estimator's priors, but never the phasors' own test.
        at_odds = sum(one.check.verdict == Verdict.FAILED for one in estimates) > len(ticks) / 2
        since_ns = 2 * start_ns - ticks[-1].end_ns - round(scene.tick_s * NANOSECONDS)
        for pmu in set(fleet.channels.pmu[far].tolist()) - self._wrong.keys():
            rows = fleet.channels_of(np.array([pmu]))
            if (gain := _common_gain(read[rows], should[rows], noise[rows])) is not None:
                self._set_gain(pmu, gain, since_ns)
            for row in rows[far[rows]].tolist() if gain is None and at_odds else ():
                if abs(read[row]) > _SIGMAS * noise[row] or not fleet.on_branch[row]:
                    self._set_error(row, complex(read[row] - should[row]), since_ns)
            if pmu in self._wrong:
                self._wrong[pmu].shown, changes_ns[pmu] = True, since_ns
        return changes_ns

    def _mended(self, miss: FloatArray, size: FloatArray, distrusted: BoolArray) -> Iterator[int]:
        """The PMUs whose error has gone without a step that anyone saw."""
        for pmu, one in self._wrong.items():
            rows: IntArray = np.array(list(one.errors), np.int64)
            expected = np.abs(np.array(list(one.errors.values())))
            if not len(rows):
                rows = self.fleet.channels_of(np.array([pmu]))
                expected = abs(1 - 1 / self.scene.beliefs.gain[pmu]) * size[rows]
            if one.frozen or not np.isfinite(miss[rows]).all() or not expected.any():
                continue
            seen = float(miss[rows] @ expected / (expected @ expected))
            one.shown |= seen > 2 * _UNDONE
            if one.shown and seen < _UNDONE / 2 and not distrusted[rows].any():
                self.scene.beliefs.wrong[list(one.errors)] = False
                self.scene.beliefs.gain[pmu], one.errors = 1, {}
                yield pmu

    def _set_gain(self, pmu: int, gain: complex, time_ns: int) -> None:
        one = self._wrong.setdefault(pmu, _Wrong(time_ns))
        one.peak = max(one.peak, abs(gain - 1))
        undone = abs(gain - 1) < max(LEAST_GAIN, min(_UNDONE * one.peak, 0.05))
        self.scene.beliefs.gain[pmu] = 1 if undone else gain

    def _set_error(self, channel: int, error: complex | None, time_ns: int) -> None:
        one = self._wrong.setdefault(int(self.fleet.channels.pmu[channel]), _Wrong(time_ns))
        self.scene.beliefs.wrong[channel] = error is not None
        if error is None:
            del one.errors[channel]
        else:
            one.errors[channel] = error

    def _worded(self, pmu: int, one: _Wrong) -> Finding:
        gain, faults, values = complex(self.scene.beliefs.gain[pmu]), [], {}
        if one.frozen:
            faults.append("repeats its last values")
        if gain != 1:
            ratio, angle = cmath.polar(gain)
            values = {"ratio": ratio, "angle_deg": math.degrees(angle)}
            if abs(angle) > abs(ratio - 1) / 4:
                # Whole cycles do not show.
                values["clock_offset_ms"] = ms = -1e3 * angle / (math.tau * self.scene.nominal_hz)
                clock = f"has a clock {abs(ms):.2g} ms {'ahead' if ms > 0 else 'behind'}"
                faults.append(
                    f"{clock}, which turns its phasors by {abs(values['angle_deg']):.1f}°"
                )
            if abs(ratio - 1) > abs(angle) / 4:
                faults.append(f"reads {abs(ratio - 1):.0%} too {'high' if ratio > 1 else 'low'}")
        if one.errors:
            faults.append(f"misreads {first_few(list(map(self.fleet.channel_label, one.errors)))}")
            values["error_pu"] = max(map(abs, one.errors.values()))
        text = sentence(f"{pmu_words(self.fleet, pmu)} {', and '.join(faults)}")
        place = pmu_place(self.fleet, pmu)
        return Finding("pmu_wrong", text, **place, values=values, start_ns=one.start_ns)


def _common_gain(read: ComplexArray, should: ComplexArray, noise: FloatArray) -> complex | None:
    """The one factor by which all of a PMU's phasors are off, if there is one."""
    known = np.isfinite(read - should)
    read, should, noise = read[known], should[known], noise[known]
    if len(read) < 2 or not abs(should[0]) > 0:
        return None
    gain = complex(read[0] / should[0])
    left, before = np.abs(read - gain * should)[1:], np.abs(read - should)[1:]
    fits = abs(gain - 1) > VOLTAGE_TOLERANCE and left.sum() < (before / 2 + noise[1:]).sum()
    return gain if fits else None
