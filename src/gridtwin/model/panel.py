"""The chosen estimators side by side, with the WLS check on every snapshot."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridtwin.arrays import no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.guided.estimator import GuidedEstimator
from gridtwin.model.registry import default_estimators, load_estimators
from gridtwin.phasors.estimates import Check, Estimate, State, mean_squared_error
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.phasors.live_model import LiveModel, Recent


class Panel:
    """The first estimator named is the main one. With no names, the defaults run."""

    def __init__(
        self, fleet: Fleet, names: Sequence[str] = (), options: EstimatorOptions | None = None
    ) -> None:
        self.fleet = fleet
        self.names = list(dict.fromkeys([*(names or default_estimators(fleet, options)), "wls"]))
        self._wls, self._calibrated = WlsEstimator(fleet), WlsEstimator(fleet)
        self._others = load_estimators([n for n in self.names if n != "wls"], fleet, options)
        self.stateful = any(estimator.stateful for estimator in self._others.values())
        self._compile()

    def estimate(self, snapshots: Sequence[Snapshot]) -> list[Estimate]:
        """One estimate for each snapshot. A batch's time is shared evenly among them."""
        if not snapshots:
            return []
        started = time.perf_counter()
        solved = [self._solve(snapshot) for snapshot in snapshots]
        states = {"wls": [state for state, _ in solved]}
        stage_ms = {"wls": 1e3 * (time.perf_counter() - started) / len(snapshots)}
        for name, estimator in self._others.items():
            started = time.perf_counter()
            states[name] = estimator.estimate_batch(snapshots)
            stage_ms[name] = 1e3 * (time.perf_counter() - started) / len(snapshots)
        estimates = []
        for index, (snapshot, (wls, check)) in enumerate(zip(snapshots, solved, strict=True)):
            answers = {name: states[name][index] for name in self.names}
            error = mean_squared_error(answers[self.names[0]].voltage_pu, wls.voltage_pu)
            check = replace(check, distance_pu=math.sqrt(2 * error))
            estimates.append(Estimate(snapshot, answers, check, dict(stage_ms)))
        return estimates

    def _solve(self, snapshot: Snapshot) -> tuple[State, Check]:
        """`wls` keeps to the case as given, and the check is of the model that the others use."""
        state, check = self._wls.solve(snapshot)
        if snapshot.model and snapshot.model.calibration:
            self._calibrated.calibrate(snapshot.model.calibration)
            check = self._calibrated.solve(snapshot)[1]
        return state, check

    def _compile(self) -> None:
        """Take the built-in estimators through bad snapshots, so that no live one waits."""
        fleet, voltage_pu = self.fleet, self.fleet.network.buses.voltage_pu
        phasors, bus = fleet.measure(voltage_pu), fleet.channels.bus
        phasors[-1] += 10
        lacking = np.where((bus == bus[-1]) | (fleet.far_bus == bus[-1]), MISSING, phasors)
        injection_pu = fleet.network.injections(voltage_pu)
        recent = Recent(0, voltage_pu, np.zeros(len(voltage_pu)), injection_pu, no_rows())
        for snapshot in (
            Snapshot(0, phasors),
            Snapshot(0, lacking, model=LiveModel("", 0, None, recent)),
        ):
            self._wls.solve(snapshot)
            for name, estimator in self._others.items():
                if ":" not in name and not estimator.stateful:
                    estimator.estimate(snapshot)
                if isinstance(estimator, GuidedEstimator):
                    estimator.step_by_step([snapshot])
