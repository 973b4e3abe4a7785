"""The measurements and the priors of a snapshot, solved with any trust in each.

Factors are numbered channels first, then injection and setpoint priors. These are *judged*: an
estimator decides how far to trust them. The pulls on the voltages follow, and are always trusted.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.measurement import MeasurementModel
from gridtwin.model.algebra.least_squares import Factors, Fit, LeastSquares
from gridtwin.model.graph.agreement import MOST, Agreement
from gridtwin.model.graph.observability import Observability, islands
from gridtwin.model.graph.priors import FULL_SCATTER, SETPOINT_SIGMA_PU, PriorKind, Priors
from gridtwin.model.graph.profile import Guess, Profile
from gridtwin.model.graph.readings import Readings

RESOLUTION_PU = 1e-6
LARGE_FACTORS = 3000
"""On a smaller graph the whole costs little more than a part."""
FALSE_ALARM_RATE = 0.02
"""The chance that a clean snapshot has any factor above the threshold."""
CALM_HANDICAP, DISTURBED_HANDICAP, SPLIT_HANDICAP = 0.9, 1.2, 4.0
"""On a prior's chi-square. Where it alone contradicts a phasor the two tie, and the phasor is then
blamed only on a grid that is seen to be calm. In a split priors fail in groups."""
DEEP_SAG = 0.05
"""Where phasors fail their own tests, a lesser sag may be their doing."""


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

    @property
    def coming_apart(self) -> bool:
        """Several lines are open, so more may be."""
        return len(self.open_branches) > 1


class FactorGraph:
    """Holds one problem at a time, from `pose` to the next `pose`."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = self._declared = fleet
        self.profile = Profile(fleet)
        self.priors = priors = Priors(fleet, self.profile)
        self.observability = Observability(fleet)
        size = len(fleet.network.buses)
        bus = np.concatenate([fleet.channels.bus, priors.buses, np.arange(size)])
        # A prior is a channel that nobody measures: an injection, or a voltage.
        kind = np.full(len(bus) - len(fleet.channels), ChannelKind.VOLTAGE)
        kind[: len(priors.injected)] = ChannelKind.INJECTION
        self.bus, self.branch = bus, np.append(fleet.channels.branch, kind)
        """Of every factor, as in `Channels`."""
        self._model = MeasurementModel(fleet.best_network, self.bus, self.branch)
        rows, buses = self._model.pattern
        self.system = LeastSquares(rows, buses, size, RESOLUTION_PU)

        self.own_bus: IntArray = bus[:-size]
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
        flowing = np.abs(self.profile.channel_flow_pu) > 10 * fleet.channels.sigma_magnitude_pu
        self.loaded = flowing & fleet.on_branch
        """For each channel: the case has its line carry power."""
        self._injections = np.flatnonzero(fleet.is_injection)
        self._switched: dict[bytes, tuple[ComplexArray, BoolArray, IntArray]] = {}
        self._switch(no_rows())

    def calibrate(self, calibration: Calibration | None) -> None:
        """Work by this calibration from now on; without one, by the fleet as it was given."""
        calibration = calibration or self._declared.calibration
        if calibration is not self.fleet.calibration:
            self.fleet = fleet = replace(self._declared, calibration=calibration)
            self._model = MeasurementModel(fleet.best_network, self.bus, self.branch)
            self.profile.agreement = Agreement(fleet)
            self.priors.allow_for(fleet)
            self._switched = {}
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

    def revise(self, problem: Problem, voltage_pu: ComplexArray | None = None) -> Problem:
        """The same problem, with its priors drawn around these voltages or the last solution."""
        if voltage_pu is None:
            voltage_pu, sigma_pu = self.system.voltage_pu, self.system.sigma_pu
        else:
            sigma_pu = np.zeros(len(voltage_pu))
        guess = self.profile.revised(problem.guess, voltage_pu, sigma_pu, self.closed)
        sag, factors = self._draw_priors(problem.measured, guess)
        return problem._replace(guess=guess, sag=sag, factors=factors)

    def uncontradicted(self, problem: Problem) -> BoolArray:
        """The judged factors that no phasor contradicts, which the first solve believes."""
        testimony = problem.guess.testimony
        idle = testimony.accused & self.loaded & problem.readings.zero
        doubted = np.concatenate(
            [testimony.contradicted | idle, testimony.shorted[self.priors.buses]]
        )
        return problem.present & ~doubted

    def opened(self, problem: Problem, lines: IntArray) -> Problem:
        """The same problem, with these lines out of the model too."""
        open_branches = np.union1d(problem.open_branches, lines)
        self._switch(open_branches)
        self.system.set_factors(problem.factors)
        present = problem.present.copy()
        present[: len(self.fleet.channels)] &= self.fleet.connected(open_branches)
        return problem._replace(open_branches=open_branches, present=present)

    def reclosed(self, problem: Problem, channels: BoolArray) -> Problem:
        """The same problem, with these channels and their lines back in the model."""
        present = problem.present.copy()
        present[: len(channels)] |= channels
        lines = self.fleet.channels.branch[channels & self.fleet.on_branch]
        kept = np.setdiff1d(problem.open_branches, lines)
        return self.opened(problem._replace(open_branches=kept, present=present), no_rows())

    def blame(self, problem: Problem, fit: Fit) -> FloatArray:
        """Each judged factor's chi-square, weighed for choosing one of several to drop."""
        guess, channels, blame = problem.guess, len(problem.readings.used), fit.chi_square.copy()
        blame[:channels] = np.minimum(blame[:channels], guess.testimony.bound)
        blame[:channels][guess.testimony.accused] *= SPLIT_HANDICAP / CALM_HANDICAP
        calm = guess.scatter < FULL_SCATTER and guess.voltage_scatter < SETPOINT_SIGMA_PU
        disturbed = problem.sag[self.priors.buses] > (DEEP_SAG if guess.testimony.discord else 0)
        disturbed |= (not calm) & (self.priors.kind >= PriorKind.GENERATION)
        handicap = np.where(disturbed, DISTURBED_HANDICAP, CALM_HANDICAP)
        # Where most phasors are accused, that must not count against them.
        in_groups = problem.coming_apart or guess.testimony.discord >= MOST
        blame[channels:] *= SPLIT_HANDICAP if in_groups else handicap
        return blame

    def solve(self, trust: FloatArray) -> Fit:
        """One factorisation, with a trust from 0 to 1 in each judged factor."""
        self.system.solve(trust)
        return self.system.fit(len(trust))

    def at_buses(self, values: NDArray[Any], elsewhere: float) -> NDArray[Any]:
        """From a value for each factor, that of each bus's injection prior."""
        first, buses = len(self.loaded), self.priors.injected
        at_buses = np.full(len(self.island), elsewhere, values.dtype)
        at_buses[buses] = values[first : first + len(buses)]
        return at_buses

    def imbalance(self, problem: Problem, fit: Fit) -> FloatArray:
        """For each bus, the chi-square of Kirchhoff's law: by its prior, or by its injection."""
        at_buses = self.at_buses(fit.chi_square, 0.0)
        rows = self._injections[problem.present[self._injections]]
        np.maximum.at(at_buses, self.own_bus[rows], fit.chi_square[rows])
        return at_buses

    def _draw_priors(self, measured: Factors, guess: Guess) -> tuple[FloatArray, Factors]:
        sag = self.priors.sag(guess)
        factors = self.priors.after(measured, guess, sag)
        self.system.set_factors(factors)
        return sag, factors

    def _switch(self, open_branches: IntArray) -> None:
        """The last two states are kept, because a trial is usually taken back."""
        network, self._open_branches = self.fleet.network, open_branches.tobytes()
        if (state := self._switched.pop(self._open_branches, None)) is None:
            closed = network.closed(open_branches)
            state = self._model.entries(open_branches), closed, islands(network, closed)
        self._switched = dict([*self._switched.items(), (self._open_branches, state)][-2:])
        entries, self.closed, self.island = state
        self.system.set_coefficients(entries)
