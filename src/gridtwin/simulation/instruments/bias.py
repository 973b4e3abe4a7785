"""Errors that do not average out: a true grid that differs from its case, and instrument gains."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gridtwin.arrays import ComplexArray
from gridtwin.fleet.calibration import BRANCH_PARAMETERS, corrected, gain_of
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.places import Place
from gridtwin.textio.documents import Positive, Section

_MOST_SIGMAS = 4.5
"""A draw is cut off there, so that no impedance changes its sign."""
_Percent = Annotated[float, Field(ge=0, le=20)]


class WrongBranch(Section):
    """Each is the true value over the case's, in place of a drawn one."""

    bus: int
    to_bus: int
    circuit: int = 1
    r: Positive | None = None
    x: Positive | None = None
    b: Positive | None = None
    tap: Positive | None = None


class WrongChannel(Section):
    """The phasor that a fleet file would name so."""

    bus: int
    to_bus: int | str = ""
    circuit: int = 1
    ratio: Positive | None = None
    phase_deg: float | None = None
    ratio_per_hour: float = 0.0
    phase_deg_per_hour: float = 0.0


class Errors(Section):
    """Standard deviations of errors that the seed draws once, and errors at named places."""

    impedance_percent: _Percent = 0.0
    """Of each branch's r, x and b."""
    ratio_percent: _Percent = 0.0
    phase_deg: _Percent = 0.0
    drift_percent_per_hour: _Percent = 0.0
    """Of each channel's ratio, and of its phase in centiradians."""
    branch: tuple[WrongBranch, ...] = ()
    channel: tuple[WrongChannel, ...] = ()


class Bias:
    """One draw of the errors. `branch` and `channel` are as in a `Calibration`."""

    def __init__(self, fleet: Fleet, errors: Errors, rng: np.random.Generator) -> None:
        def draw(rows: int, *sigmas: float) -> np.typing.NDArray[np.float64]:
            normal = rng.standard_normal((rows, len(sigmas)))
            return np.clip(normal, -_MOST_SIGMAS, _MOST_SIGMAS) * sigmas

        network, count = fleet.network, len(fleet.channels)
        self.branch = draw(len(network.branches), *[errors.impedance_percent / 100] * 3, 0)
        self.channel = draw(count, errors.ratio_percent / 100, math.radians(errors.phase_deg))
        self._per_hour = draw(count, *[errors.drift_percent_per_hour / 100] * 2)
        for line in errors.branch:
            row = network.branch_row(line.bus, line.to_bus, line.circuit)
            for column, name in enumerate(BRANCH_PARAMETERS):
                if factor := getattr(line, name):
                    self.branch[row, column] = factor - 1
        for one in errors.channel:
            rows = fleet.channels_at(Place(str(one.bus), str(one.to_bus), one.circuit))
            if one.ratio is not None:
                self.channel[rows, 0] = one.ratio - 1
            if one.phase_deg is not None:
                self.channel[rows, 1] = math.radians(one.phase_deg)
            self._per_hour[rows] += one.ratio_per_hour, math.radians(one.phase_deg_per_hour)
        self.network = corrected(network, self.branch) if self.branch.any() else network
        """The grid as it really is."""
        self._steady = None if self._per_hour.any() else gain_of(self.channel)

    def gain(self, time_s: float) -> ComplexArray:
        if self._steady is not None:
            return self._steady
        return gain_of(self.channel + self._per_hour * (time_s / 3600))
