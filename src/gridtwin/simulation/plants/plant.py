"""The seam between the simulated grid and the instruments that read it."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray, no_rows


@dataclass(frozen=True)
class BusFault:
    bus: int
    impedance_pu: complex


@dataclass(frozen=True)
class LineFault:
    branch: int
    position: float
    """0 at the branch's from end and 1 at its to end."""
    impedance_pu: complex


@dataclass(frozen=True, eq=False)
class Forcing:
    generators: IntArray
    frequency_hz: float
    amplitude: float
    """As a share of each one's rating."""
    since_s: float


@dataclass(frozen=True, eq=False)
class Conditions:
    """All that the events in force do to the grid. Places are rows."""

    load: FloatArray | float = 1.0
    """A factor on each bus's load."""
    open_branches: IntArray = field(default_factory=no_rows)
    stopped_generators: IntArray = field(default_factory=no_rows)
    bus_faults: tuple[BusFault, ...] = ()
    line_faults: tuple[LineFault, ...] = ()
    forcings: tuple[Forcing, ...] = ()


@dataclass(frozen=True, eq=False)
class GridState:
    voltage_pu: ComplexArray
    frequency_hz: FloatArray
    """At each bus."""
    faulted_branches: IntArray = field(default_factory=no_rows)
    fault_currents_pu: ComplexArray = field(default_factory=lambda: np.empty((0, 2), complex))
    """Shape (faulted branches, 2): what flows in at each end, beyond what the voltages explain."""
    faulted_buses: IntArray = field(default_factory=no_rows)
    bus_fault_currents_pu: ComplexArray = field(default_factory=lambda: np.empty(0, complex))
    """What flows to ground at each of those."""
    trouble: str | None = None
    """Why the plant could not go on from the state before, if it could not."""
    frozen: bool = False
    """No state solves the present conditions, so the last one that did stands in."""


class Plant(Protocol):
    """Time only moves forward."""

    def advance(self, time_s: float) -> GridState: ...

    def apply(self, time_s: float, conditions: Conditions) -> None:
        """Be under these conditions from now on, or raise UnsolvableError and stay as before."""
