"""The angle by which a whole snapshot is turned."""

import numpy as np

from gridtwin.arrays import ComplexArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Snapshot

ANGLE_SPREAD_RAD = 0.15
"""How far loading moves one bus's angle against the others, before it counts as an outlier."""


class CommonAngle:
    """Estimates how far the measured voltages are turned against a reference state.

    Turning every phasor by some angle turns the estimate by exactly that angle.
    """

    def __init__(self, fleet: Fleet, reference_voltage_pu: ComplexArray) -> None:
        self._channels = np.flatnonzero(fleet.is_voltage)
        self._turn_back = reference_voltage_pu[fleet.channels.bus[self._channels]].conj()
        self._limit_rad = ANGLE_SPREAD_RAD + 4 * fleet.channels.sigma_angle_rad[self._channels]

    def estimate(self, snapshot: Snapshot) -> float:
        """In radians: the mean of the angles near their median. NaN if no voltage is measured."""
        turned = snapshot.phasors[self._channels]
        present = np.isfinite(turned) & (turned != 0)
        if not present.any():
            return np.nan
        angles = np.angle(turned[present]) + np.angle(self._turn_back[present])
        centre = np.angle(np.exp(1j * angles).sum())
        offsets = (angles - centre + np.pi) % (2 * np.pi) - np.pi
        median = np.sort(offsets)[len(offsets) // 2]
        return float(centre + offsets[np.abs(offsets - median) <= self._limit_rad[present]].mean())
