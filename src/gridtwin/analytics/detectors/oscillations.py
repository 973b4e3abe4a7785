"""Oscillations on a grid: the PMUs' flows and voltages show them, and generators are suspects."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.oscillations.history import History, Place, Terminals
from gridtwin.analytics.oscillations.tracker import LONG_S, Tracker
from gridtwin.analytics.scene import Scene, SceneDetector
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import branch_words
from gridtwin.phasors.events import GridEvent

LEAST_MW = 1.0


class Oscillations(SceneDetector):
    kinds = ("oscillation", "ringdown")
    warm_s = LONG_S + 10

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        fleet, network, channels = self.fleet, self.network, self.fleet.channels
        self._voltages, self._flows = (
            np.flatnonzero(fleet.is_voltage),
            np.flatnonzero(~fleet.is_voltage),
        )
        self._flow_buses, number = channels.bus[self._flows], network.buses.number.tolist()
        self._sources = np.unique(network.generators.bus[network.generators.in_service])
        self._opened = np.zeros_like(scene.beliefs.open)
        self._injection = network.admittance()[self._sources]
        flows = [
            Place(
                branch_words(network, branch) if branch >= 0 else f"bus {number[bus]}", number[bus]
            )
            for bus, branch in zip(self._flow_buses, channels.branch[self._flows], strict=True)
        ]
        terminals = Terminals(
            flows,
            [Place(f"bus {number[bus]}", number[bus]) for bus in channels.bus[self._voltages]],
            [Place(f"the generator at bus {number[bus]}", number[bus]) for bus in self._sources],
            LEAST_MW,
        )
        self.tracker = Tracker(History(terminals, scene.tick_s), scene.settings.min_damping_ratio)

    def check(self, tick: Tick) -> Iterator[Finding]:
        scene, base_mva = self.scene, self.network.base_mva
        if not np.array_equal(self._opened, scene.beliefs.open):
            self._opened = scene.beliefs.open.copy()
            self._injection = self.network.admittance(np.flatnonzero(self._opened))[self._sources]
        flow = (
            tick.voltage_pu[self._flow_buses] * tick.phasors[self._flows].conj()
        ).real * base_mva
        voltage = tick.voltage_pu[self._sources]
        power = voltage * np.conj(np.asarray(self._injection @ tick.voltage_pu)) * base_mva
        sources = power, voltage * np.exp(1j * tick.angle_rad)
        middle_ns = (tick.start_ns + tick.end_ns) // 2
        self.tracker.history.add(tick.index, middle_ns, flow, tick.phasors[self._voltages], sources)
        # Angles that slip apart are no mode.
        yield from self.tracker.check(tick.end_ns if scene.in_cut.any() else scene.struck_ns)
        scene.swinging = self.tracker.swinging
