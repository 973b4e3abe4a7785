"""Short circuits: voltages that dip at once, with a current into one place that accounts for it.

They last a few snapshots, so this reads each of a tick's rows. It runs before steps are looked
for, and takes what it finds out of that search.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.causes.explain import Cause
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.scene import Scene, SceneDetector
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.analytics.words import amount, branch_place, branch_words, sentence
from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS

DIP = 0.06
"""As a share of the voltage before."""
JUDGED_AFTER_S = 0.25
LEAST_CURRENT_PU = 0.5
_JUMP_SIGMAS = 6.0
_DEAD_PU = 0.2


class ShortCircuits(SceneDetector):
    kinds = ("short_circuit",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._voltages = np.flatnonzero(self.fleet.is_voltage)
        self._rows: list[ComplexArray] = []
        """Of the dip in progress. `_dipped` are its voltages, and `_before` all phasors before."""
        self._dipped, self._before = self._voltages[:0], np.zeros(0, np.complex128)
        self._start_ns = self._deaf_until_ns = 0
        self._fault: Finding | None = None
        self._last = 0, 0.0
        """When the last fault was cleared, and how deep it was."""

    def check(self, tick: Tick) -> Iterator[Finding]:
        usual = np.abs(tick.recent[self._voltages])
        dips = (np.abs(tick.rows[:, self._voltages]) < (1 - DIP) * usual) & (usual > _DEAD_PU)
        if not (self._rows or dips.any()):
            self.scene.faulted = False
            return
        for row, time_ns, dip in zip(tick.rows, tick.times_ns, dips, strict=True):
            if self._rows:
                yield from self._go_on(row, time_ns)
            if not self._rows and time_ns >= self._deaf_until_ns and dip.any():
                self._begin(row, time_ns, self._voltages[dip], tick.recent)
        # The tick in which a fault is cleared still holds a part of it.
        scene = self.scene
        scene.faulted = self._fault is not None or scene.disturbed_ns > tick.start_ns
        if self._fault:
            yield self._fault

    def _begin(
        self, row: ComplexArray, time_ns: int, dipped: IntArray, before: ComplexArray
    ) -> None:
        """An outlier dips a voltage too, but leaves its PMU's currents as they were."""
        fleet, starts = self.fleet, self.fleet.channel_start[:-1]
        jumped = np.abs(row - before) > _JUMP_SIGMAS * declared_noise(fleet, before)
        share = np.add.reduceat(jumped, starts) / np.diff(fleet.channel_start)
        cleared_ns, depth = self._last
        if time_ns - cleared_ns < NANOSECONDS:
            # Machines bring the voltage back slowly.
            dipped = dipped[np.abs(row[dipped]) < (1 - depth / 2) * np.abs(before[dipped])]
        if len(dipped := dipped[share[fleet.channels.pmu[dipped]] > 0.6]):
            self._rows, self._dipped, self._before, self._start_ns = [row], dipped, before, time_ns

    def _go_on(self, row: ComplexArray, time_ns: int) -> Iterator[Finding]:
        depths, first = self._depths(row), self._depths(self._rows[0])
        over = bool(first @ (depths < first / 2) > first @ (depths >= first / 2))
        due = time_ns - self._start_ns >= JUDGED_AFTER_S * NANOSECONDS
        if not self._fault and (over or due):
            self._fault = self._judged(over)
            if not self._fault:
                self._rows, self._deaf_until_ns = [], time_ns + (0 if over else NANOSECONDS)
                return
        if self._fault and over:
            self.scene.steps.pass_over(self._start_ns, time_ns)
            self._last = time_ns, float(first.max())
            lasted_ms = (time_ns - self._start_ns) / 1e6
            text = f"{self._fault.text[:-1]}, and was cleared within {lasted_ms:,.0f} ms."
            yield replace(self._fault, text=text, end_ns=time_ns)
            self._rows, self._fault = [], None
        elif not self._fault:
            self._rows.append(row)
        if self._fault or over:
            self.scene.disturbed_ns = time_ns

    def _depths(self, row: ComplexArray) -> FloatArray:
        return 1 - np.abs(row[self._dipped] / self._before[self._dipped])

    def _judged(self, over: bool) -> Finding | None:
        if len(self._rows) == len(self._dipped) == 1:
            return None
        rows = np.array(self._rows)
        if len(rows) < 3:
            rows = rows[:1]
        deepest = self._dipped[np.argsort(-self._depths(rows[0]))]
        step = self.scene.steps.excursion(rows, self._start_ns, deepest[:2])
        causes = self.scene.explain(replace(step, brief=over)) if step else []
        for cause in causes:
            fault = cause.kind in (Kind.BUS_FAULT, Kind.BRANCH_FAULT)
            # A fault draws its current: it lags the voltage that was there.
            if fault and cause.size.real - cause.size.imag > LEAST_CURRENT_PU:
                return self._finding(cause, float(np.nanmin(np.abs(rows[0, self._dipped]))))
        return None

    def _finding(self, cause: Cause, lowest_pu: float) -> Finding:
        network, fault_mva = self.network, abs(cause.size) * self.network.base_mva
        values = {"fault_mva": fault_mva, "lowest_vm_pu": lowest_pu}
        finding = Finding("short_circuit", "", "alarm", values=values, start_ns=self._start_ns)
        if cause.position is None:
            finding = replace(finding, bus=int(network.buses.number[cause.place]))
            where = f"at bus {finding.bus}"
        else:
            placed = values | {"position": cause.position}
            finding = replace(finding, **branch_place(network, cause.place), values=placed)
            where = f"on {branch_words(network, cause.place)}"
        effect = f"drew {amount(fault_mva)} MVA, pulled a PMU down to {lowest_pu:.2f} pu"
        return replace(finding, text=sentence(f"a short circuit {where} {effect}"))
