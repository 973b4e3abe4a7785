"""What estimators answer, and what the twin publishes for each snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from gridtwin.arrays import ByteArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.phasors.frames import Snapshot

DISPUTED_PU = 0.05


class Status(IntEnum):
    """Where a bus's value comes from. Files and stores hold the names in lower case."""

    OBSERVED = 0
    INFERRED = 1
    """No trusted measurement determines it: the value rests on the case or on training."""
    UNOBSERVABLE = 2
    """There is no value."""


class Verdict(IntEnum):
    """The outcome of the chi-square test. Files and stores hold the names in lower case."""

    PASSED = 0
    FAILED = 1
    UNCHECKED = 2
    """The snapshot has no redundancy to test."""


@dataclass(frozen=True, eq=False)
class State:
    """One estimator's answer to one snapshot."""

    voltage_pu: ComplexArray
    """One for each bus; NaN where the status is unobservable."""
    status: ByteArray
    sigma_pu: FloatArray | None = None
    """The root of the expected |estimate − truth|² at each bus, where the estimator knows it."""
    distrusted: IntArray = field(default_factory=no_rows)
    """Rows of the channels that the estimator did not believe."""
    critical: IntArray = field(default_factory=no_rows)
    """Rows of the channels that no other measurement can check."""
    suspect_branches: IntArray = field(default_factory=no_rows)
    """Rows of the branches that measure as open although no breaker says so."""


@dataclass(frozen=True)
class Check:
    """How well a snapshot's measurements fit the weighted least-squares state."""

    chi_square: float
    degrees_of_freedom: int
    threshold: float
    verdict: Verdict
    distance_pu: float = np.nan
    """RMS of |main estimate − WLS| over the buses where both have a value."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The twin's whole result for one snapshot."""

    snapshot: Snapshot
    states: Mapping[str, State]
    """By estimator. The first is the main one, and 'wls' is always among them."""
    check: Check
    stage_ms: Mapping[str, float]
    """Time spent on this snapshot, by stage or estimator."""

    @property
    def main(self) -> State:
        return next(iter(self.states.values()))

    @property
    def disputed(self) -> IntArray:
        """Rows of the buses where the main estimate is far from `wls`, or blank where that is not,
        although the phasors do not fail their own test. Only its assumptions speak for it there."""
        if self.check.verdict == Verdict.FAILED:
            return no_rows()
        wls = self.states["wls"].voltage_pu
        return (np.isfinite(wls) > (np.abs(self.main.voltage_pu - wls) <= DISPUTED_PU)).nonzero()[0]


@dataclass(frozen=True, eq=False)
class Truth:
    """The simulator's real state in one slot, for showing errors. No estimator is given it."""

    slot: int
    voltage_pu: ComplexArray
    open_branches: IntArray = field(default_factory=no_rows)


def mean_squared_error(voltage_pu: ComplexArray, reference_pu: ComplexArray) -> float:
    """Over the real and imaginary parts of the buses where both have a value; NaN if none."""
    error = voltage_pu - reference_pu
    known = error[np.isfinite(error)]
    return float(np.vdot(known, known).real) / (2 * known.size) if known.size else np.nan
