"""The steady plant: power flows at key frames, and straight lines between them.

Interpolating in rectangular form keeps every linear law exact: in each frame the currents are the
admittances times the voltages, and a bus with nothing connected injects nothing.
"""

import cmath
import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import ComplexArray
from gridtwin.simulation.plants.plant import Conditions, GridState
from gridtwin.simulation.plants.schedule import Schedule
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _KeyFrame:
    time_s: float
    voltage_pu: ComplexArray


class SteadyPlant:
    def __init__(self, flow: PowerFlow, schedule: Schedule, key_frame_s: float) -> None:
        self._flow, self._schedule, self._key_frame_s = flow, schedule, key_frame_s
        self._conditions = Conditions()
        self._holding = False
        self._before = self._after = self._solve(0.0, self._conditions, None)

    def apply(self, time_s: float, conditions: Conditions) -> None:
        self._before = self._after = self._solve(time_s, conditions, self._after.voltage_pu)
        self._conditions = conditions

    def advance(self, time_s: float) -> GridState:
        while time_s >= self._after.time_s:
            self._before, self._after = self._after, self._next_key_frame()
        before, after = self._before, self._after
        share = (time_s - before.time_s) / (after.time_s - before.time_s)
        frequency_hz, angle_rad = self._schedule.wander(time_s)
        turn = cmath.rect(1, angle_rad)
        voltage = (1 - share) * turn * before.voltage_pu + share * turn * after.voltage_pu
        return GridState(voltage, np.full(len(voltage), frequency_hz), frozen=self._holding)

    def _next_key_frame(self) -> _KeyFrame:
        # The margin keeps a key frame's own time from rounding down to the one before.
        passed = math.floor(self._after.time_s / self._key_frame_s + 1e-6)
        time_s = (passed + 1) * self._key_frame_s
        try:
            key_frame = self._solve(time_s, self._conditions, self._after.voltage_pu)
        except UnsolvableError as error:
            if not self._holding:
                log.warning("%s The grid holds its last state until there is one.", error)
            self._holding = True
            return replace(self._after, time_s=time_s)
        self._holding = False
        return key_frame

    def _solve(
        self, time_s: float, conditions: Conditions, start_pu: ComplexArray | None
    ) -> _KeyFrame:
        loading = replace(
            self._schedule.loading(time_s, conditions.load),
            open_branches=conditions.open_branches,
            stopped_generators=conditions.stopped_generators,
        )
        return _KeyFrame(time_s, self._flow.solve(loading, start_pu))
