"""Branches that open and close again: by their breakers, or by what the phasors did."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.causes.explain import Cause
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.line_trials import LineTrials
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.analytics.words import amount, branch_place, branch_words, sentence
from gridtwin.phasors.events import GridEvent

LASTS_S = 2.0
"""For steady readings to prove a branch open or closed, where no step was seen."""
_ZERO, _CARRYING = 4.0, 8.0
"""In a current's declared σ."""


class Breakers(SceneDetector):
    """Runs before a step is explained, and only keeps the beliefs up with the breakers."""

    kinds = ()

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._reported: set[int] = set()
        self._echoes: set[int] = set()
        """Found open here, and so listed in the snapshots of workers that follow the model."""

    def check(self, tick: Tick) -> tuple[()]:
        scene = self.scene
        found = set(np.flatnonzero(scene.found_open).tolist())
        for estimate, time_ns in zip(tick.estimates, tick.times_ns, strict=True):
            listed = set(estimate.snapshot.open_branches.tolist())
            self._echoes = (self._echoes & listed) | (found - self._reported)
            reported = listed - self._echoes
            for row in reported ^ self._reported:
                wanted = row in reported and self.network.branches.in_service[row]
                if scene.beliefs.open[row] != wanted:
                    scene.switch(row, time_ns)
                scene.found_open[row] = False
            self._reported = reported
        return ()


class Lines(SceneDetector):
    kinds = ("line_open",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._open: dict[int, Finding] = {}
        self._doubted: dict[int, list[int]] = {}
        """For a branch whose readings belie the belief: since when, and the ticks for it."""
        self._withheld: dict[int, int] = {}
        """Branches that opened together, and until which tick they may prove an island's cut."""
        self._earlier = tuple[Tick, ...]()
        self._trials = LineTrials(scene)
        for event in holding:
            if event.bus is not None and event.to_bus is not None:
                row = self.network.branch_row(event.bus, event.to_bus, event.circuit or 1)
                self._open[row] = as_finding(event)
                scene.beliefs.open[row] = True
                scene.found_open[row] = not event.values.get("reported", 1)
        self._unconfirmed = {row for row in self._open if not scene.found_open[row]}

    def check(self, tick: Tick) -> Iterator[Finding]:
        scene, is_open = self.scene, self.scene.beliefs.open
        for row in self._unconfirmed - set(tick.latest.snapshot.open_branches.tolist()):
            is_open[row] = False
        self._unconfirmed = set()
        closed_ns: dict[int, int] = {}
        for cause in scene.caused(Kind.BRANCH):
            row = cause.place
            if not is_open[row]:
                is_open[row] = scene.found_open[row] = True
                self._open[row] = self._by_step(cause)
            elif scene.found_open[row] and not scene.in_cut[row]:
                is_open[row] = scene.found_open[row] = False
                closed_ns[row] = cause.start_ns
        self._by_steady_readings(tick)
        rows = np.flatnonzero(is_open & ~scene.in_cut).tolist()
        new = {row: self._without_step(row, tick) for row in rows if row not in self._open}
        self._open |= new
        if len(new) > 1:
            self._withheld |= dict.fromkeys(new, tick.index + scene.steps.after_ticks - 1)
        for row, finding in list(self._open.items()):
            if row in self._withheld and scene.in_cut[row]:
                del self._open[row], self._withheld[row]
            elif not is_open[row]:
                self._withheld.pop(row, None)
                end_ns = closed_ns.get(row, scene.switched.get(row, tick.start_ns))
                yield replace(self._open.pop(row), end_ns=end_ns)
            elif tick.index >= self._withheld.get(row, 0):
                self._withheld.pop(row, None)
                yield finding
        self._earlier = (*self._earlier[-2:], tick)

    def _by_step(self, cause: Cause) -> Finding:
        network, row = self.network, cause.place
        carried = abs(cause.size) * network.base_mva
        words = f"{branch_words(network, row)} opened under {amount(carried)} MVA, unreported"
        if cause.rival is not None:
            words += f"; the PMUs cannot tell it from {branch_words(network, cause.rival)}"
        values = {"reported": 0, "carried_mva": carried}
        place = branch_place(network, row)
        return Finding(
            "line_open", sentence(words), **place, values=values, start_ns=cause.start_ns
        )

    def _without_step(self, row: int, tick: Tick) -> Finding:
        network, reported = self.network, not self.scene.found_open[row]
        words, values = f"{branch_words(network, row)} is open", {"reported": float(reported)}
        if not reported:
            words = f"{branch_words(network, row)} measures as open, unreported"
        elif self._earlier:
            ends = self._earlier[0].voltage_pu[network.branches.ends[row]]
            carried = abs(ends[0] * (network.branches.two_port[row, 0] @ ends)) * network.base_mva
            if np.isfinite(carried):
                words = f"{branch_words(network, row)} opened under {amount(carried)} MVA"
                values["carried_mva"] = carried
        start_ns, place = self.scene.switched.get(row, tick.start_ns), branch_place(network, row)
        return Finding("line_open", sentence(words), **place, values=values, start_ns=start_ns)

    def _by_steady_readings(self, tick: Tick) -> None:
        """For a branch that was open from the start, or whose step was lost in a gap."""
        scene = self.scene
        suspects = tick.latest.main.suspect_branches
        rows = {*np.flatnonzero(scene.found_open).tolist(), *self._doubted}
        rows |= set(suspects[~scene.beliefs.open[suspects]].tolist())
        verdicts = {row: self._belied(row, tick) for row in rows}
        found = np.flatnonzero(scene.found_open & ~scene.in_cut).tolist()
        verdicts |= self._trials.closed([row for row in found if verdicts[row] is None], tick)
        for row, belied in verdicts.items():
            if belied is None and row not in self._doubted:
                continue
            since_ns, votes = self._doubted.setdefault(row, [tick.start_ns, 0])
            votes += 0 if belied is None else 1 if belied else -3
            self._doubted[row] = [since_ns, votes]
            if votes * scene.tick_s >= LASTS_S and votes >= scene.steps.after_ticks + 2:
                scene.switch(row, since_ns)
                scene.found_open[row], votes = scene.beliefs.open[row], 0
            if votes <= 0:
                del self._doubted[row]

    def _belied(self, row: int, tick: Tick) -> bool | None:
        """None if the branch is not measured in this tick."""
        scene, branches = self.scene, self.network.branches
        channels = np.flatnonzero(self.fleet.channels.branch == row)
        channels = channels[np.isfinite(tick.phasors[channels]) & ~scene.beliefs.wrong[channels]]
        if not len(channels):
            return None
        noise = declared_noise(self.fleet, tick.phasors)[channels]
        reads = np.abs(tick.phasors[channels]) / noise
        if scene.beliefs.open[row]:
            return bool(scene.found_open[row] and reads.min() > _CARRYING)
        # A closed branch may happen to carry nothing. Then its ends are at one voltage too.
        ends = branches.ends[row]
        would = abs(branches.two_port[row, 0] @ tick.voltage_pu[ends])
        doubt = noise.max() * (_CARRYING + abs(branches.series_pu[row]))
        suspected = row in tick.latest.main.suspect_branches and not scene.misled[ends].any()
        return bool(suspected and reads.max() < _ZERO and would > doubt)
