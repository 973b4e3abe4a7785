"""The true state over time: power flows at key frames, and straight lines between them.

Interpolating in rectangular form keeps every linear law exact: in each frame the currents are the
admittances times the voltages, and a bus with nothing connected injects nothing.
"""

import cmath
import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.simulation.load_profile import read_load_profile
from gridtwin.simulation.power_flow import Loading, PowerFlow, UnsolvableError
from gridtwin.simulation.scenario import Scenario

KEY_FRAME_S = 2.0
WANDER_PERIODS_S = (11.0, 37.0, 97.0)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _KeyFrame:
    time_s: float
    voltage_pu: ComplexArray


class _Waves:
    """Smooth, independent signals within ±1."""

    def __init__(self, rng: np.random.Generator, count: int, period_s: float) -> None:
        self._speed = 2 * np.pi / (period_s * rng.uniform(0.3, 1.5, (2, count)))
        self._phase = rng.uniform(0, 2 * np.pi, (2, count))

    def at(self, time_s: float) -> FloatArray:
        mean: FloatArray = np.sin(self._speed * time_s + self._phase).mean(axis=0)
        return mean


class Trajectory:
    """Time only moves forward."""

    def __init__(self, flow: PowerFlow, scenario: Scenario, rng: np.random.Generator) -> None:
        self._flow, self._load, self._frequency = flow, scenario.load, scenario.frequency
        network = flow.network
        self._loads = _Waves(rng, len(network.buses), self._load.period_s)
        self._shares = _Waves(rng, len(network.generators), self._load.period_s)
        self._level_phase, self._first_angle = rng.uniform(0, 2 * np.pi, 2)
        self._wander_phase = rng.uniform(0, 2 * np.pi, len(WANDER_PERIODS_S)).tolist()
        profile = self._load.profile
        self._profile = None if profile is None else read_load_profile(profile, network)
        self._change = Loading()
        self._holding = False
        try:
            self._before = self._after = self._solve(0.0, self._change, None)
        except UnsolvableError as error:
            raise UnsolvableError(f"{error} Try another load.level in the scenario.") from error

    def change(self, time_s: float, change: Loading) -> None:
        """From now on apply `change` too. Raises UnsolvableError and alters nothing if it can't."""
        self._before = self._after = self._solve(time_s, change, self._after.voltage_pu)
        self._change = change

    def at(self, time_s: float) -> tuple[ComplexArray, float]:
        """The voltages, turned as the frequency has turned them, and that frequency."""
        while time_s >= self._after.time_s:
            self._before, self._after = self._after, self._next_key_frame()
        before, after = self._before, self._after
        share = (time_s - before.time_s) / (after.time_s - before.time_s)
        amplitude_hz = self._frequency.wander_hz / len(WANDER_PERIODS_S)
        frequency_hz, angle_rad = self._frequency.nominal_hz, float(self._first_angle)
        for period_s, first_phase in zip(WANDER_PERIODS_S, self._wander_phase, strict=True):
            phase = math.tau * time_s / period_s + first_phase
            frequency_hz += amplitude_hz * math.cos(phase)
            angle_rad += amplitude_hz * period_s * math.sin(phase)
        turn = cmath.rect(1, angle_rad)
        voltage = (1 - share) * turn * before.voltage_pu + share * turn * after.voltage_pu
        return voltage, frequency_hz

    def _next_key_frame(self) -> _KeyFrame:
        time_s = (math.floor(self._after.time_s / KEY_FRAME_S) + 1) * KEY_FRAME_S
        try:
            key_frame = self._solve(time_s, self._change, self._after.voltage_pu)
        except UnsolvableError as error:
            if not self._holding:
                log.warning("%s The grid holds its last state until there is one.", error)
            self._holding = True
            return replace(self._after, time_s=time_s)
        self._holding = False
        return key_frame

    def _solve(self, time_s: float, change: Loading, start_pu: ComplexArray | None) -> _KeyFrame:
        load = self._load
        level: FloatArray | float
        if self._profile is None:
            phase = 2 * np.pi * time_s / load.period_s + self._level_phase
            level = max(load.level + load.swing * math.sin(phase), 0.0)
        else:
            level = self._profile.at(time_s)
        loading = replace(
            change,
            load=level * change.load * (1 + load.spread * self._loads.at(time_s)),
            dispatch=1 + load.redispatch * self._shares.at(time_s),
        )
        return _KeyFrame(time_s, self._flow.solve(loading, start_pu))
