"""Finding the moments at which phasors jump and stay.

At every tick it asks whether a step began `after_ticks` ago. The change of each channel between
the stretch before and the stretch after is held against how much that channel usually changes.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.centre import centre
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS

AFTER_S, BEFORE_S = 0.7, 1.0
LEAST_TICKS = 5
SIGNIFICANT = 22.0
"""Of |change|² over its usual size."""
ABRUPT = 2.5
"""How many times a step's jump outdoes the channel's other moves. A swing has no such jump."""
MEMORY_S = 4.0
UNSETTLED_S = 3.0
"""For so long after a step, the next one must stand out from nearly all other moves."""
LEAST_NOISE = 0.05
"""As a share of the declared."""
_CLIP = 6.0
_SWING = 0.6
_WITNESSES = 24
_FIRST_DRIFT = 0.01
_GAP_S = 10.0


@dataclass(frozen=True, eq=False)
class Step:
    """Arrays are over the channels, and NaN where one was missing."""

    start_ns: int
    before: ComplexArray
    """As it would have gone on."""
    after: ComplexArray
    variance: FloatArray
    """Of their difference."""
    steady: BoolArray
    """The channels that were at rest before and after, with hardly an outlier."""
    witnesses: IntArray
    """Those that show it most clearly, the clearest first."""
    voltage_pu: ComplexArray
    """Shape (ticks, buses): the estimates before it."""
    span_s: float
    """From the middle of the stretch before to the middle of the one after."""
    after_fault: bool = False
    brief: bool = False
    """It is over already, as only a short circuit or a PMU's glitch can be."""
    unsettled: bool = False
    """It comes soon after another."""

    @property
    def beyond_doubt(self) -> bool:
        """Many phasors of a calm grid jumped, so something has happened."""
        return len(self.witnesses) > 3 and not (self.unsettled or self.after_fault)

    @property
    def swings(self) -> bool:
        return bool(self.steady[self.witnesses].mean() < 0.5)

    @property
    def change(self) -> ComplexArray:
        return self.after - self.before


