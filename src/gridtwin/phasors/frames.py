"""What PMUs send, and the snapshots made of it.

An instant is an integer *slot*: Unix seconds × rate + round(fraction × rate).
A phasor is a complex number in per unit, and NaN where it is missing.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.phasors.live_model import LiveModel

MISSING = complex(np.nan, np.nan)
NANOSECONDS = 1_000_000_000


def slot_at(time_ns: int, rate_hz: int) -> int:
    """The slot nearest to a Unix time."""
    return (time_ns * rate_hz + NANOSECONDS // 2) // NANOSECONDS


def slot_time_ns(slot: int, rate_hz: int) -> int:
    """The Unix time of a slot, to the nearest nanosecond."""
    return (slot * NANOSECONDS + rate_hz // 2) // rate_hz


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of one slot, from one PMU or from many."""

    slot: int
    pmus: IntArray
    """Rows in the fleet, one for each frame."""
    phasors: ComplexArray
    """In the order of `fleet.channels_of(pmus)`."""
    frequency_hz: FloatArray
    """One for each frame; NaN where a PMU gives none."""
    breaker_open: BoolArray
    """One for each phasor: the breaker at that end of its branch is reported open."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Everything measured at one instant: an estimator's whole input."""

    slot: int
    phasors: ComplexArray
    """One for each channel of the fleet."""
    open_branches: IntArray = field(default_factory=no_rows)
    """Rows of the branches whose breakers were last reported open."""
    missing_pmus: IntArray = field(default_factory=no_rows)
    """Rows of the PMUs that were due in this slot and gave no frame."""
    frequency_hz: float = np.nan
    """The median over the PMUs that gave one."""
    sigma_magnitude_pu: FloatArray | None = None
    """Overrides the fleet's accuracy for this instant, as does `sigma_angle_rad`."""
    sigma_angle_rad: FloatArray | None = None
    model: LiveModel | None = None
    """What had been learnt by then. It is not part of any record."""

    def under(self, model: LiveModel | None) -> "Snapshot":
        """With this model, and with the branches open that it knows to be."""
        if model is None:
            return self
        opened = self.open_branches
        if len(model.open_branches):
            opened = np.union1d(opened, model.open_branches)
        return replace(self, model=model, open_branches=opened)
