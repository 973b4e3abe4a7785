"""The interface for a user's own measurement fault."""

from abc import ABC, abstractmethod

import numpy as np

from gridtwin.arrays import ComplexArray
from gridtwin.fleet.fleet import Fleet


class Fault(ABC):
    """A scenario's `[[custom]]` table names a subclass; its options become keyword arguments."""

    def __init__(self, fleet: Fleet, rng: np.random.Generator) -> None:
        self.fleet = fleet
        self.rng = rng

    @abstractmethod
    def apply(self, time_s: float, phasors: ComplexArray) -> ComplexArray:
        """What the fleet reports in place of these phasors, one a channel. NaN withholds one."""
