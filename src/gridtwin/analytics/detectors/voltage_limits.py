"""Voltages outside their band, by more than the estimate's own error. Neighbours are one event."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import buses_words, numbers, sentence
from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.grid.dc_flow import islands
from gridtwin.phasors.events import GridEvent

SIGMAS = 2.0
HYSTERESIS_PU = 0.003
ALARM_PU = 0.05
"""Beyond the limit."""
DEAD_PU = 0.1


@dataclass(eq=False)
class _Excursion:
    finding: Finding
    buses: BoolArray
    """All that have been outside."""
    worst_pu: float


class VoltageLimits(SceneDetector):
    kinds = ("voltage_limit",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._outside = Lasting(len(self.network.buses), scene.steps.after_ticks)
        self._excursions = []
        for event in holding:
            buses = np.isin(self.network.buses.number, event.buses)
            worst = abs(event.values.get("vm_pu", 0) - event.values.get("limit_pu", 0))
            self._excursions.append(_Excursion(as_finding(event), buses, worst))
            self._outside.active |= buses
        internal = self.network.buses.internal
        self._real = np.ones_like(self._outside.active) if internal is None else ~internal

    def check(self, tick: Tick) -> Iterator[Finding]:
        limits, magnitude = self.scene.limits, np.abs(tick.voltage_pu)
        beyond = np.maximum(limits.min_vm_pu - magnitude, magnitude - limits.max_vm_pu)
        if not (self._excursions or self._outside.pending or (beyond > 0).any()):
            return
        judged = self._real & ~self.scene.misled & (magnitude > DEAD_PU)
        entering = judged & (beyond > SIGMAS * self.scene.sigma_pu(tick))
        leaving = (beyond < -HYSTERESIS_PU) | (magnitude <= DEAD_PU)
        changed, outside = self._outside.update(entering, leaving, tick.start_ns), self._outside
        if (changed & outside.active).any():
            self._gather(beyond)
        for one in list(self._excursions):
            if (one.buses & outside.active).any():
                self._word(one, np.where(entering & one.buses, beyond, 0), magnitude)
                yield one.finding
            else:
                self._excursions.remove(one)
                yield replace(one.finding, end_ns=int(outside.since_ns[one.buses].max()))

    def _gather(self, beyond: FloatArray) -> None:
        """A bus joins the event of any bus that it reaches by way of others near their limit."""
        network, outside = self.network, self._outside
        near = outside.active | (beyond > -ALARM_PU / 2)
        region = islands(network, network.closed() & near[network.branches.ends].all(axis=1))
        for number in np.unique(region[outside.active]):
            buses = outside.active & (region == number)
            if held := [one for one in self._excursions if (one.buses & buses).any()]:
                held[0].buses |= buses & ~np.any([one.buses for one in held], axis=0)
                continue
            bus = int(network.buses.number[np.where(buses, np.nan_to_num(beyond), -1).argmax()])
            start_ns = int(outside.since_ns[buses].min())
            finding = Finding("voltage_limit", "", bus=bus, start_ns=start_ns)
            self._excursions.append(_Excursion(finding, buses, -1.0))

    def _word(self, one: _Excursion, beyond: FloatArray, magnitude: FloatArray) -> None:
        """The words are of the worst so far."""
        row, limits = int(beyond.argmax()), self.scene.limits
        values, buses = dict(one.finding.values), numbers(self.network, np.flatnonzero(one.buses))
        if beyond[row] > one.worst_pu + 0.002:
            one.worst_pu = float(beyond[row])
            limit = np.clip(magnitude[row], limits.min_vm_pu[row], limits.max_vm_pu[row])
            worst_bus = self.network.buses.number[row]
            values = {"vm_pu": magnitude[row], "limit_pu": limit, "worst_bus": worst_bus}
        elif buses == one.finding.buses:
            return
        low = values["vm_pu"] < values["limit_pu"]
        reach = f"{'down' if low else 'up'} to {values['vm_pu']:.3f} pu"
        if len(buses) > 1:
            reach += f" at bus {values['worst_bus']:.0f}"
        words = f"the voltage at {buses_words(buses)} is too {'low' if low else 'high'}: {reach}"
        text = sentence(f"{words}, against a limit of {values['limit_pu']:.4g}")
        finding = replace(one.finding, text=text, buses=buses, values=values)
        one.finding = replace(finding, severity="alarm" if one.worst_pu > ALARM_PU else "warning")
