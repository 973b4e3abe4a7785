"""The measurements and the priors of a snapshot, solved with any trust in each.

Factors are numbered channels first, then injection and setpoint priors. These are *judged*: an
estimator decides how far to trust them. The pulls on the voltages follow, and are always trusted.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.measurement import MeasurementModel
from gridtwin.model.algebra.least_squares import Fit, LeastSquares
from gridtwin.model.algebra.solving import voltages_and_sigmas
from gridtwin.model.graph.agreement import MOST, Agreement
from gridtwin.model.graph.observability import Observability, islands
from gridtwin.model.graph.priors import (
    FULL_SCATTER,
    SETPOINT_SIGMA_PU,
    PriorKind,
    Priors,
)
from gridtwin.model.graph.problems import Problem, Tables, around, coming_apart, posed
from gridtwin.model.graph.profile import (
    Profile,
)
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
        self._reported = no_rows()
        self._moments = np.empty((5, judged))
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

    def prepare(self, open_branches: IntArray) -> None:
        """Make `tables` those of a snapshot that reports these branches open."""
        if not open_branches.tobytes() == self._open_branches == self._reported.tobytes():
            self._reported = open_branches
            self._switch(open_branches)

    def pose(self, readings: Readings, open_branches: IntArray) -> Problem | None:
        """Set up a snapshot's problem; None if it holds no credible voltage to build on."""
        self.prepare(open_branches)
        problem = posed(self.tables, readings, open_branches)
        return None if problem.guess.garbage else problem

    def revise(self, problem: Problem, voltage_pu: ComplexArray | None = None) -> Problem:
        """The same problem, with its priors drawn around these voltages or the last solution."""
        if voltage_pu is None:
            return around(self.tables, problem, voltages_and_sigmas(self.system.answer))
        return around(self.tables, problem, (voltage_pu, np.zeros(len(voltage_pu))))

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
        in_groups = coming_apart(problem) or guess.testimony.discord >= MOST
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

    def _switch(self, open_branches: IntArray) -> None:
        """The last two states are kept, because a trial is usually taken back."""
        network, self._open_branches = self.fleet.network, open_branches.tobytes()
        if (state := self._switched.pop(self._open_branches, None)) is None:
            closed = network.closed(open_branches)
            state = self._model.entries(open_branches), closed, islands(network, closed)
        self._switched = dict([*self._switched.items(), (self._open_branches, state)][-2:])
        entries, self.closed, self.island = state
        fleet, system = self.fleet, self.system
        system.set_coefficients(entries)
        self.tables = Tables(
            self.profile.survey(self._reported),
            self.profile.neighbours,
            self.priors.expectations,
            self.priors.kind,
            system.whitening,
            system.pairs,
            system.system,
            system.answer,
            self._moments,
            self.observability.links,
            (fleet.channels.branch, fleet.far_bus, fleet.is_voltage),
            self.profile.voltages,
            fleet.coefficients,
            self.own_bus,
            self.loaded,
            self.closed,
            self.island,
            self.threshold,
            fleet.spread.bus_pu2 if fleet.spread else np.empty(0),
        )
