"""The paper's linear weighted least squares, exact and approximate."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Factors, LeastSquares
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.graph.agreement import DEAD_PU
from gridtwin.model.graph.observability import Observability
from gridtwin.model.graph.profile import Profile
from gridtwin.model.graph.readings import Readings, read
from gridtwin.phasors.estimates import Check, State, Status, Verdict
from gridtwin.phasors.frames import MISSING, Snapshot

FALSE_ALARM_RATE = 0.01
MAGNITUDE_FLOOR_PU = 1e-4
"""In the covariance only: a current of zero would have no variance across its direction."""
RESOLUTION_PU = 1e-8
STEP_TOLERANCE_PU = 1e-6
"""A step of this size leaves an error of about its square."""


class WlsEstimator(Estimator):
    """Weights each phasor by the 2×2 covariance that its measured polar values imply."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self._system = LeastSquares(*fleet.model.pattern, len(fleet.network.buses), RESOLUTION_PU)
        self._open_branches: bytes | None = None
        self._observability = Observability(fleet)
        self._profile = Profile(fleet)

    def calibrate(self, calibration: Calibration) -> None:
        if calibration is not self.fleet.calibration:
            self.fleet, self._open_branches = replace(self.fleet, calibration=calibration), None

    def estimate(self, snapshot: Snapshot) -> State:
        return self.solve(snapshot)[0]

    def solve(self, snapshot: Snapshot) -> tuple[State, Check]:
        """The state, and the chi-square test of the measurements against it."""
        readings, opened = read(self.fleet, snapshot), snapshot.open_branches
        if opened.tobytes() != self._open_branches:
            self._system.set_coefficients(self.fleet.model.entries(opened))
            self._open_branches = opened.tobytes()
        observed = self._observability.observed(readings.used, opened)
        used = self._observability.contained(readings.used, observed, opened)
        trust, unobserved, freedom = _select(used, observed, self.fleet.channels.bus)
        self._system.set_factors(self._factors(readings))
        self._system.solve(trust, unobserved)
        check = _test(self._system.refine(STEP_TOLERANCE_PU), freedom)
        voltage = self._system.voltage_pu
        status, alive = _blank(voltage, unobserved)
        # Readings that are all next to zero fit a state of zero, so they pass the test too.
        if (not alive or check.verdict == Verdict.FAILED) and self._profile.is_garbage(readings):
            return no_state(self.fleet, np.flatnonzero(readings.used)), check
        return State(voltage, status), check

    def _factors(self, readings: Readings) -> Factors:
        return readings.factors(MAGNITUDE_FLOOR_PU)


class ApproximateWlsEstimator(WlsEstimator):
    """Neglects the covariance between each phasor's real and imaginary part."""

    def _factors(self, readings: Readings) -> Factors:
        exact = super()._factors(readings)
        shift = (exact.variance_across - exact.variance_along) * exact.axis.imag**2
        real, imaginary = exact.variance_along + shift, exact.variance_across - shift
        return Factors(exact.target, np.ones_like(exact.axis), real, imaginary)


def _test(chi_square: float, degrees_of_freedom: int) -> Check:
    if degrees_of_freedom == 0:
        return Check(0.0, 0, 0.0, Verdict.UNCHECKED)
    threshold = _threshold(degrees_of_freedom)
    verdict = Verdict.PASSED if chi_square <= threshold else Verdict.FAILED
    return Check(chi_square, degrees_of_freedom, threshold, verdict)


@lru_cache(maxsize=1024)
def _threshold(degrees_of_freedom: int) -> float:
    return float(chdtri(degrees_of_freedom, FALSE_ALARM_RATE))


@compiled
def _select(
    used: BoolArray, observed: BoolArray, bus: IntArray
) -> tuple[FloatArray, BoolArray, int]:
    """Each channel's trust, the buses that are left out, and the degrees of freedom."""
    trust, unobserved, surplus = np.empty(len(used)), np.empty_like(observed), 0
    for channel in range(len(used)):
        counts = used[channel] and observed[bus[channel]]
        trust[channel] = counts
        surplus += counts
    for row in range(len(observed)):
        unobserved[row] = not observed[row]
        surplus -= observed[row]
    return trust, unobserved, 2 * surplus


@compiled
def _blank(voltage_pu: ComplexArray, unobserved: BoolArray) -> tuple[ByteArray, bool]:
    """Take their values from unobserved buses. Returns the statuses, and if any bus is alive."""
    status, alive = np.zeros(len(unobserved), np.uint8), False
    for bus, voltage in enumerate(voltage_pu):
        if unobserved[bus]:
            voltage_pu[bus], status[bus] = MISSING, Status.UNOBSERVABLE.value
        else:
            alive |= voltage.real**2 + voltage.imag**2 > DEAD_PU**2
    return status, alive
