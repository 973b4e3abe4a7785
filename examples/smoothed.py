"""An estimator of your own. From this folder:

gridtwin evaluate --estimator smoothed:Smoothed --estimator guided
"""

from dataclasses import replace

import numpy as np

import gridtwin


class Smoothed(gridtwin.Estimator):
    """`guided`, averaged over time. It follows slow changes and is late for sudden ones."""

    stateful = True
    memory = 0.8

    def __init__(self, fleet: gridtwin.Fleet, options: gridtwin.EstimatorOptions | None = None):
        super().__init__(fleet, options)
        self.guided = gridtwin.load_estimator("guided", fleet)
        self.last = np.full(len(fleet.network.buses), np.nan + 0j)

    def estimate(self, snapshot: gridtwin.Snapshot) -> gridtwin.State:
        state = self.guided.estimate(snapshot)
        now = state.voltage_pu
        # All angles turn together off nominal frequency, so the past is turned along first.
        turn = np.exp(1j * np.angle(np.nansum(now * self.last.conj())))
        blended = self.memory * self.last * turn + (1 - self.memory) * now
        self.last = np.where(np.isnan(self.last), now, blended)
        return replace(state, voltage_pu=self.last, sigma_pu=None)
