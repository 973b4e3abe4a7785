"""The angle by which a whole snapshot is turned."""

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Snapshot

ANGLE_SPREAD_RAD = 0.15
"""How far loading moves one bus's angle against the others, before it counts as an outlier."""


def common_angle(measured: ComplexArray, reference: ComplexArray, sigma_rad: FloatArray) -> float:
    """How far voltages are turned against a reference: the mean of the angles near their median.

    Turning them all by some angle turns the result by exactly that. NaN if none is measured.
    """
    present = np.isfinite(measured) & (measured != 0)
    if not present.any():
        return np.nan
    angles = np.angle(measured[present]) - np.angle(reference[present])
    centre = np.angle(np.exp(1j * angles).sum())
    offsets = (angles - centre + np.pi) % (2 * np.pi) - np.pi
    median = np.sort(offsets)[len(offsets) // 2]
    near = np.abs(offsets - median) <= ANGLE_SPREAD_RAD + 4 * sigma_rad[present]
    return float(centre + offsets[near].mean())


class CommonAngle:
    """That of a fleet's snapshots."""

    def __init__(self, fleet: Fleet, reference_voltage_pu: ComplexArray) -> None:
        self._channels = np.flatnonzero(fleet.is_voltage)
        self._reference = reference_voltage_pu[fleet.channels.bus[self._channels]]
        self._sigma_rad = fleet.channels.sigma_angle_rad[self._channels]

    def estimate(self, snapshot: Snapshot) -> float:
        return common_angle(snapshot.phasors[self._channels], self._reference, self._sigma_rad)
