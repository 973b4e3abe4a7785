"""Buses that no trusted measurement determines. One event names all that have been blind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import buses_words, numbers, sentence
from gridtwin.grid.network import BusKind
from gridtwin.phasors.estimates import Status
from gridtwin.phasors.events import GridEvent


class Unobserved(SceneDetector):
    kinds = ("unobserved",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        # A slow PMU leaves its buses blind between its frames, which is no news.
        between = int(self.fleet.pmus.stride.max()) / self.fleet.rate_hz / scene.tick_s
        ticks = max(scene.steps.after_ticks, round(3 * between))
        self._blind = Lasting(len(self.network.buses), ticks)
        self._seen_ticks = np.zeros(len(self.network.buses), np.int64)
        self._between = max(round(between), 1)
        self._connected = self.network.buses.kind != BusKind.ISOLATED
        self._finding = as_finding(holding[0]) if holding else None
        self._ever = np.isin(self.network.buses.number, holding[0].buses if holding else ())
        self._blind.active |= self._ever

    def check(self, tick: Tick) -> Iterator[Finding]:
        blind = self._blind
        if not (self._finding or blind.pending or tick.latest.main.status.any()):
            return
        seen = np.min([one.main.status for one in tick.estimates], axis=0) == Status.OBSERVED
        self._seen_ticks[seen] = tick.index
        lately = tick.index - self._seen_ticks < self._between
        changed = blind.update(~seen & self._connected, lately, tick.start_ns)
        if (changed & blind.active & ~self._ever).any():
            self._ever |= blind.active
            buses = numbers(self.network, np.flatnonzero(self._ever))
            self._finding = Finding(
                "unobserved",
                sentence(f"{buses_words(buses)} {'is' if len(buses) == 1 else 'are'} not observed"),
                bus=self._finding.bus if self._finding else buses[0],
                buses=buses,
                start_ns=int(blind.since_ns[blind.active].min()),
            )
        if self._finding and not blind.active.any():
            yield replace(self._finding, end_ns=int(blind.since_ns[self._ever].max()))
            self._finding, self._ever[:] = None, False
        elif self._finding:
            yield self._finding
