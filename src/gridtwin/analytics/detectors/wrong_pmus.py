"""PMUs that read wrong: a clock, a ratio, one phasor, or values that stand still.

A fault that sets in is a step, which the PMU explains better than any event on the grid. One that
was always there, or crept in, must be distrusted for long, lie beyond what the errors of a case
explain, and not have begun with a disturbance, unless one factor puts its distrusted phasors right.
"""

import cmath
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.detectors.review import VOLTAGE_TOLERANCE, Review
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import pmu_place, pmu_words, sentence
from gridtwin.phasors.estimates import Status, Verdict
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.textio.text import first_few

LEAST_GAIN = 0.01
REVIEW_S = 2.0
_UNDONE = 0.3


@dataclass(eq=False)
class _Wrong:
    start_ns: int
    errors: dict[int, complex] = field(default_factory=dict)
    """Of single channels."""
    peak: float = 0.0
    """The most that its gain has been off."""
    frozen: bool = False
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
        self._after: deque[Tick] = deque(maxlen=scene.steps.after_ticks - 1)
        self._excused = np.zeros(len(fleet.channels), np.bool_)
        """Distrusted ever since a disturbance, which the model may not have followed."""
        self._doubted = np.zeros(len(fleet.channels), np.bool_)
        """Distrusted throughout the last review, on a calm grid."""
        self._by_priors = np.zeros(len(fleet.channels), np.bool_)
        """Distrusted while no other phasor observed its bus, so the same priors may clear it."""
        for event in holding:
            if event.pmu in fleet.pmus.name and "ratio" in event.values:
                pmu = fleet.pmus.name.index(event.pmu)
                gain = cmath.rect(event.values["ratio"], math.radians(event.values["angle_deg"]))
                scene.beliefs.gain[pmu] = gain
                self._wrong[pmu] = _Wrong(event.start_ns, {}, abs(gain - 1))
                self._wrong[pmu].finding = as_finding(event)

    def check(self, tick: Tick) -> Iterator[Finding]:
        self._after.append(tick)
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
            # The step may be the end of a fault whose beginning nobody saw.
            self._ticks, start_ns = [], scene.step.start_ns
            review = Review(scene.calibrated, list(self._after), np.flatnonzero(scene.beliefs.open))
            changes_ns |= dict.fromkeys(self._mended(review, start_ns), start_ns)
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
        doubted, self._doubted = self._doubted & lasting, lasting & (not disturbed)
        blind = estimates[-1].main.status[fleet.far_bus] != Status.OBSERVED
        self._by_priors = (lasting & blind) | (self._by_priors & scene.beliefs.wrong)
        if not (self._wrong or doubted.any()):
            return {}
        review = Review(scene.calibrated, ticks, np.flatnonzero(scene.beliefs.open))
        changes_ns = dict.fromkeys(self._mended(review, start_ns), start_ns)
        far = doubted & review.far & (not disturbed)
        # A line that opens unseen offends the estimator's priors, but never the phasors' own test.
        at_odds = sum(one.check.verdict == Verdict.FAILED for one in estimates) > len(ticks) / 2
        since_ns = 2 * start_ns - ticks[-1].end_ns - round(scene.tick_s * NANOSECONDS)
        for pmu in set(fleet.channels.pmu[far].tolist()):
            rows = fleet.channels_of(np.array([pmu]))
            # The estimate follows the phasors that nothing checks, so they show no factor.
            gain = review.common_gain(rows[lasting[rows]])
            accused = rows[far[rows] & ~self._excused[rows]]
            if gain is not None and (at_odds or len(accused)):
                # Faults that follow one another closely leave their steps misread.
                if abs(gain - scene.beliefs.gain[pmu]) > VOLTAGE_TOLERANCE / 2:
                    self._set_gain(pmu, gain, since_ns)
                    for row in rows[scene.beliefs.wrong[rows]].tolist():
                        self._set_error(row, None, since_ns)
                    changes_ns[pmu] = since_ns
            elif at_odds and pmu not in self._wrong:
                # A current of zero is more likely an open branch.
                for row in accused[~review.reads_nothing[accused]].tolist():
                    self._set_error(row, complex(review.error[row]), since_ns)
                    changes_ns[pmu] = since_ns
        return changes_ns

    def _mended(self, review: Review, time_ns: int) -> Iterator[int]:
        """The PMUs of which an error has gone, without a step that anyone saw."""
        gains = self.scene.beliefs.gain
        for pmu, one in self._wrong.items():
            judged = [row for row in one.errors if self._by_priors[row] or review.checks(row)]
            gone = [row for row in judged if review.belies_error(row, one.errors[row])]
            for row in gone:
                self._set_error(row, None, time_ns)
            if gains[pmu] != 1 and review.belies_gain(pmu, complex(gains[pmu])):
                gains[pmu] = 1
            elif not gone:
                continue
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
