"""The measurements and the priors of a snapshot, solved with any trust in each.

Factors are numbered channels first, then injection priors. These are *judged*: an estimator decides
how far to trust them. The pulls on the voltages follow, and are always trusted.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.fleet import Fleet
from gridtwin.model.algebra.least_squares import Factors, Fit, LeastSquares
from gridtwin.model.compiled import compiled
from gridtwin.model.observability import Observability
from gridtwin.model.priors import Priors
from gridtwin.model.profile import Guess, Profile
from gridtwin.model.readings import Readings
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING

RESOLUTION_PU = 1e-6
FALSE_ALARM_RATE = 0.02
"""The chance that a clean snapshot has any factor above the threshold."""
CRITICAL_LEVERAGE = 0.95
"""Above this an error of 20 σ can pass the threshold unseen."""
ZERO_SIGMAS = 4
"""A current below this many σ reads zero."""
PRIOR_HANDICAP = 0.9
"""Where only a prior contradicts a phasor, their chi-squares tie. The phasor is then blamed."""


class Problem(NamedTuple):
    readings: Readings
    guess: Guess
    factors: Factors
    open_branches: IntArray
    present: BoolArray
    """For each judged factor."""


class FactorGraph:
    """Holds one problem at a time, from `pose` to the next `pose`."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.profile = Profile(fleet)
        self.priors = priors = Priors(fleet, self.profile.flow)
        self._observability = Observability(fleet)
        channels, size = len(fleet.channels), len(fleet.network.buses)
        rows = np.concatenate([np.repeat(np.arange(channels), 2), channels + priors.entry_rows])
        ends = np.stack([fleet.channels.bus, fleet.far_bus], axis=1).ravel()
        buses = np.concatenate([ends, priors.entry_buses])
        self.system = LeastSquares(rows, buses, size, RESOLUTION_PU)

        self.own_bus: IntArray = np.concatenate([fleet.channels.bus, priors.buses])
        """Where each judged factor is measured or injected."""
        judged = len(self.own_bus)
        factor, bus = np.divmod(np.unique((rows * size + buses)[rows < judged]), size)
        self.edges: IntArray = np.stack([factor, bus], axis=1)
        """Each judged factor with each bus that it holds."""
        far = bus != self.own_bus[factor]
        self.far_start: IntArray = np.searchsorted(factor[far], np.arange(judged + 1))
        self.far_bus: IntArray = bus[far]
        """Factor f also holds the buses far_bus[far_start[f] : far_start[f + 1]]."""
        self.handicap = np.where(np.arange(judged) < channels, 1.0, PRIOR_HANDICAP)
        self.threshold = 2 * math.log(judged / FALSE_ALARM_RATE)
        self._everything = np.ones(judged, np.bool_)
        sigma = fleet.channels.sigma_magnitude_pu
        self._loaded = np.abs(self.profile.channel_flow_pu) > 10 * sigma
        self._switch(no_rows())

    def pose(self, readings: Readings, open_branches: IntArray) -> Problem | None:
        """Set up a snapshot's problem; None if it holds no credible voltage to build on."""
        guess = self.profile.guess(readings)
        if guess.garbage:
            return None
        if open_branches.tobytes() != self._open_branches:
            self._switch(open_branches)
        factors = self.priors.after(readings.factors(softened=True), guess)
        self.system.set_factors(factors)
        present = self._everything.copy()
        present[: len(readings.used)] = readings.used
        return Problem(readings, guess, factors, open_branches, present)

    def solve(self, trust: FloatArray) -> Fit:
        """One factorisation, with a trust from 0 to 1 in each judged factor."""
        self.system.solve(trust)
        return self.system.fit(len(trust))

    def open_suspects(
        self, problem: Problem, believed: BoolArray
    ) -> tuple[Problem, BoolArray] | None:
        """Take lines out of the model that should carry power, but read zero and are not believed.

        Returns the new problem, and the priors at those lines' ends, which hold again.
        """
        readings, network = problem.readings, self.fleet.network
        channels = len(readings.used)
        doubted = problem.present[:channels] & self._loaded
        suspects, _ = self._blame_branches(readings, believed, doubted)
        if not len(suspects):
            return None
        open_branches = np.union1d(problem.open_branches, suspects)
        # A wrong guess must not cost a part of the grid its value.
        if islands(network, network.closed(open_branches)).max() > self._island.max():
            return None
        self._switch(open_branches)
        self.system.set_factors(problem.factors)
        present = problem.present.copy()
        present[:channels] &= self.fleet.connected(open_branches)
        ends = [network.branches.from_bus[suspects], network.branches.to_bus[suspects]]
        relieved = np.concatenate([np.zeros(channels, bool), np.isin(self.priors.buses, ends)])
        return problem._replace(open_branches=open_branches, present=present), relieved

    def state(
        self, problem: Problem, believed: BoolArray, fit: Fit, sigma_scale: float = 1.0
    ) -> State:
        """The last solution, in which the `believed` factors had the say."""
        readings = problem.readings
        believed = believed[: len(readings.used)]
        voltage, sigma = self.system.voltage_pu, self.system.sigma_pu
        observed = self._observability.observed(believed)
        status = _grade(observed, self._island, voltage, sigma, sigma_scale)
        suspects, distrusted = self._blame_branches(readings, believed, readings.used)
        critical = (believed & (fit.leverage[: len(believed)] > CRITICAL_LEVERAGE)).nonzero()[0]
        return State(voltage, status, sigma, distrusted, critical, suspects)

    def _blame_branches(
        self, readings: Readings, believed: BoolArray, among: BoolArray
    ) -> tuple[IntArray, IntArray]:
        """Of the channels not believed, some are right to read zero, because their branch is open.

        Returns those branches, and the other channels.
        """
        polar = readings.magnitude, readings.sigma_magnitude
        branches = len(self.fleet.network.branches)
        return _blame(self.fleet.channels.branch, branches, *polar, believed, among)

    def _switch(self, open_branches: IntArray) -> None:
        network = self.fleet.network
        coefficients = [self.fleet.coefficients.ravel(), self.priors.coefficients(open_branches)]
        self.system.set_coefficients(np.concatenate(coefficients))
        self._island = islands(network, network.closed(open_branches))
        self._open_branches = open_branches.tobytes()