class StepFinder:
    def __init__(self, fleet: Fleet, tick_s: float, rows_a_tick: int) -> None:
        self._fleet, self._tick_s, self._rows_a_tick = fleet, tick_s, rows_a_tick
        self.after_ticks = max(round(AFTER_S / tick_s), LEAST_TICKS)
        before_ticks = max(round(BEFORE_S / tick_s), LEAST_TICKS + 2)
        self._ticks: deque[Tick] = deque(maxlen=before_ticks + self.after_ticks)
        self._cleared_ns = 0
        self._slope = np.zeros(len(fleet.channels), np.complex128)
        self._jitter, self._usual, self._floor = np.ones((3, len(fleet.channels)))
        """The variance of one tick, that of a change between stretches, and the least of either."""
        self._unlearned: deque[tuple[ComplexArray, FloatArray]] = deque(maxlen=self.after_ticks - 1)
        """The slope and the usual change as they were before each of the last ticks."""
        self._seen = self._compared = self._unsettled = 0

    def add(self, tick: Tick) -> Step | None:
        ticks = self._ticks
        if ticks and (tick.index - ticks[-1].index) * self._tick_s > max(_GAP_S, 2 * self._tick_s):
            ticks.clear()
        self._learn_jitter(tick)
        ticks.append(tick)
        self._unsettled = max(self._unsettled - 1, 0)
        split = len(ticks) - self.after_ticks
        if split < 2:
            return None
        values, noise = np.array([one.phasors for one in ticks]), np.sqrt(self._jitter)
        before, before_spread, before_count = centre(values[:split], noise)
        after, after_spread, after_count = centre(values[split:], noise)
        span_s = (tick.index + ticks[split].index - ticks[split - 1].index - ticks[0].index) / 2
        span_s *= self._tick_s
        before += self._slope * span_s
        variance = self._variance(before_spread, before_count)
        variance += self._variance(after_spread, after_count)
        change = after - before
        # Counting inliers instead would keep only those phasors of a fading PMU that moved least.
        present = np.count_nonzero(np.isfinite(values[split:]), axis=0)
        change[(before_count < 2) | (2 * present <= self.after_ticks)] = np.nan
        size = change.real**2 + change.imag**2
        score = size / np.maximum(self._usual, variance)
        witnesses = self._witnesses(values, split, before, change, score)
        if not len(witnesses):
            self._learn_drift(change, size, span_s)
            return None
        # The step has been entering the stretch after for some ticks, and is nothing usual.
        if self._unlearned:
            self._slope, self._usual = self._unlearned[0]
            self._unlearned.clear()
        calm, self._unsettled = not self._unsettled, round(UNSETTLED_S / self._tick_s)
        after[np.isnan(change)] = np.nan
        steady = (after_count >= 0.8 * present) & (after_count >= 4) & (16 * after_spread < size)
        steady &= (before_count >= 3) & (16 * before_spread < size)
        earlier = [ticks.popleft() for _ in range(split)]
        voltage = np.array([one.voltage_pu for one in earlier])
        start_ns = _first_row([earlier[-1], ticks[0], ticks[1]], witnesses, before, change)
        if after_fault := earlier[0].start_ns < self._cleared_ns <= ticks[1].end_ns:
            start_ns = self._cleared_ns
        found = start_ns, before, after, variance, steady, witnesses, voltage, span_s
        return Step(*found, after_fault, unsettled=not calm)

    def excursion(self, rows: ComplexArray, start_ns: int, witnesses: IntArray) -> Step | None:
        """As a step, to these few snapshots from the ticks just before them."""
        earlier = [tick for tick in self._ticks if tick.end_ns < start_ns][-LEAST_TICKS:]
        if not earlier:
            return None
        noise = np.sqrt(self._jitter)
        before, before_spread, _ = centre(np.array([tick.phasors for tick in earlier]), noise)
        after, after_spread, count = centre(rows, noise * np.sqrt(self._rows_a_tick))
        variance = np.maximum(self._jitter * self._rows_a_tick, after_spread) / np.maximum(count, 1)
        variance += np.maximum(self._jitter, before_spread)
        voltage = np.array([tick.voltage_pu for tick in earlier])
        span_s = (start_ns - earlier[0].start_ns) / NANOSECONDS
        return Step(start_ns, before, after, variance, count > 0, witnesses, voltage, span_s)

    def pass_over(self, start_ns: int, end_ns: int) -> None:
        """Forget a short circuit, so that what is left after it is compared with what was."""
        while self._ticks and self._ticks[-1].end_ns >= start_ns:
            self._ticks.pop()
        self._cleared_ns = end_ns

    def start_anew(self) -> None:
        """What is to come cannot be compared with what was, as when an island rejoins."""
        self._ticks.clear()
        self._unsettled = round(UNSETTLED_S / self._tick_s)

    def _variance(self, spread: FloatArray, count: IntArray) -> FloatArray:
        """Of a stretch's mean. Noise that has just grown shows in all channels' spread at once."""
        some = slice(None, None, 1 + len(spread) // 64)
        ratios = np.sort(spread[some] / self._jitter[some])
        grown = max(2 * ratios[len(ratios) // 4], 1)
        return np.maximum(grown * self._jitter, spread) / np.maximum(count, 1)

    def _learn_jitter(self, tick: Tick) -> None:
        if self._seen % 100 == 0:
            declared = declared_noise(self._fleet, tick.phasors) ** 2 / self._rows_a_tick
            self._floor = LEAST_NOISE**2 * declared
            if not self._seen:
                self._jitter = declared
                self._usual = declared + (_FIRST_DRIFT * np.fmax(np.abs(tick.phasors), 0)) ** 2
        self._seen += 1
        if self._ticks:
            move = tick.phasors - self._ticks[-1].phasors
            size = (move.real**2 + move.imag**2) / 2
            self._jitter = self._blend(self._jitter, size, self._gain(self._seen))

    def _learn_drift(self, change: ComplexArray, size: FloatArray, span_s: float) -> None:
        self._compared += 1
        gain = self._gain(self._compared)
        ordinary = size <= _CLIP * self._usual
        self._unlearned.append((self._slope, self._usual))
        self._slope = self._slope + np.where(ordinary, change, 0) * (gain / span_s)
        self._usual = self._blend(self._usual, size, gain)

    def _gain(self, count: int) -> float:
        return max(min(self._tick_s / MEMORY_S, 0.05), 1 / (count + 8))

    def _blend(self, variance: FloatArray, size: FloatArray, gain: float) -> FloatArray:
        news = np.where(np.isnan(size), variance, np.minimum(size, _CLIP * variance))
        return np.maximum(variance + gain * (news - variance), self._floor)

    def _witnesses(
        self,
        values: ComplexArray,
        split: int,
        before: ComplexArray,
        change: ComplexArray,
        score: FloatArray,
    ) -> IntArray:
        """The channels that jumped at this very tick; none if most that changed did not yet."""
        rows = np.flatnonzero(score > SIGNIFICANT)
        if not len(rows):
            return rows
        rows = rows[np.argsort(-score[rows])[:_WITNESSES]]
        way = (values[:, rows] - before[rows]) / change[rows]
        arrived, known = np.abs(way[split] - 1) < np.abs(way[split]), np.isfinite(way[split])
        if score[rows] @ arrived <= score[rows] @ known / 2:
            return rows[:0]
        for index in range(1, len(way)):
            way[index] = np.where(np.isnan(way[index]), way[index - 1], way[index])
        moves = np.nan_to_num(np.abs(np.diff(way, axis=0)))
        near = slice(max(split - 2, 0), split + 1)
        if self._unsettled or split < 4:
            usual = np.sort(moves, axis=0)[-3]
        else:
            # A grid that was calm may well swing after the step, but not as fast as it jumped.
            swing = np.sort(moves[split + 1 :], axis=0)[-2]
            usual = np.maximum(np.median(moves[: split - 2], axis=0), _SWING * swing)
        jump = moves[near].max(axis=0)
        abrupt, weight = (jump > ABRUPT * usual) & (jump > 0.35), np.sqrt(score[rows])
        # Among the channels of a swing, a few look abrupt by chance.
        return rows[abrupt] if weight @ abrupt > 0.4 * weight.sum() else rows[:0]


def _first_row(
    ticks: list[Tick], witnesses: IntArray, before: ComplexArray, change: ComplexArray
) -> int:
    """The time of the snapshot that best parts those before the step from those after."""
    rows = np.concatenate([tick.rows[:, witnesses[:3]] for tick in ticks])
    way = ((rows - before[witnesses[:3]]) / change[witnesses[:3]]).real
    votes = np.nansum(np.clip(way, 0, 1) - 0.5, axis=1)
    times_ns = [time_ns for tick in ticks for time_ns in tick.times_ns]
    return times_ns[int(np.argmax(np.cumsum(votes[::-1])[::-1]))]
