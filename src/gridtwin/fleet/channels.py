"""PMUs and their channels, as rows of arrays. A channel is one phasor."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridtwin.arrays import FloatArray, IntArray

USUAL_NOISE, USUAL_NOISE_FLOOR_PU = 5e-4, 1e-4
"""Of a real PMU, at most: as a share of the reading and in radians, and what never goes away."""


class ChannelKind(IntEnum):
    """A kind that is on no branch has its value in `Channels.branch`, in place of a row."""

    CURRENT = 0
    """From a bus into one branch."""
    VOLTAGE = -1
    INJECTION = -2
    """Into a bus, from all its generators, loads and feeders together."""


@dataclass(frozen=True, eq=False)
class Pmus:
    name: tuple[str, ...]
    bus: IntArray
    stride: IntArray
    """A PMU reports in the slots divisible by this: 2 for one at 25 Hz in a fleet at 50."""

    def __len__(self) -> int:
        return len(self.name)


@dataclass(frozen=True, eq=False)
class Channels:
    pmu: IntArray
    """Never decreasing."""
    bus: IntArray
    branch: IntArray
    """The row of a current's branch; for any other channel, its `ChannelKind`."""
    sigma_magnitude_pu: FloatArray
    sigma_angle_rad: FloatArray
    noise_share: FloatArray | None = None
    """More noise in the magnitude, as a share of the reading."""
    sigma_gain: FloatArray | None = None
    """Shape (channels, 2): the σ of the steady error in each ratio and phase; NaN if not stated."""

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def kind(self) -> IntArray:
        """The `ChannelKind` of each."""
        return np.minimum(self.branch, ChannelKind.CURRENT.value)
