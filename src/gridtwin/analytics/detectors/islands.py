"""Islands: by the breakers, or by groups of PMUs whose angles run apart.

A grid in one piece could not let them, without large currents that the PMUs would show. So the
branches between the groups are open, whether anything measures them or not.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gridtwin.analytics.detector import Finding
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.analytics.words import branch_words, buses_words, numbers, sentence
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.dc_flow import islands
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import MISSING
from gridtwin.textio.text import first_few

APART_RAD = 0.15
"""The least gap between the groups' angles, beyond what it was some seconds before."""
MEMORY_S = 4.0
IN_STEP_HZ, IN_STEP_S = 0.004, 3.0
_UNSEEN = 3.0
"""The current that a closed cut would have gained, over the most that any PMU saw."""


@dataclass(eq=False)
class _Island:
    finding: Finding
    buses: BoolArray
    cut: IntArray


class Islands(SceneDetector):
    kinds = ("island",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._voltages = np.flatnonzero(self.fleet.is_voltage)
        self._ticks: deque[Tick] = deque(maxlen=max(round(MEMORY_S / scene.tick_s), 8))
        self._whole = islands(self.network, self.network.closed())
        self._seen_open = np.zeros_like(scene.beliefs.open)
        self._islands: list[_Island] = []
        for event in holding:
            inside = np.isin(self.network.buses.number, event.buses)
            self._add(as_finding(event), inside, 0)

    def check(self, tick: Tick) -> Iterator[Finding]:
        scene = self.scene
        self._ticks.append(tick)
        for island in list(self._islands):
            if (end_ns := self._rejoined_ns(island, tick)) is not None:
                self._remove(island, end_ns)
                yield replace(island.finding, end_ns=end_ns)
        if not np.array_equal(scene.beliefs.open, self._seen_open):
            self._seen_open = scene.beliefs.open.copy()
            self._by_breakers(tick)
        if not self._islands and len(self._ticks) >= 5:
            self._by_angles(tick)
        yield from (island.finding for island in self._islands)

    def _by_breakers(self, tick: Tick) -> None:
        part = islands(self.network, self.network.closed(np.flatnonzero(self._seen_open)))
        sizes = np.bincount(part)
        for number in np.unique(part[self.network.branches.ends[self._seen_open]]):
            inside = part == number
            main = max(np.unique(part[self._whole == self._whole[inside][0]]), key=sizes.item)
            if number != main and not any(one.buses[inside].any() for one in self._islands):
                times_ns = [self.scene.switched.get(row) for row in self._cut(inside).tolist()]
                start_ns = max(filter(None, times_ns), default=tick.start_ns)
                step = self.scene.step
                self._found(inside, step.start_ns if step and not any(times_ns) else start_ns)

    def _by_angles(self, tick: Tick) -> None:
        first, voltages = self._ticks[0], self._voltages
        before = first.recent[voltages].conj()
        turned, lately = (np.angle(one[voltages] * before) for one in (tick.phasors, tick.recent))
        if not (np.abs(turned) * (turned * lately > (APART_RAD / 3) ** 2) > APART_RAD / 2).any():
            return
        trusted = self.scene.beliefs.gain[self.fleet.channels.pmu[voltages]] == 1
        moves = self._moves(3)
        known = np.flatnonzero(np.isfinite(moves).all(axis=0) & np.isfinite(turned) & trusted)
        if len(known) < 2:
            return
        order = known[np.argsort(turned[known])]
        split = int(np.diff(turned[order]).argmax()) + 1
        behind, ahead = order[:split], order[split:]
        gap = turned[ahead].min() - turned[behind].max()
        # A clock that jumps parts angles too, but only once.
        slip = np.median(moves[:, ahead], axis=1) - np.median(moves[:, behind], axis=1)
        if gap < APART_RAD or slip.min() < max(0.01, slip.max() / 4):
            return
        inside = self._side(voltages[ahead], voltages[behind], tick)
        if self._is_cut(inside, gap, tick):
            inside = inside if 2 * inside.sum() <= len(inside) else ~inside
            self._found(inside, self._parted_ns(ahead, behind))

    def _moves(self, count: int) -> FloatArray:
        """How far each voltage turned in each of the last ticks."""
        history = np.array([one.phasors[self._voltages] for one in list(self._ticks)[-count - 1 :]])
        return np.angle(history[1:] * history[:-1].conj())

    def _side(self, ahead: IntArray, behind: IntArray, tick: Tick) -> BoolArray:
        """Which buses go with the PMUs ahead. A branch that is seen to carry holds two together."""
        network, bus = self.network, self.fleet.channels.bus
        closed = network.closed(np.flatnonzero(self.scene.beliefs.open))
        carrying, idle = self._measured(tick)
        graph = network.adjacency(closed & ~idle, np.where(carrying, 1e-3, 1.0))
        near, far = (
            dijkstra(graph, directed=False, indices=bus[one], min_only=True)
            for one in (ahead, behind)
        )
        return np.asarray(near < far)

    def _measured(self, tick: Tick) -> tuple[BoolArray, BoolArray]:
        """The branches that read a current, and those that read none and did before."""
        on, size = self.fleet.on_branch, len(self.network.branches)
        branch, noise = self.fleet.channels.branch[on], 4 * declared_noise(self.fleet, tick.phasors)
        now, then = np.abs(tick.phasors), np.abs(self._ticks[0].recent)
        carrying = np.bincount(branch, (now > noise)[on], size) > 0
        return carrying, (np.bincount(branch, ((now <= noise) & (then > noise))[on], size) > 0)

    def _is_cut(self, inside: BoolArray, gap_rad: float, tick: Tick) -> bool:
        cut = self._cut(inside)
        closed = cut[~self.scene.beliefs.open[cut]]
        carrying, _ = self._measured(tick)
        if not len(cut) or carrying[closed].any():
            return False
        before, branches = self._ticks[0].recent, self.network.branches
        now, then = (
            self._seen(one, carrying)[branches.ends[closed]] for one in (tick.phasors, before)
        )
        turned = np.angle(now * then.conj())
        across = np.abs(np.angle(np.exp(1j * (turned[:, 0] - turned[:, 1]))))
        if (across < gap_rad / 2).any():
            return False
        moved = np.abs(np.abs(tick.phasors) - np.abs(before))[~self.fleet.is_voltage]
        would = np.nansum(across * np.abs(branches.series_pu[closed]))
        return bool(not len(closed) or would > _UNSEEN * np.fmax.reduce(moved, initial=0))

    def _seen(self, phasors: ComplexArray, carrying: BoolArray) -> ComplexArray:
        """Each voltage as a PMU reads it, or by Ohm's law from next door. No prior bends it."""
        fleet, bus = self.fleet, self.fleet.channels.bus
        voltage = np.full(len(self.network.buses), MISSING)
        voltage[bus[self._voltages]] = phasors[self._voltages]
        rows = np.flatnonzero(fleet.on_branch)
        rows = rows[carrying[fleet.channels.branch[rows]] & np.isnan(voltage[fleet.far_bus[rows]])]
        near, far = fleet.coefficients[rows].T
        voltage[fleet.far_bus[rows]] = (phasors[rows] - near * voltage[bus[rows]]) / far
        return voltage

    def _parted_ns(self, ahead: IntArray, behind: IntArray) -> int:
        """When a breaker of the cut opened or the grid last jumped, or else the slip began."""
        ticks, scene = self._ticks, self.scene
        jumped_ns = max([scene.disturbed_ns, *scene.switched.values()])
        if jumped_ns >= ticks[0].start_ns:
            return jumped_ns
        moves = np.nan_to_num(self._moves(len(ticks)))
        gap = np.cumsum(moves[:, ahead].mean(axis=1) - moves[:, behind].mean(axis=1))
        return ticks[1 + int(np.argmax(gap > 0.1 * gap[-1]))].start_ns

    def _cut(self, inside: BoolArray) -> IntArray:
        branches = self.network.branches
        leaving = inside[branches.from_bus] != inside[branches.to_bus]
        return np.flatnonzero(leaving & branches.in_service)

    def _found(self, inside: BoolArray, start_ns: int) -> None:
        network, buses = self.network, numbers(self.network, np.flatnonzero(inside))
        cut = first_few([branch_words(network, row) for row in self._cut(inside).tolist()])
        verb = "is" if len(buses) == 1 else "are"
        text = sentence(f"{buses_words(buses)} {verb} cut off from the grid at {cut}")
        finding = Finding("island", text, "alarm", buses[0], buses=buses, start_ns=start_ns)
        self._add(finding, inside, start_ns)

    def _add(self, finding: Finding, inside: BoolArray, start_ns: int) -> None:
        scene, cut = self.scene, self._cut(inside)
        for row in cut[~scene.beliefs.open[cut]].tolist():
            scene.switch(row, start_ns)
            scene.found_open[row] = True
        scene.in_cut[cut] = scene.beliefs.apart[inside] = True
        self._seen_open = scene.beliefs.open.copy()
        self._islands.append(_Island(finding, inside, cut))

    def _remove(self, island: _Island, end_ns: int) -> None:
        """Branches that only the slip proved open have lost that proof."""
        scene = self.scene
        for row in island.cut[scene.found_open[island.cut]].tolist():
            scene.switch(row, end_ns)
            scene.found_open[row] = False
        scene.in_cut[island.cut] = scene.beliefs.apart[island.buses] = False
        self._islands.remove(island)
        self._ticks.clear()
        scene.steps.start_anew()
        scene.disturbed_ns = end_ns

    def _rejoined_ns(self, island: _Island, tick: Tick) -> int | None:
        scene = self.scene
        if len(closed := island.cut[~scene.beliefs.open[island.cut]]):
            return scene.switched.get(int(closed[0]), tick.start_ns)
        ticks = list(self._ticks)[-max(round(IN_STEP_S / scene.tick_s), 4) :]
        young = tick.end_ns - (island.finding.start_ns or 0) < 2e9 * IN_STEP_S
        if young or len(ticks) < 4 or not scene.found_open[island.cut].all():
            return None
        inside = island.buses[self.fleet.channels.bus[self._voltages]]
        turned = (tick.phasors * ticks[0].phasors.conj())[self._voltages]
        sides = [np.nansum(turned[side]) for side in (inside, ~inside)]
        ends = tick.voltage_pu[self.network.branches.ends[island.cut]]
        in_phase = (np.abs(np.angle(ends[:, 0] * ends[:, 1].conj())) < 2 * APART_RAD).all()
        slip_hz = abs(np.angle(sides[0] * np.conj(sides[1]))) / (2 * np.pi * IN_STEP_S)
        return ticks[0].start_ns if all(sides) and in_phase and slip_hz < IN_STEP_HZ else None
