"""What a recording has shown about a grid and its instruments."""

from dataclasses import dataclass, fields, replace

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.grid.network import Network

BRANCH_PARAMETERS = ("r", "x", "b", "tap")
CHANNEL_PARAMETERS = ("ratio", "phase")


@dataclass(frozen=True, eq=False)
class Calibration:
    """Pairs of columns are along a phasor and across it."""

    branch: FloatArray
    """Shape (branches, 4): the share by which r, x, b and the tap exceed the case's."""
    branch_sigma: FloatArray
    channel: FloatArray
    """Shape (channels, 2): the share by which each reads high, and the angle by which it leads."""
    channel_sigma: FloatArray
    typical_pu: FloatArray
    """Each channel's usual magnitude, at which the next two hold."""
    noise_pu: FloatArray
    """Shape (channels, 2): the σ of a single phasor. NaN for a channel that gave no data."""
    leeway_pu: FloatArray
    """Shape (channels, 2): by how much it may still disagree, steadily, with the others."""
    bus_sigma_pu: FloatArray
    """The steady error that is left in each bus's voltage. No residual shows it."""
    injection_sigma_pu: FloatArray
    """The same for the current that the corrected case has each bus inject."""

    @property
    def gain(self) -> ComplexArray:
        return gain_of(self.channel)

    def noise_alone(self) -> "Calibration":
        """It leaves the case and the instruments as they are declared, and holds them exact."""
        names = ("branch", "channel", "leeway_pu", "bus_sigma_pu", "injection_sigma_pu")
        return replace(self, **{name: np.zeros_like(getattr(self, name)) for name in names})

    def fits(self, network: Network, channels: int) -> bool:
        branches, buses, pairs = (len(network.branches), 4), (len(network.buses),), (channels, 2)
        shapes = (branches, branches, pairs, pairs, (channels,), pairs, pairs, buses, buses)
        return tuple(np.shape(getattr(self, field.name)) for field in fields(self)) == shapes


def gain_of(channel: FloatArray) -> ComplexArray:
    """What each channel reads, over what it should."""
    gain: ComplexArray = np.exp(1j * channel[:, 1]) * (1 + channel[:, 0])
    return gain


def declared_parameters(network: Network) -> FloatArray:
    """Shape (branches, 4): r, x and b in per unit, and the tap's ratio."""
    branches = network.branches
    impedance, shunt = 1 / branches.series_pu, branches.shunt_from_pu + branches.shunt_to_pu
    return np.stack([impedance.real, impedance.imag, shunt.imag, np.abs(branches.ratio)], axis=1)


def corrected(network: Network, shares: FloatArray) -> Network:
    """The grid whose r, x, b and taps exceed the case's by these shares."""
    branches, (r, x, b, tap) = network.branches, 1 + shares.T
    impedance = 1 / branches.series_pu
    changed = replace(
        branches,
        series_pu=1 / (r * impedance.real + 1j * x * impedance.imag),
        shunt_from_pu=b * branches.shunt_from_pu,
        shunt_to_pu=b * branches.shunt_to_pu,
        ratio=tap * branches.ratio,
    )
    return replace(network, branches=changed)
