"""The measurements and the priors of a snapshot, solved with any trust in each.

Factors are numbered channels first, then injection and setpoint priors. These are *judged*: an
estimator decides how far to trust them. The pulls on the voltages follow, and are always trusted.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, ByteArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.fleet import Fleet
from gridtwin.model.algebra.least_squares import Factors, Fit, LeastSquares
from gridtwin.model.compiled import compiled
from gridtwin.model.observability import Observability
from gridtwin.model.outages import borne_out, explaining_lines
from gridtwin.model.priors import FULL_SCATTER, SETPOINT_SIGMA_PU, Priors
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
MAX_DISCORD = 0.02
"""With more bad phasors than this, a few would always look like open lines."""
CALM_HANDICAP, DISTURBED_HANDICAP = 0.9, 4.0
"""On a prior's chi-square. Where it alone contradicts a phasor the two tie, and the phasor is then
blamed only on a grid that is seen to be calm. In a disturbance priors fail in groups."""


class Problem(NamedTuple):
    readings: Readings
    guess: Guess
    sag: FloatArray
    """For each bus. See `Priors.sag`."""
    measured: Factors
    factors: Factors
    """The measured ones and the priors."""
    open_branches: IntArray
    present: BoolArray
    """For each judged factor."""
    inferred_open: IntArray = no_rows()
    """The open branches that no PMU measures."""


class FactorGraph:
    """Holds one problem at a time, from `pose` to the next `pose`."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.profile = Profile(fleet)
        self.priors = priors = Priors(fleet, self.profile)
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
        measured = readings.factors(softened=True)
        present = np.ones(len(self.own_bus), np.bool_)
        present[: len(readings.used)] = readings.used
        drawn = self._draw_priors(measured, guess)
        return Problem(readings, guess, drawn[0], measured, drawn[1], open_branches, present)

    def revise(self, problem: Problem, voltage_pu: ComplexArray) -> Problem:
        """The same problem, with its priors drawn around a solution."""
        guess = self.profile.revised(problem.guess, voltage_pu, self._closed)
        sag, factors = self._draw_priors(problem.measured, guess)
        return problem._replace(guess=guess, sag=sag, factors=factors)

    def begin(self, problem: Problem) -> tuple[Problem, BoolArray, Fit]:
        """Solve, believing all but the phasors that other phasors contradict.

        Where the phasors agree and the priors do not, unmeasured lines are tried open.
        """
        testimony, believed = problem.guess.testimony, problem.present.copy()
        believed[: len(testimony.contradicted)] &= ~testimony.contradicted
        believed[len(testimony.contradicted) :] &= ~testimony.shorted[self.priors.buses]
        trust = believed.astype(np.float64)
        fit = self.solve(trust)
        if testimony.discord > MAX_DISCORD or not len(lines := self._seeming_open(problem, fit)):
            return problem, believed, fit
        heard = self._heard_voltage(problem)
        trial = self.revise(self._opened(problem, lines), heard)
        fit = self.solve(trust)
        voltages = problem.readings.used & self.fleet.is_voltage
        measured = self.fleet.channels.bus[voltages], problem.readings.magnitude[voltages]
        at_buses = self._at_buses(fit.chi_square, 0.0)
        opened = trial.open_branches, lines
        kept = borne_out(self.fleet.network, opened, at_buses, self.threshold, measured)
        if len(kept) < len(lines):
            trial = self._opened(problem, kept)
            trial = self.revise(trial, heard) if len(kept) else trial
            fit = self.solve(trust)
        return trial._replace(inferred_open=kept), believed, fit

    def _seeming_open(self, problem: Problem, fit: Fit) -> IntArray:
        network, channels = self.fleet.network, self.fleet.channels
        misfit = self._at_buses(fit.chi_square, 0.0) > self.threshold
        if not misfit.any():
            return no_rows()
        branches = network.branches
        candidates = self._closed & (misfit[branches.from_bus] | misfit[branches.to_bus])
        candidates[channels.branch[problem.readings.used & ~self.fleet.is_voltage]] = False
        voltage = self._heard_voltage(problem)
        guess = problem.guess._replace(direction=np.exp(1j * np.angle(voltage)))
        factors = self.priors.after(problem.measured, guess, problem.sag)
        variance = self._at_buses(factors.variance_along + factors.variance_across, np.inf)
        expected = self._at_buses(factors.target, 0.0), variance
        rows = np.flatnonzero(candidates)
        return explaining_lines(network, problem.open_branches, rows, voltage, expected)

    def _heard_voltage(self, problem: Problem) -> ComplexArray:
        """As the phasors alone give it, and from the last solve where they do not."""
        testimony = problem.guess.testimony
        return np.where(testimony.variance > 0, testimony.voltage_pu, self.system.voltage_pu)

    def _at_buses(self, values: NDArray[Any], elsewhere: float) -> NDArray[Any]:
        """From a value for each factor, that of each bus's injection prior."""
        first, buses = len(self.fleet.channels), self.priors.injected
        at_buses = np.full(len(self.fleet.network.buses), elsewhere, values.dtype)
        at_buses[buses] = values[first : first + len(buses)]
        return at_buses

    def _opened(self, problem: Problem, lines: IntArray) -> Problem:
        open_branches = np.union1d(problem.open_branches, lines)
        self._switch(open_branches)
        self.system.set_factors(problem.factors)
        present = problem.present.copy()
        present[: len(self.fleet.channels)] &= self.fleet.connected(open_branches)
        return problem._replace(open_branches=open_branches, present=present)

    def blame(self, problem: Problem, fit: Fit) -> FloatArray:
        """Each judged factor's chi-square, weighed for choosing one of several to drop."""
        guess, channels, blame = problem.guess, len(problem.readings.used), fit.chi_square.copy()
        blame[:channels] = np.minimum(blame[:channels], guess.testimony.bound)
        blame[:channels][guess.testimony.accused] *= DISTURBED_HANDICAP / CALM_HANDICAP
        calm = guess.scatter < FULL_SCATTER and guess.voltage_scatter < SETPOINT_SIGMA_PU
        calm_there = calm & (problem.sag[self.priors.buses] == 0)
        blame[channels:] *= np.where(calm_there, CALM_HANDICAP, DISTURBED_HANDICAP)
        return blame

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
        ends = [network.branches.from_bus[suspects], network.branches.to_bus[suspects]]
        relieved = np.concatenate([np.zeros(channels, bool), np.isin(self.priors.buses, ends)])
        return self._opened(problem, suspects), relieved

    def state(
        self, problem: Problem, believed: BoolArray, fit: Fit, sigma_scale: float = 1.0
    ) -> State:
        """The last solution, in which the `believed` factors had the say."""
        readings = problem.readings
        believed = believed[: len(readings.used)]
        voltage, sigma = self.system.voltage_pu, self.system.sigma_pu
        observed = self._observability.observed(believed)
        reached = self._observability.observed(readings.used)
        status = _grade(observed, reached, self._island, voltage, sigma, sigma_scale)
        suspects, distrusted = self._blame_branches(readings, believed, readings.used)
        if len(problem.inferred_open):
            suspects = np.union1d(suspects, problem.inferred_open)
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

    def _draw_priors(self, measured: Factors, guess: Guess) -> tuple[FloatArray, Factors]:
        sag = self.priors.sag(guess)
        factors = self.priors.after(measured, guess, sag)
        self.system.set_factors(factors)
        return sag, factors

    def _switch(self, open_branches: IntArray) -> None:
        network = self.fleet.network
        coefficients = [self.fleet.coefficients.ravel(), self.priors.coefficients(open_branches)]
        self.system.set_coefficients(np.concatenate(coefficients))
        self._closed = network.closed(open_branches)
        self._island = islands(network, self._closed)
        self._open_branches = open_branches.tobytes()


@compiled
def _grade(
    observed: BoolArray,
    reached: BoolArray,
    island: IntArray,
    voltage: ComplexArray,
    sigma: FloatArray,
    scale: float,
) -> ByteArray:
    """Each bus's status. Scales σ, and blanks what has no value."""
    anchored, status = np.zeros(len(island), np.bool_), np.zeros(len(island), np.uint8)
    for bus in range(len(island)):
        anchored[island[bus]] |= reached[bus]
        sigma[bus] *= scale
    for bus in range(len(island)):
        # Without a measured voltage in its island, a bus's angle could be anything.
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
