"""The slow, planned movement of a grid: its loads, its dispatch and its frequency's wander."""

import math

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.load_profile import read_load_profile
from gridtwin.simulation.power_flow import Loading
from gridtwin.simulation.scenario import Scenario

WANDER_PERIODS_S = (11.0, 37.0, 97.0)
WAVE_PERIODS = (0.3, 1.5)
"""Of single loads and generators, as multiples of the scenario's period."""
SAMPLES_A_PERIOD = 5


class _Waves:
    """Smooth, independent signals within ±1."""

    def __init__(self, rng: np.random.Generator, count: int, period_s: float) -> None:
        self._speed = 2 * np.pi / (period_s * rng.uniform(*WAVE_PERIODS, (2, count)))
        self._phase = rng.uniform(0, 2 * np.pi, (2, count))

    def at(self, time_s: float) -> FloatArray:
        mean: FloatArray = np.sin(self._speed * time_s + self._phase).mean(axis=0)
        return mean


class Schedule:
    def __init__(self, network: Network, scenario: Scenario, rng: np.random.Generator) -> None:
        self._load, self._frequency = scenario.load, scenario.frequency
        self._loads = _Waves(rng, len(network.buses), self._load.period_s)
        self._shares = _Waves(rng, len(network.generators), self._load.period_s)
        self._level_phase, self._first_angle = rng.uniform(0, 2 * np.pi, 2)
        self._wander_phase = rng.uniform(0, 2 * np.pi, len(WANDER_PERIODS_S)).tolist()
        profile = self._load.profile
        self._profile = None if profile is None else read_load_profile(profile, network)

    def loading(self, time_s: float, steps: FloatArray | float = 1.0) -> Loading:
        """`steps` is a further factor on each bus's load."""
        load = self._load
        level: FloatArray | float
        if self._profile is None:
            phase = 2 * np.pi * time_s / load.period_s + self._level_phase
            level = max(load.level + load.swing * math.sin(phase), 0.0)
        else:
            level = self._profile.at(time_s)
        return Loading(
            load=level * steps * (1 + load.spread * self._loads.at(time_s)),
            dispatch=1 + load.redispatch * self._shares.at(time_s),
        )

    def too_fast_for(self, interval_s: float) -> str | None:
        """What samples this far apart would misrepresent, if anything."""
        load = self._load
        if self._profile is not None and not self._profile.is_followed(interval_s):
            return f"The load profile {load.profile}"
        waves = bool(load.spread or load.redispatch)
        shortest_s = load.period_s * (WAVE_PERIODS[0] if waves else 1)
        moving = waves or (load.swing and self._profile is None)
        if moving and shortest_s < SAMPLES_A_PERIOD * interval_s:
            return f"A load with period_s = {load.period_s:g}"
        return None

    def wander(self, time_s: float) -> tuple[float, float]:
        """The frequency, and the angle by which it has turned every voltage."""
        amplitude_hz = self._frequency.wander_hz / len(WANDER_PERIODS_S)
        frequency_hz, angle_rad = self._frequency.nominal_hz, float(self._first_angle)
        for period_s, first_phase in zip(WANDER_PERIODS_S, self._wander_phase, strict=True):
            phase = math.tau * time_s / period_s + first_phase
            frequency_hz += amplitude_hz * math.cos(phase)
            angle_rad += amplitude_hz * period_s * math.sin(phase)
        return frequency_hz, angle_rad
