"""The paper's linear weighted least squares, exact and approximate."""

import numpy as np
from scipy.special import chdtri

from gridtwin.grid.fleet import Fleet
from gridtwin.model.algebra.least_squares import Factors, LeastSquares
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.observability import Observability
from gridtwin.model.profile import Profile
from gridtwin.model.readings import Readings, read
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
        rows = np.repeat(np.arange(len(fleet.channels)), 2)
        buses = np.stack([fleet.channels.bus, fleet.far_bus], axis=1).ravel()
        self._system = LeastSquares(rows, buses, len(fleet.network.buses), RESOLUTION_PU)
        self._system.set_coefficients(fleet.coefficients.ravel())
        self._observability = Observability(fleet)
        self._profile = Profile(fleet)

    def estimate(self, snapshot: Snapshot) -> State:
        return self.solve(snapshot)[0]

    def solve(self, snapshot: Snapshot) -> tuple[State, Check]:
        """The state, and the chi-square test of the measurements against it."""
        readings = read(self.fleet, snapshot)
        observed = self._observability.observed(readings.used)
        used, unobserved = readings.used & observed.take(self.fleet.channels.bus), ~observed
        self._system.set_factors(self._factors(readings))
        self._system.solve(used.astype(np.float64), unobserved)
        chi_square = self._system.refine(STEP_TOLERANCE_PU)
        check = _test(chi_square, 2 * int(np.count_nonzero(used) - np.count_nonzero(observed)))
        voltage = self._system.voltage_pu
        # Readings that are all next to zero fit a state of zero, so they pass the test too.
        alive = np.vdot(voltage, voltage).real > 0.25 * np.count_nonzero(observed)
        if (
            not (alive and check.verdict == Verdict.PASSED)
            and self._profile.guess(readings).garbage
        ):
            return no_state(self.fleet, np.flatnonzero(readings.used)), check
        voltage[unobserved] = MISSING
        return State(voltage, unobserved * np.uint8(Status.UNOBSERVABLE)), check

    def _factors(self, readings: Readings) -> Factors:
        magnitude = np.maximum(readings.magnitude, MAGNITUDE_FLOOR_PU)
        return readings.factors((readings.sigma_angle * magnitude) ** 2)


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
    threshold = float(chdtri(degrees_of_freedom, FALSE_ALARM_RATE))
    verdict = Verdict.PASSED if chi_square <= threshold else Verdict.FAILED
    return Check(chi_square, degrees_of_freedom, threshold, verdict)
