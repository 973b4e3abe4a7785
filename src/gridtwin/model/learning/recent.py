"""The recent state: a stretch's phasors, with SCADA and with what each bus injected when last seen.

An injection is remembered only while phasors alone determine it, and is used only while they do
not. So no estimate ever rests on an earlier estimate's assumptions.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.measurement import MeasurementModel
from gridtwin.model.algebra.equations import Factors
from gridtwin.model.algebra.least_squares import LeastSquares
from gridtwin.model.classical.robust import Solved
from gridtwin.model.graph.factor_graph import RESOLUTION_PU, FactorGraph
from gridtwin.model.graph.recalling import STALE_DRIFT, drawn_around
from gridtwin.model.learning.scada import EXPIRY_S, ScadaValues
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.live_model import Recent

DRIFT, DRIFT_PER_S = 0.002, 0.004
"""How far an injection moves apart from the level of all load, as a share of it."""
STEPS, TRUSTING_STEPS = 6, 2
"""A power is no linear function of the voltages, so it is judged only after a few steps."""
SETTLED_SIGMAS = 0.02
"""A step that moves no bus by this much is the last."""
_UNMEASURED_PU2 = 100.0


@dataclass(frozen=True, eq=False)
class Recollection:
    recent: Recent
    scada_used: int
    scada_distrusted: IntArray
    """Rows of the `ScadaValues`."""


class RecentState:
    def __init__(self, graph: FactorGraph) -> None:
        self._graph, size = graph, len(graph.island)
        self._injection_pu = np.full(size, np.nan, np.complex128)
        """As last seen, on the axis of its bus's voltage."""
        self._magnitude_pu, self._sigma_pu, self._slot, self._level = np.full((4, size), np.nan)
        self._levels = deque([(0, 1.0)], maxlen=20 * EXPIRY_S)
        self._active_pu = np.full(len(graph.fleet.channels), np.nan)
        self._solver: tuple[int, LeastSquares] | None = None

    def update(self, slot: int, solved: Solved, state: State, scada: ScadaValues) -> Recollection:
        """`solved` and `state` are what `robust` has just made of a stretch, on this graph."""
        graph, network = self._graph, self._graph.fleet.best_network
        opened, observed = solved.problem.open_branches, state.status == Status.OBSERVED
        self._follow_level(slot, solved, state)
        seen = observed.copy()
        ends = network.branches.ends[graph.closed]
        seen[ends[~observed[ends].all(axis=1)]] = False
        assert state.sigma_pu is not None
        voltage_pu, sigma_pu, trust = state.voltage_pu, state.sigma_pu, np.ones(len(scada.bus))
        if (state.status == Status.INFERRED).any() or len(scada.bus):
            voltage_pu, sigma_pu, trust = self._solve(slot, solved, state, scada, seen)
        injection_pu = network.injections(voltage_pu, opened)
        turned = injection_pu * np.exp(-1j * np.angle(voltage_pu))
        self._injection_pu[seen], self._slot[seen] = turned[seen], slot
        self._level[seen], self._sigma_pu[observed] = self._levels[-1][1], sigma_pu[observed]
        self._magnitude_pu[observed] = np.abs(voltage_pu[observed])
        heard = np.isfinite(scada.value_pu).any(axis=1)
        recent = Recent(slot, voltage_pu, sigma_pu, injection_pu, opened)
        doubted = heard & (trust < 0.1)
        return Recollection(recent, int((heard & ~doubted).sum()), np.flatnonzero(doubted))

    def _follow_level(self, slot: int, solved: Solved, state: State) -> None:
        """By how much the active flows have grown together, on the channels of both stretches."""
        fleet, readings = self._graph.fleet, solved.problem.readings
        active_pu = (readings.phasor * state.voltage_pu[fleet.channels.bus].conj()).real
        active_pu[fleet.is_voltage | ~solved.believed[: len(active_pu)]] = np.nan
        before = self._active_pu
        both = np.flatnonzero(np.isfinite(active_pu * before) & (before != 0))
        growth = 1.0
        if len(both) > 2:
            ratios, weights = active_pu[both] / before[both], np.abs(before[both])
            growth = float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"))
        self._active_pu = active_pu
        self._levels.append((slot, self._levels[-1][1] * min(max(growth, 0.5), 2)))

    def _solve(
        self, slot: int, solved: Solved, state: State, scada: ScadaValues, seen: BoolArray
    ) -> tuple[ComplexArray, FloatArray, FloatArray]:
        graph, problem, priors = self._graph, solved.problem, self._graph.priors
        channels, judged, size = len(problem.readings.used), len(graph.own_bus), len(seen)
        system = self._system(scada, problem.open_branches)
        drift = np.hypot(DRIFT, DRIFT_PER_S * (slot - self._slot) / graph.fleet.rate_hz)
        recalled = ~seen & (drift < STALE_DRIFT)
        growth = self._levels[-1][1] / self._level
        # A generator's reactive power follows the voltage that it holds, not the load.
        injection_pu = self._injection_pu * growth
        held = graph.profile.held
        injection_pu.imag[held] = self._injection_pu.imag[held]
        sound = np.isfinite(scada.value_pu).any(axis=1)
        sound &= np.append(graph.closed, [True] * len(ChannelKind))[scada.branch]
        present = np.concatenate([problem.present, np.ones(size, np.bool_), sound])
        present[:channels] = solved.believed[:channels]
        trust, voltage_pu = present.astype(np.float64), np.nan_to_num(state.voltage_pu, nan=1)
        free = np.ones(len(trust), np.bool_)
        free[:channels] = free[judged : judged + size] = False
        for step in range(STEPS):
            direction = np.where(recalled, np.exp(1j * np.angle(voltage_pu)), np.nan)
            remembered = Recent(
                slot, direction * self._magnitude_pu, drift, direction * injection_pu, no_rows()
            )
            factors = drawn_around(graph, problem.factors, remembered, drift[priors.buses])
            measured = self._factors(slot, scada, voltage_pu)
            system.set_factors(Factors(*map(np.append, factors, measured)))  # type: ignore[arg-type]
            system.solve(trust)
            moved_pu, voltage_pu = np.abs(system.voltage_pu - voltage_pu), system.voltage_pu
            if step >= TRUSTING_STEPS and (moved_pu < SETTLED_SIGMAS * system.sigma_pu).all():
                break
            if step + 1 >= TRUSTING_STEPS:
                fit = system.fit(len(trust))
                doubt = (graph.threshold / np.maximum(fit.chi_square, graph.threshold)) ** 2
                trust = present * np.where(free, doubt, 1)
        sigma_pu2 = system.sigma_pu**2 + np.where(recalled, self._sigma_pu, 0) ** 2
        if spread := graph.fleet.spread:
            sigma_pu2 += spread.bus_pu2 * ~recalled
        blank = state.status == Status.UNOBSERVABLE
        return np.where(blank, np.nan, voltage_pu), np.sqrt(sigma_pu2), trust[judged + size :]

    def _factors(self, slot: int, scada: ScadaValues, voltage_pu: ComplexArray) -> Factors:
        """Each value as a current or a voltage on its bus's axis, brought up to date."""
        voltage_pu, is_voltage = voltage_pu[scada.bus], scada.branch == ChannelKind.VOLTAGE
        dated = np.nan_to_num(scada.slot, nan=slot)
        slots, levels = np.transpose(self._levels)
        growth = levels[-1] / np.interp(dated, slots, levels)
        regulating = self._graph.profile.held[scada.bus] | (scada.branch >= 0)
        growth[regulating, 1] = growth[is_voltage, 0] = 1
        value_pu = np.nan_to_num(scada.value_pu) * growth
        size_pu = np.where(is_voltage, 0.05, np.linalg.norm(value_pu, axis=1))[:, None]
        age_s = np.abs(slot - dated) / self._graph.fleet.rate_hz
        age_s[regulating, 1] *= 3
        variance = scada.sigma_pu**2 + (DRIFT_PER_S * age_s * size_pu) ** 2
        if spread := self._graph.fleet.spread:
            variance += (spread.injection_pu2[scada.bus] * ~is_voltage)[:, None]
        variance[np.isnan(scada.value_pu)] = _UNMEASURED_PU2
        axis, magnitude_pu = np.exp(1j * np.angle(voltage_pu)), np.maximum(abs(voltage_pu), 0.1)
        target = (value_pu[:, 0] - 1j * value_pu[:, 1]) / np.where(is_voltage, 1, magnitude_pu)
        return Factors(target * axis, axis, variance[:, 0], variance[:, 1])

    def _system(self, scada: ScadaValues, open_branches: IntArray) -> LeastSquares:
        """The graph's factors, and then one for each place of SCADA."""
        graph = self._graph
        bus, branch = np.append(graph.bus, scada.bus), np.append(graph.branch, scada.branch)
        model = MeasurementModel(graph.fleet.best_network, bus, branch)
        if self._solver is None or self._solver[0] != len(bus):
            self._solver = len(bus), LeastSquares(*model.pattern, len(graph.island), RESOLUTION_PU)
        self._solver[1].set_coefficients(model.entries(open_branches))
        return self._solver[1]
