"""Branches that carry more than their rating, by more than the estimate's own error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.lasting import Lasting
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import amount, branch_place, branch_words, sentence
from gridtwin.phasors.events import GridEvent

HYSTERESIS = 0.03
ALARM = 1.2
"""Both as shares of what is allowed."""
_MEASURED_ERROR = 0.01


class Overloads(SceneDetector):
    kinds = ("overload",)

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        branches, limits = self.network.branches, scene.limits
        self._rows = rows = np.flatnonzero(np.isfinite(limits.rating_mva) & branches.in_service)
        self._from, self._to = branches.from_bus[rows], branches.to_bus[rows]
        self._case, self._port = self.network, branches.two_port[rows].reshape(-1, 4).T.copy()
        self._allowed_pu = limits.max_loading * limits.rating_mva[rows] / self.network.base_mva
        measured = np.isin(rows, self.fleet.channels.branch)
        self._lever = np.abs(branches.series_pu[rows]) * ~measured / self._allowed_pu
        self._over = Lasting(len(rows), scene.steps.after_ticks)
        self._findings: dict[int, Finding] = {}
        for event in holding:
            row = self.network.branch_row(event.bus or 0, event.to_bus or 0, event.circuit or 1)
            for index in np.flatnonzero(rows == row).tolist():
                self._findings[index], self._over.active[index] = as_finding(event), True

    def check(self, tick: Tick) -> Iterator[Finding]:
        if not len(self._rows):
            return
        if (case := self.scene.calibrated.best_network) is not self._case:
            self._case, self._port = (
                case,
                case.branches.two_port[self._rows].reshape(-1, 4).T.copy(),
            )
        scene, port = self.scene, self._port
        near, far = tick.voltage_pu[self._from], tick.voltage_pu[self._to]
        powers = near * (port[0] * near + port[1] * far), far * (port[2] * near + port[3] * far)
        share = np.maximum(np.abs(powers[0]), np.abs(powers[1])) / self._allowed_pu
        share[scene.beliefs.open[self._rows]] = 0
        if not (self._findings or self._over.pending or (share > 1).any()):
            return
        # The flow of a branch that nothing measures is a small difference of two voltages.
        sigma = scene.sigma_pu(tick)
        error = _MEASURED_ERROR + self._lever * np.hypot(sigma[self._from], sigma[self._to])
        entering = (share > 1 + error) & ~scene.misled[self._from] & ~scene.misled[self._to]
        if scene.caused(Kind.BRANCH):
            # Until now the estimator has had that branch wrong, and with it the flows around it.
            entering &= self._lever == 0
        self._over.update(entering, share < 1 - HYSTERESIS, tick.start_ns)
        for index in np.flatnonzero(self._over.active & entering).tolist():
            before, loading = self._findings.get(index), share[index] * scene.limits.max_loading
            if before is None or loading > before.values.get("loading", 0) + 0.02:
                self._findings[index] = self._worded(index, float(loading))
        for index, finding in list(self._findings.items()):
            if not self._over.active[index]:
                finding = replace(self._findings.pop(index), end_ns=int(self._over.since_ns[index]))
            yield finding

    def _worded(self, index: int, loading: float) -> Finding:
        network, limits, row = self.network, self.scene.limits, int(self._rows[index])
        rating = limits.rating_mva[row]
        words = (
            f"{branch_words(network, row)} carries up to {loading:.0%} of its {amount(rating)} MVA"
        )
        return Finding(
            "overload",
            sentence(words),
            "alarm" if loading > ALARM * limits.max_loading else "warning",
            **branch_place(network, row),
            values={"loading": loading, "rating_mva": rating},
            start_ns=int(self._over.since_ns[index]),
        )