@compiled
def _grade(
    observed: BoolArray, island: IntArray, voltage: ComplexArray, sigma: FloatArray, scale: float
) -> ByteArray:
    """Each bus's status. Scales σ, and blanks what has no value."""
    anchored, status = np.zeros(len(island), np.bool_), np.zeros(len(island), np.uint8)
    for bus in range(len(island)):
        anchored[island[bus]] |= observed[bus]
        sigma[bus] *= scale
    for bus in range(len(island)):
        # Without an observed bus in its island, a bus's angle could be anything.
        if not anchored[island[bus]]:
            status[bus], voltage[bus], sigma[bus] = Status.UNOBSERVABLE.value, MISSING, np.nan
        elif not observed[bus]:
            status[bus] = Status.INFERRED.value
    return status


@compiled
def _blame(
    branch: IntArray,
    branches: int,
    magnitude: FloatArray,
    sigma: FloatArray,
    believed: BoolArray,
    among: BoolArray,
) -> tuple[IntArray, IntArray]:
    # Voltage channels name branch -1: a spare last entry.
    suspect, doubted = np.zeros(branches + 1, np.bool_), np.zeros(len(among), np.bool_)
    for channel in range(len(among)):
        if among[channel] and not believed[channel]:
            doubted[channel] = True
            suspect[branch[channel]] |= magnitude[channel] < ZERO_SIGMAS * sigma[channel]
    suspect[-1] = False
    for channel in range(len(among)):
        if suspect[branch[channel]] and believed[channel]:
            suspect[branch[channel]] = magnitude[channel] < ZERO_SIGMAS * sigma[channel]
    for channel in range(len(among)):
        if suspect[branch[channel]] and magnitude[channel] < ZERO_SIGMAS * sigma[channel]:
            doubted[channel] = False
    return suspect.nonzero()[0], doubted.nonzero()[0]
