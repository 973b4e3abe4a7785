"""Whether a line that was found open, and that no PMU measures, is closed after all.

Its reclosing is a step, but that is lost if the PMUs around it are silent at the time. So the state
is estimated with the line and without it, for one such line each second.
"""

import math
from functools import cached_property

import numpy as np

from gridtwin.analytics.scene import Scene
from gridtwin.analytics.ticks import Tick
from gridtwin.arrays import IntArray
from gridtwin.model.classical.robust import RobustEstimator, Solved
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.phasors.live_model import LiveModel

EVERY_S = 1.0
CLEAR = 10.0
"""A chi-square that the case's loads, being a little off, do not account for."""
MOST_DROPPED = 0.02
"""Of the factors. With more, the case or the instruments are too wrong to judge a line by."""


class LineTrials:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._due, self._row, self._closed = 0, -1, False
        self._first_costs: dict[int, float] = {}
        """What closing each line added to the misfit at its first trial."""

    def closed(self, rows: list[int], tick: Tick) -> dict[int, bool]:
        """The verdict on the one of these lines whose turn it is. It stands until the next."""
        is_open = self._scene.beliefs.open
        self._first_costs = {row: cost for row, cost in self._first_costs.items() if is_open[row]}
        if rows and tick.index >= self._due:
            self._due = tick.index + math.ceil(EVERY_S / self._scene.tick_s)
            self._row = min(rows, key=lambda row: (row <= self._row, row))
            self._closed = self._fits_closed(self._row, tick)
        return {self._row: self._closed} if self._row in rows else {}

    @cached_property
    def _robust(self) -> RobustEstimator:
        return RobustEstimator(self._scene.fleet)

    def _fits_closed(self, row: int, tick: Tick) -> bool:
        """Better than open, with nothing dropped at its ends, and clearly better than at first."""
        graph, opened = self._robust.graph, np.flatnonzero(self._scene.beliefs.open)
        without, closed = self._solve(tick, opened), self._solve(tick, opened[opened != row])
        if without is None or closed is None:
            return False
        cost = self._misfit(closed, len(opened) - 1) - self._misfit(without, len(opened))
        first = max(self._first_costs.setdefault(row, cost), 0)
        factor, bus = graph.edges.T
        near = factor[np.isin(bus, graph.fleet.network.branches.ends[row])]
        dropped = closed.problem.present & ~closed.believed
        sound = dropped.mean() <= MOST_DROPPED and not dropped[near].any()
        return bool(sound) and cost < min(first - CLEAR, 0)

    def _solve(self, tick: Tick, opened: IntArray) -> Solved | None:
        scene = self._scene
        phasors = tick.phasors / scene.beliefs.gain[scene.fleet.channels.pmu]
        phasors[scene.beliefs.wrong] = MISSING
        model = LiveModel("", 0, scene.calibrated.calibration)
        return self._robust.solve(Snapshot(0, phasors, opened, model=model))

    def _misfit(self, solved: Solved, told_open: int) -> float:
        """A line that the estimator had to open counts as much as a factor that it dropped."""
        most, problem = self._robust.graph.threshold, solved.problem
        chi_square = np.minimum(solved.fit.chi_square[problem.present], most).sum()
        return float(chi_square + most * (len(problem.open_branches) - told_open))
