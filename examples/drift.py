"""A measurement fault of your own, used by drift.toml. From this folder:

gridtwin evaluate --scenario drift.toml
"""

import numpy as np

import gridtwin


class Drift(gridtwin.Fault):
    """The PMU at a bus has lost its time signal, and its angles drift away."""

    def __init__(self, fleet: gridtwin.Fleet, rng: np.random.Generator, bus: int, deg_per_s: float):
        super().__init__(fleet, rng)
        self.speed = np.radians(deg_per_s) * (fleet.channels.bus == fleet.network.bus_row(bus))

    def apply(self, time_s: float, phasors: np.ndarray) -> np.ndarray:
        return phasors * np.exp(1j * self.speed * time_s)
