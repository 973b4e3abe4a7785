"""PMUs of which nothing usable comes, and why. It reads receipts too, and the passing of time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.scene import Scene, SceneDetector
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import numbers, pmu_place, pmu_words, sentence
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.results import Receipt
from gridtwin.phasors.wire import Reason

SILENT_S, SILENT_FRAMES = 0.8, 5
ALL_SILENT_S = 3.0
"""Longer, because a restart of a worker holds up every estimate for a moment."""
_TELLING = 3
_TROUBLES = (
    "has a clock so far off that its frames are rejected",
    "sends frames that are rejected",
    "sends its frames too late to use",
    "sends only zeros",
)


class SilentPmus(SceneDetector):
    kinds = ("pmu_silent",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        pmus = self.fleet.pmus
        self._period_ns = pmus.stride * NANOSECONDS // self.fleet.rate_hz
        self._patience_ns = np.maximum(SILENT_S * NANOSECONDS, SILENT_FRAMES * self._period_ns)
        self._patience_ns -= self._period_ns // 2
        self._heard_ns = np.zeros(len(pmus), np.int64)
        self._troubles = np.zeros((len(_TROUBLES), len(pmus)), np.int64)
        self._findings: dict[int, Finding] = {}
        self._last_ns = 0
        self._wall_ns: int | None = None
        """The caller's clock, when it was first read after the last tick."""
        self._all_silent = False
        for event in holding:
            if event.pmu in pmus.name:
                self._heard_ns[pmus.name.index(event.pmu)] = event.start_ns

    def receive(self, receipt: Receipt) -> None:
        if len(receipt.rejected):
            self._troubles[0 if Reason.CLOCK in receipt.reasons else 1, receipt.rejected] += 1
        if len(receipt.late):
            self._troubles[2, receipt.late] += 1

    def check(self, tick: Tick) -> Iterator[Finding]:
        heard, gap_ns = self._heard_ns, tick.start_ns - self._last_ns
        if not self._last_ns:
            heard[heard == 0] = (tick.start_ns - self._period_ns)[heard == 0]
        elif gap_ns > self._patience_ns.min():
            if self._all_silent or gap_ns > max(
                ALL_SILENT_S * NANOSECONDS, self._patience_ns.max()
            ):
                yield replace(self._everyone(), end_ns=tick.start_ns)
            # No PMU is to blame for a silence of all.
            heard += np.where(self._last_ns - heard <= self._patience_ns, gap_ns, 0)
        elif self._all_silent:
            yield replace(self._everyone(), end_ns=tick.start_ns)
        self._last_ns, self._wall_ns, self._all_silent = tick.end_ns, None, False
        for pmu in [pmu for pmu in self._findings if tick.heard[pmu]]:
            yield replace(self._findings.pop(pmu), end_ns=tick.start_ns)
        heard[tick.heard] = tick.end_ns
        self._troubles[:, tick.heard] = 0
        if tick.heard.all():
            return
        channels = self.fleet.channel_start[:-1]
        self._troubles[3] += ~tick.heard & (tick.latest.snapshot.phasors[channels] == 0)
        for pmu in np.flatnonzero(tick.end_ns - heard > self._patience_ns).tolist():
            self._findings[pmu] = self._finding(pmu)
        yield from self._findings.values()

    def pass_time(self, now_ns: int) -> list[Finding] | None:
        """All that holds, if the silence of every PMU has now become news."""
        if self._wall_ns is None:
            self._wall_ns = now_ns
        waited_ns = now_ns - self._wall_ns
        patience_ns = max(ALL_SILENT_S * NANOSECONDS, self._patience_ns.max())
        if self._all_silent or not self._last_ns or waited_ns < patience_ns:
            return None
        self._all_silent = True
        return [self._everyone(), *self._findings.values()]

    def _everyone(self) -> Finding:
        buses = numbers(self.network, np.unique(self.fleet.pmus.bus))
        start_ns = self._last_ns + int(self._period_ns.min())
        text = "No PMU is heard, so nothing is estimated."
        return Finding("pmu_silent", text, "alarm", buses=buses, start_ns=start_ns)

    def _finding(self, pmu: int) -> Finding:
        counts = self._troubles[:, pmu]
        trouble = _TROUBLES[counts.argmax()] if counts.max() >= _TELLING else "is silent"
        text = sentence(f"{pmu_words(self.fleet, pmu)} {trouble}")
        if (before := self._findings.get(pmu)) and before.text == text:
            return before
        start_ns = int(self._heard_ns[pmu] + self._period_ns[pmu])
        return Finding("pmu_silent", text, **pmu_place(self.fleet, pmu), start_ns=start_ns)
