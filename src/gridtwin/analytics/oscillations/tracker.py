"""Watching a history for oscillations, with or without a grid.

Every two seconds it looks for one that is sustained. It fits the ringdown after each disturbance,
and the ambient modes of every calm stretch of a minute or more.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.oscillations.history import History
from gridtwin.analytics.oscillations.modes import (
    Mode,
    Source,
    ambient_modes,
    mode_of,
    noise_floored,
    ringdown_modes,
)
from gridtwin.analytics.oscillations.poles import Pole
from gridtwin.analytics.oscillations.signals import components, detrended
from gridtwin.analytics.oscillations.sustained import (
    Tone,
    amplitudes,
    energy_flow,
    envelope,
    strongest_tone,
)
from gridtwin.analytics.words import amount
from gridtwin.arrays import FloatArray, IntArray
from gridtwin.phasors.frames import NANOSECONDS

LOOK_EVERY_S, AMBIENT_EVERY_S = 2.0, 30.0
SHORT_S, LONG_S = 8.0, 32.0
SETTLING_S, LEAST_RINGDOWN_S, RINGDOWN_S = 0.35, 6.0, 12.0
LEAST_AMBIENT_S = 60.0
UNDAMPED = 0.01
CONTRAST = 6.0
"""How far a new oscillation must stand above the calmest quarter of the past at its frequency."""
SOURCES, MOST_MODES = 10, 500
_FADED = 0.3
_SAME_HZ = 0.1
_FOLLOWED = 32
_LEAST_TICKS = 16


@dataclass(eq=False)
class _Sustained:
    frequency_hz: float
    columns: IntArray
    weights: FloatArray
    """Of the one series, made of those columns, in which it is followed."""
    start_ns: int
    peak: float
    mode: Mode | None = None
    finding: Finding | None = None


class Tracker:
    def __init__(self, history: History, min_damping_ratio: float) -> None:
        self.history, self._min_damping = history, min_damping_ratio
        self._modes: deque[Mode] = deque(maxlen=MOST_MODES)
        self._ambient: list[Mode] = []
        """Of the calm stretch in progress."""
        self._sustained: _Sustained | None = None
        self._poor: Finding | None = None
        self._ringing_ns: int | None = None
        self._disturbed_ns = self._calm_ns = self._looked_ns = self._ambient_ns = self._looks = 0

    @property
    def modes(self) -> list[Mode]:
        held = [self._sustained.mode] if self._sustained and self._sustained.mode else []
        return sorted([*self._modes, *self._ambient, *held], key=lambda mode: mode.start_ns)

    @property
    def swinging(self) -> bool:
        return self._sustained is not None

    def check(self, disturbed_ns: int) -> Iterator[Finding]:
        """After each tick has been added to the history."""
        now_ns = self.history.now_ns
        if disturbed_ns > self._disturbed_ns:
            yield from self._ringdown(disturbed_ns)
            self._disturbed_ns = self._ringing_ns = disturbed_ns
            self._end_calm(disturbed_ns + _ns(RINGDOWN_S))
        elif self._ringing_ns and now_ns - self._ringing_ns >= _ns(SETTLING_S + RINGDOWN_S):
            yield from self._ringdown(now_ns)
        if now_ns - self._looked_ns >= _ns(LOOK_EVERY_S) and len(self.history) >= _LEAST_TICKS:
            self._looked_ns, self._looks = now_ns, self._looks + 1
            yield from self._follow(self._sustained) if self._sustained else ()
            self._sustained = self._sustained or self._look()
        if now_ns - self._ambient_ns >= _ns(AMBIENT_EVERY_S):
            self._fit_ambient()
        yield from self._holding()

    def finish(self) -> Iterator[Finding]:
        """What the last seconds of a recording hold."""
        yield from self._ringdown(self.history.now_ns)
        self._fit_ambient()
        yield from self._holding()

    def _holding(self) -> Iterator[Finding]:
        if self._sustained and self._sustained.finding:
            yield self._sustained.finding
        elif self._poor:
            yield self._poor

    def _end_calm(self, until_ns: int) -> None:
        self._modes += self._ambient
        self._ambient, self._calm_ns, self._poor = [], max(self._calm_ns, until_ns), None

    def _ticks_since(self, time_ns: int) -> int:
        return self.history.ticks_in(max(self.history.now_ns - time_ns, 0) / NANOSECONDS)

    def _ringdown(self, end_ns: int) -> Iterator[Finding]:
        start_ns, self._ringing_ns, history = self._ringing_ns, None, self.history
        if start_ns is None or self._sustained:
            return
        ago = self._ticks_since(end_ns - _ns(SETTLING_S)) if end_ns < history.now_ns else 0
        count = self._ticks_since(start_ns + _ns(SETTLING_S)) - ago
        if count < max(LEAST_RINGDOWN_S / history.step_s, 2 * _LEAST_TICKS - 2):
            return
        modes = ringdown_modes(history, count, ago)
        if any(mode.matters and mode.damping_ratio < UNDAMPED / 2 for mode in modes[:1]):
            # It is sustained, and will be found so.
            return
        self._modes += modes
        if modes := [mode for mode in modes if mode.matters]:
            poor = [mode for mode in modes if self._is_poor(mode)]
            mode = (poor or modes)[0]
            text = f"After the disturbance the grid rang {_damped_words(mode)}"
            text += f", which is less than {self._min_damping:.0%}." if poor else "."
            finding = Finding(
                "oscillation" if poor else "ringdown", text, "alarm" if poor else "info"
            )
            yield replace(finding, values=_values(mode), start_ns=start_ns, end_ns=mode.end_ns)

    def _fit_ambient(self) -> None:
        history, count = self.history, self._ticks_since(self._calm_ns)
        self._ambient_ns = history.now_ns
        if self._sustained or count < max(LEAST_AMBIENT_S / history.step_s, 200):
            return
        if self._ambient and history.time_ns(count) > self._ambient[0].start_ns + _ns(120):
            self._modes += self._ambient
            self._ambient = []
        before, modes = self._ambient, ambient_modes(history, count)
        first_ns = before[0].start_ns if before else history.time_ns(count - 1)
        self._ambient = [replace(mode, start_ns=first_ns) for mode in modes]
        # Once raised, it holds for as long as the damping is more likely poor than not.
        margin = 0 if self._poor else 3
        poor = [mode for mode in modes if mode.matters and self._is_poor(mode, margin)]
        if not poor:
            self._poor = None
            return
        text = f"A mode is poorly damped: the grid swings {_damped_words(poor[0])}."
        self._poor = Finding("oscillation", text, "alarm", values=_values(poor[0]))

    def _is_poor(self, mode: Mode, sigmas: float = 2) -> bool:
        return mode.damping_ratio + sigmas * mode.damping_sigma < self._min_damping

    def _look(self) -> _Sustained | None:
        history = self.history
        for span_s in (SHORT_S, LONG_S) if self._looks % 4 == 0 else (SHORT_S,):
            count = max(round(span_s / history.step_s), _LEAST_TICKS)
            if count > min(len(history), self._ticks_since(self._disturbed_ns)):
                continue
            series = detrended(history.series(count), 3)
            size = series.std(axis=0)
            columns = np.flatnonzero(size > history.least / 2)
            if not len(columns):
                continue
            noise = noise_floored(history, series, columns)
            clearest = np.argsort(-size[columns] / noise)[:_FOLLOWED]
            columns = columns[clearest]
            principal = components(series[:, columns], noise[clearest], 2)
            sizes = (series[:, columns] @ principal).std(axis=0)
            for weights in principal.T[sizes > sizes[0] / 2]:
                tone = strongest_tone(series[:, columns] @ weights, history.step_s)
                if tone and tone.is_clear and tone.damping_ratio < UNDAMPED:
                    one = _Sustained(tone.frequency_hz, columns, weights, 0, tone.amplitude)
                    if self._is_news(one, tone, count) and self._describe(one).matters:
                        self._end_calm(history.now_ns)
                        return one
        return None

    def _is_news(self, one: _Sustained, tone: Tone, count: int) -> bool:
        """Ambient modes look sustained for a while, too. Also finds when it began."""
        history, amplitude = self.history, self._envelope(one, len(self.history))
        faint = np.flatnonzero(amplitude[: -count // 3] < _FADED * amplitude[-count:].mean())
        began = int(faint[-1]) if len(faint) else 0
        one.start_ns = history.time_ns(len(amplitude) - 1 - began)
        told = (
            mode
            for mode in self._modes
            if mode.origin == "sustained" and mode.end_ns > one.start_ns
        )
        if any(abs(mode.frequency_hz - one.frequency_hz) < _SAME_HZ for mode in told):
            return False
        before = amplitude[: min(began, len(amplitude) - count) or 0]
        stands_out = len(before) >= count // 2 and tone.amplitude > CONTRAST * np.quantile(
            before, 0.25
        )
        steady = count * history.step_s >= LONG_S - 1 and tone.share > 0.9
        steady &= (
            float(np.ptp(np.quantile(amplitude[-count:], (0.05, 0.95)))) < 0.25 * tone.amplitude
        )
        if amplitude[-count // 2 :].mean() < 0.55 * np.quantile(amplitude[began:], 0.9):
            return False
        # A ringdown of close modes beats, and can seem to hold. It does not go on growing.
        rung = abs(one.start_ns - self._disturbed_ns) < _ns(SHORT_S)
        rung &= history.now_ns - self._disturbed_ns < _ns(RINGDOWN_S)
        rung &= amplitude[-count // 3 :].mean() < amplitude[-count : -count // 3].max()
        return bool((stands_out or steady) and tone.amplitude > 10 / np.sqrt(count) and not rung)

    def _envelope(self, one: _Sustained, count: int) -> FloatArray:
        series = self.history.series(count, 0, one.columns) @ one.weights
        # Differences leave no trend, and no step that lasts.
        gain = 2 * np.sin(np.pi * one.frequency_hz * self.history.step_s)
        moves = np.diff(series, prepend=series[0]) / gain
        return envelope(moves, one.frequency_hz, self.history.step_s)

    def _follow(self, one: _Sustained) -> Iterator[Finding]:
        history = self.history
        recent = history.ticks_in(max(SHORT_S / 2, 3 / one.frequency_hz))
        amplitude = self._envelope(one, min(4 * recent, len(history)))
        level = float(amplitude[-recent:].mean())
        if level > _FADED * one.peak:
            if level > 0.7 * one.peak:
                self._describe(one)
            one.peak = max(one.peak, level)
            return
        strong = np.flatnonzero(amplitude > _FADED * one.peak)
        end_ns = history.time_ns(len(amplitude) - 1 - int(strong[-1]) if len(strong) else 0)
        if one.mode and one.finding:
            self._modes.append(replace(one.mode, end_ns=end_ns))
            yield replace(one.finding, end_ns=end_ns)
        self._sustained = None
        self._end_calm(history.now_ns + _ns(RINGDOWN_S))

    def _describe(self, one: _Sustained) -> Mode:
        history, step_s = self.history, self.history.step_s
        count = max(min(self._ticks_since(one.start_ns), history.ticks_in(LONG_S)), _LEAST_TICKS)
        series = history.series(count)
        tone = strongest_tone(detrended(series[:, one.columns] @ one.weights, 3), step_s)
        if tone and abs(tone.frequency_hz - one.frequency_hz) < _SAME_HZ:
            one.frequency_hz = tone.frequency_hz
        pole = Pole(2j * np.pi * one.frequency_hz, np.nan, 1.0)
        mode = mode_of(
            history, pole, "sustained", count, 0, amplitudes(series, one.frequency_hz, step_s)
        )
        flow = energy_flow(history.sources(count), one.frequency_hz, step_s)
        places, two_sided = history.terminals.sources, history.terminals.two_sided
        ranked = np.argsort(-np.abs(flow) if two_sided else -flow)[:SOURCES].tolist()
        sources = tuple(Source(places[k].label, places[k].bus, float(flow[k])) for k in ranked)
        one.mode = replace(mode, damping_ratio=0.0, start_ns=one.start_ns, sources=sources)
        text = f"An oscillation at {mode.frequency_hz:.2f} Hz does not die away{_size_words(mode)}"
        likely = [source for source in sources[:1] if two_sided or source.energy_flow > 0]
        for source in likely:
            side = "on the substation's side of" if source.energy_flow > 0 else "out beyond"
            text += f"; its likely source is {side + ' ' if two_sided else ''}{source.place}"
        one.finding = Finding(
            "oscillation",
            f"{text}.",
            "alarm",
            likely[0].bus if likely else None,
            values=_values(one.mode),
            start_ns=one.start_ns,
        )
        return mode


def _ns(span_s: float) -> int:
    return round(span_s * NANOSECONDS)


def _size_words(mode: Mode) -> str:
    known = mode.amplitude_mw > 0.05
    return f", with ±{amount(mode.amplitude_mw)} MW at {mode.place}" if known else ""


def _damped_words(mode: Mode) -> str:
    return f"at {mode.frequency_hz:.2f} Hz{_size_words(mode)}, damped by {mode.damping_ratio:.1%}"


def _values(mode: Mode) -> dict[str, float]:
    names = "frequency_hz", "damping_ratio", "damping_sigma", "amplitude_mw"
    values = {name: getattr(mode, name) for name in names}
    if mode.origin == "ringdown":
        values["ringdown_s"] = (mode.end_ns - mode.start_ns) / NANOSECONDS
    if mode.sources and mode.sources[0].energy_flow > 0:
        values["energy_flow"] = mode.sources[0].energy_flow
    return values
