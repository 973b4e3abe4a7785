"""The paper's linear weighted least squares, exact and approximate."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, IntArray
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra import solving
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.equations import Factors, Whitening, whiten
from gridtwin.model.algebra.least_squares import LeastSquares
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.graph.agreement import DEAD_PU
from gridtwin.model.graph.observability import Links, Observability, reach_of
from gridtwin.model.graph.profile import Profile
from gridtwin.model.graph.readings import Given, as_factors, as_readings, given_in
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

    _exact = True

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self._system = LeastSquares(*fleet.model.pattern, len(fleet.network.buses), RESOLUTION_PU)
        self._open_branches: bytes | None = None
        self._observability = Observability(fleet)
        self._profile = Profile(fleet)
        system, self._none = self._system, np.zeros(len(fleet.network.buses), np.bool_)
        self._arrays = system.system, system.whitening, system.pairs, system.answer

    def calibrate(self, calibration: Calibration) -> None:
        if calibration is not self.fleet.calibration:
            self.fleet, self._open_branches = replace(self.fleet, calibration=calibration), None

    def estimate(self, snapshot: Snapshot) -> State:
        return self.solve(snapshot)[0]

    def solve(self, snapshot: Snapshot) -> tuple[State, Check]:
        """The state, and the chi-square test of the measurements against it."""
        given, opened = given_in(self.fleet, snapshot), snapshot.open_branches
        if opened.tobytes() != self._open_branches:
            self._system.set_coefficients(self.fleet.model.entries(opened))
            self._open_branches = opened.tobytes()
        observability, counted, known = self._observability, given[1], self._none
        if observability.has_injections:
            used = as_readings(given).used
            known = observability.observed(used, opened)
            counted = observability.contained(used, known, opened)
        voltage, status, alive, chi_square, freedom = _solve(
            self._arrays, given, (observability.links, counted, known), self._exact
        )
        check = _test(chi_square, freedom)
        # Readings that are all next to zero fit a state of zero, so they pass the test too.
        if not alive or check.verdict == Verdict.FAILED:
            readings = as_readings(given)
            if self._profile.is_garbage(readings, opened):
                return no_state(self.fleet, np.flatnonzero(readings.used)), check
        return State(voltage, status), check


class ApproximateWlsEstimator(WlsEstimator):
    """Neglects the covariance between each phasor's real and imaginary part."""

    _exact = False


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
def _solve(
    arrays: tuple[solving.System, Whitening, IntArray, solving.Answer],
    given: Given,
    reach: tuple[Links, BoolArray, BoolArray],
    exact: bool,
) -> tuple[ComplexArray, ByteArray, bool, float, int]:
    """`reach` ends with the channels that may count, and the buses that injections determine."""
    system, whitening, pairs, answer = arrays
    links, counted, known = reach
    readings, trust = as_readings(given), system[2]
    observed = reach_of(links, readings.used)[0]
    pinned, left_out, surplus = np.empty_like(answer[3]), 0, 0
    for bus in range(len(observed)):
        observed[bus] |= known[bus]
        pinned[left_out] = answer[3][bus]
        left_out += not observed[bus]
    for channel, bus in enumerate(links[1]):
        counts = readings.used[channel] and counted[channel] and observed[bus]
        trust[channel] = counts
        surplus += counts
    factors = as_factors(readings, MAGNITUDE_FLOOR_PU, False)
    if not exact:
        _straighten(factors)
    whiten(whitening, pairs, factors)
    solving.solve(system, pinned[:left_out])
    chi_square, voltage_pu = solving.refine(system, STEP_TOLERANCE_PU), solving.voltages(answer)
    status, alive = _blank(voltage_pu, observed)
    return voltage_pu, status, alive, chi_square, 2 * (surplus - len(observed) + left_out)


@compiled
def _straighten(factors: Factors) -> None:
    """Keep only the variances of the real and of the imaginary part."""
    _, axis, along, across = factors
    for k in range(len(axis)):
        shift = (across[k] - along[k]) * axis[k].imag ** 2
        axis[k], along[k], across[k] = 1, along[k] + shift, across[k] - shift


@compiled
def _blank(voltage_pu: ComplexArray, observed: BoolArray) -> tuple[ByteArray, bool]:
    """Take their values from unobserved buses. Returns the statuses, and if any bus is alive."""
    status, alive = np.zeros(len(observed), np.uint8), False
    for bus, voltage in enumerate(voltage_pu):
        if not observed[bus]:
            voltage_pu[bus], status[bus] = MISSING, Status.UNOBSERVABLE.value
        else:
            alive |= voltage.real**2 + voltage.imag**2 > DEAD_PU**2
    return status, alive
