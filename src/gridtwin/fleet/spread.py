"""How far each phasor may lie from what the measurement model has it read.

*Noise* is drawn anew for each frame. *Steady* errors, of an instrument transformer or of the case,
are not, but within one snapshot they count as more variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.channels import ChannelKind, Channels
from gridtwin.grid.dc_flow import dc_flow
from gridtwin.grid.network import Network

_REACTIVE_SHARE, _REACTIVE_PU = 0.3, 0.05
"""What a branch carries beside the active power of the DC flow."""


@dataclass(frozen=True, eq=False)
class Variance:
    """fixed + relative × magnitude², in rows along the phasor and across it."""

    fixed: FloatArray
    relative: FloatArray

    def at(self, magnitude_pu: FloatArray) -> FloatArray:
        return self.fixed + self.relative * magnitude_pu**2


@dataclass(frozen=True, eq=False)
class Spread:
    steady: Variance
    bus_pu2: FloatArray
    """The variance of a steady error in each bus's voltage that no weight accounts for."""
    injection_pu2: FloatArray
    """The same for the current into each bus, in each of its two parts."""


def noise_of(channels: Channels, calibration: Calibration | None) -> Variance:
    nothing = np.zeros(len(channels))
    fixed = np.stack([channels.sigma_magnitude_pu, nothing])
    share = nothing if channels.noise_share is None else channels.noise_share
    noise = Variance(fixed**2, np.stack([share, channels.sigma_angle_rad]) ** 2)
    if calibration is None:
        return noise
    learnt = _around(calibration.noise_pu.T, calibration.typical_pu)
    known = np.isfinite(learnt.fixed)
    return Variance(
        np.where(known, learnt.fixed, noise.fixed), np.where(known, learnt.relative, noise.relative)
    )


def spread_of(
    network: Network, channels: Channels, case_sigma: float, calibration: Calibration | None
) -> Spread:
    if calibration is None:
        return _declared(network, channels, case_sigma)
    return Spread(
        _around(calibration.leeway_pu.T, calibration.typical_pu),
        calibration.bus_sigma_pu**2,
        calibration.injection_sigma_pu**2 / 2,
    )


def _around(sigma_pu: FloatArray, typical_pu: FloatArray) -> Variance:
    """One magnitude cannot show whether an error grows with the reading, so half of it does."""
    half = sigma_pu**2 / 2
    return Variance(half, half / np.maximum(typical_pu**2, 100 * half + 1e-12))


def _declared(network: Network, channels: Channels, case_sigma: float) -> Spread:
    branches, size = network.branches, len(network.buses)
    fixed, relative = np.zeros((2, 2, len(channels)))
    if channels.sigma_gain is not None:
        relative += np.nan_to_num(channels.sigma_gain.T) ** 2
    injection = np.zeros(size)
    if case_sigma:
        currents = np.flatnonzero(channels.branch >= 0)
        branch = channels.branch[currents]
        # A branch's currents share its error, which must not seem to average out among them.
        variance = case_sigma**2 * np.bincount(branch)[branch]
        turn = np.angle(branches.series_pu[branch])
        across = np.sin(2 * turn) ** 2 / 2
        relative[:, currents] += variance * np.stack([1 - across, across])
        charging = np.abs(branches.shunt_from_pu + branches.shunt_to_pu) / 2
        fixed[:, currents] += variance * charging[branch] ** 2
        active = dc_flow(network).flow_pu
        carried = (1 + _REACTIVE_SHARE**2) * active**2 + _REACTIVE_PU**2 + charging**2
        carried = (carried * branches.in_service).repeat(2)
        injection += case_sigma**2 * np.bincount(branches.ends.ravel(), carried, size)
        injected = channels.kind == ChannelKind.INJECTION
        fixed[:, injected] += injection[channels.bus[injected]]
    return Spread(Variance(fixed, relative), np.zeros(size), injection)


def class_sigmas(accuracy_class: float) -> tuple[float, float]:
    """Of the ratio and of the phase in radians, for a class of IEC 61869 or IEEE C57.13.

    Class 0.2 allows 0.2% and 10 minutes of arc, and the other classes in proportion.
    """
    return sigma_of(accuracy_class), math.radians(accuracy_class * 50 / 60) / 2


def sigma_of(tolerance_percent: float) -> float:
    """A tolerance is two standard deviations."""
    return tolerance_percent / 200
