"""The measurements and the priors of a snapshot, solved with any trust in each.

Factors are numbered channels first, then injection priors. These are *judged*: an estimator decides
how far to trust them. The pulls on the voltages follow, and are always trusted.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, IntArray, no_rows
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.fleet import Fleet
from gridtwin.model.algebra.least_squares import Factors, Fit, LeastSquares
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
PRIOR_HANDICAP = 0.9
"""Where only a prior contradicts a phasor, their chi-squares tie. The phasor is then blamed."""


@dataclass(frozen=True, eq=False)
class Problem:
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
        # The last term keeps a current near zero from fixing its own direction.
        across = readings.sigma_angle**2 * (readings.magnitude**2 + readings.sigma_magnitude**2)
        factors = self.priors.after(
            readings.factors(across + 0.01 * readings.sigma_magnitude**2), guess
        )
        self.system.set_factors(factors)
        present = np.ones(len(self.own_bus), bool)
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
        doubted = (problem.present & ~believed)[:channels].nonzero()[0]
        doubted = doubted[self._loaded[doubted]]
        suspects, _ = self._blame_branches(readings, believed[:channels], doubted)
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
        return replace(problem, open_branches=open_branches, present=present), relieved

    def state(
        self, problem: Problem, believed: BoolArray, fit: Fit, sigma_scale: float = 1.0
    ) -> State:
        """The last solution, in which the `believed` factors had the say."""
        used = problem.readings.used
        believed = believed[: len(used)]
        observed = self._observability.observed(believed)
        status = ~observed * np.uint8(Status.INFERRED)
        voltage, sigma = self.system.voltage_pu, sigma_scale * self.system.sigma_pu
        if np.count_nonzero(status):
            # Without an observed bus in its island, a bus's angle could be anything.
            blank = np.bincount(self._island, observed)[self._island] == 0
            status[blank], voltage[blank], sigma[blank] = Status.UNOBSERVABLE, MISSING, np.nan
        distrusted = (used & ~believed).nonzero()[0]
        suspects = no_rows()
        if len(distrusted):
            suspects, distrusted = self._blame_branches(problem.readings, believed, distrusted)
        critical = (believed & (fit.leverage[: len(used)] > CRITICAL_LEVERAGE)).nonzero()[0]
        return State(voltage, status, sigma, distrusted, critical, suspects)

    def _blame_branches(
        self, readings: Readings, believed: BoolArray, distrusted: IntArray
    ) -> tuple[IntArray, IntArray]:
        """Split off the currents that are right to read zero, because their branch is open."""
        branch = self.fleet.channels.branch
        zero = readings.magnitude < 4 * readings.sigma_magnitude
        candidates = branch[distrusted[zero[distrusted] & (branch[distrusted] >= 0)]]
        if not len(candidates):
            return no_rows(), distrusted
        # Voltage channels name branch -1: the spare last entry.
        suspect = np.zeros(len(self.fleet.network.branches) + 1, np.bool_)
        suspect[candidates] = True
        suspect[branch[believed & ~zero]] = False
        return suspect.nonzero()[0], distrusted[~(suspect[branch[distrusted]] & zero[distrusted])]

    def _switch(self, open_branches: IntArray) -> None:
        network = self.fleet.network
        coefficients = [self.fleet.coefficients.ravel(), self.priors.coefficients(open_branches)]
        self.system.set_coefficients(np.concatenate(coefficients))
        self._island = islands(network, network.closed(open_branches))
        self._open_branches = open_branches.tobytes()
