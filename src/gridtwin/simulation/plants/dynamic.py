"""The dynamic plant: machines, exciters and governors that swing on gridtwin's own network.

Invariant: the voltages that it reports solve the circuit exactly, for the machines' present state.
"""

import cmath
import logging
import math

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray
from gridtwin.simulation.plants.circuit import Circuit
from gridtwin.simulation.plants.eigenvalues import eigenvalues
from gridtwin.simulation.plants.machines import Machines
from gridtwin.simulation.plants.plant import Conditions, GridState
from gridtwin.simulation.plants.schedule import Schedule
from gridtwin.simulation.plants.trapezoid import Trapezoid
from gridtwin.simulation.plants.units import equip
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError
from gridtwin.simulation.scenario import Scenario

LONGEST_STEP_S = 1 / 50
AMBIENT_S = 1.0
"""How long a load remembers its random movement."""
DISPATCH_LAG_S = 3.0
"""Of the turbines behind their schedule, so that they follow ramps but no swing of the load."""
SECONDARY_GAIN = 0.5
"""Ratings a second for each per unit of frequency error: 40 s to settle, at a droop of 5%."""
SECONDARY_RANGE = 0.5
LOST_AFTER_SLIPS = 2
SLIP_MEMORY_S = 10.0
LOST_AT_SPEED_PU = 0.2
_HALVINGS = 3
_WARN_EVERY_S = 5.0

log = logging.getLogger(__name__)


class DynamicPlant:
    def __init__(
        self, flow: PowerFlow, schedule: Schedule, scenario: Scenario, rng: np.random.Generator
    ) -> None:
        network = flow.network
        self._flow, self._schedule, self._rng = flow, schedule, rng
        self._nominal_hz, self._ambient = scenario.frequency.nominal_hz, scenario.plant.ambient
        loading = schedule.loading(0.0)
        self._voltage = flow.solve(loading)
        units = equip(flow, loading, self._voltage, scenario.plant.dyr or network.dyr)
        self._units = units
        self._generator = np.array([unit.generator for unit in units])
        self._rating_pu = np.array([unit.rating_pu for unit in units])
        self._machines = machines = Machines(network, units, self._voltage, self._nominal_hz)
        self._rule = Trapezoid(machines)
        self._first_dispatch = flow.dispatch(loading, network.generators.in_service)[0]
        squared = np.abs(self._voltage) ** 2
        self._load_pu = network.buses.load_pu.conj() / np.where(squared > 0, squared, 1)
        self._idle_pu = machines.port_pu(machines.initial)

        self._time_s, self._warned_s = 0.0, -math.inf
        self._jitter = np.zeros(len(network.buses))
        self._deviation_hz = np.zeros(len(network.buses))
        self._secondary = 0.0
        self._planned_pu = np.zeros(machines.count)
        self._trouble: str | None = None
        self._slip_rad = np.zeros(machines.count)
        self._turn = np.ones(len(machines.port_bus), complex)
        """From each port's frame to the grid's. Synchronising a machine turns only this."""
        self._switch(Conditions())

    def advance(self, time_s: float) -> GridState:
        self._run_to(time_s)
        frequency_hz, angle_rad = self._schedule.wander(time_s)
        voltage, circuit = self._voltage * cmath.rect(1, angle_rad), self._circuit
        trouble, self._trouble = self._trouble, None
        return GridState(
            voltage,
            np.where(circuit.live, frequency_hz + self._deviation_hz, np.nan),
            circuit.faulted_branches,
            circuit.fault_currents(voltage),
            circuit.faulted_buses,
            circuit.bus_fault_currents(voltage),
            trouble,
        )

    def apply(self, time_s: float, conditions: Conditions) -> None:
        if np.isin(self._generator, conditions.stopped_generators).all():
            raise UnsolvableError("It would stop the last generator.")
        self._run_to(time_s)
        before, running = self._circuit, self._running
        self._switch(conditions)
        self._synchronise(before, running)
        try:
            self._rule.step(time_s, 0.0, self._terminals)
        except UnsolvableError as error:
            self._restart(str(error))
        self._voltage = self._solve()

    def eigenvalues(self) -> ComplexArray:
        return eigenvalues(self._machines, self._rule.state, self._terminals)

    def _switch(self, conditions: Conditions) -> None:
        machines = self._machines
        self._conditions = conditions
        self._running = ~np.isin(self._generator, conditions.stopped_generators)
        self._idle = np.flatnonzero(~self._running)
        admittance = machines.admittance_pu * self._running
        self._circuit = Circuit(self._flow.network, conditions, machines.bus, admittance)
        self._island = self._circuit.island[machines.bus]
        main = np.bincount(self._island, self._rating_pu * self._running).argmax()
        self._main: BoolArray = self._running & (self._island == main)
        self._set_inputs(self._time_s, 0.0)

    def _synchronise(self, before: Circuit, running: BoolArray) -> None:
        """Close onto an island or a machine in phase, as if the breaker had awaited the moment."""
        branches, machines = self._flow.network.branches, self._machines
        island, voltage = before.island.copy(), self._voltage.copy()
        for branch in np.flatnonzero(self._circuit.closed & ~before.closed):
            ends = branches.ends[branch]
            small, large = sorted(ends, key=lambda end: np.count_nonzero(island == island[end]))
            if island[small] != island[large]:
                joining = island == island[small]
                turn = cmath.rect(1, cmath.phase(voltage[large] * voltage[small].conjugate()))
                voltage[joining] *= turn
                self._turn[joining[machines.port_bus]] *= turn
                island[joining] = island[large]
        for port in np.flatnonzero(self._running & ~running):
            apart = voltage[machines.bus[port]] * self._idle_pu[port].conjugate()
            self._turn[port] = cmath.rect(1, cmath.phase(apart))

    def _run_to(self, time_s: float) -> None:
        start_s = self._time_s
        steps = math.ceil((time_s - start_s) / LONGEST_STEP_S - 1e-6)
        if time_s > start_s:
            steps = max(steps, 1)
            turned_rad = np.zeros(len(self._voltage))
            for end_s in [*np.linspace(start_s, time_s, steps + 1)[1:-1].tolist(), time_s]:
                turned_rad += self._step(end_s)
            self._deviation_hz = turned_rad / (math.tau * (time_s - start_s))

    def _step(self, end_s: float) -> FloatArray:
        """Returns the angle by which each voltage has turned."""
        start_s, before = self._time_s, self._voltage
        kept = math.exp((start_s - end_s) / AMBIENT_S)
        fresh = self._rng.normal(0, self._ambient * math.sqrt(1 - kept**2), len(self._jitter))
        self._jitter = kept * self._jitter + fresh
        self._time_s = end_s
        self._set_inputs(end_s, end_s - start_s)
        try:
            self._integrate(start_s, end_s, _HALVINGS)
            self._supervise(end_s - start_s)
        except UnsolvableError as error:
            self._restart(str(error))
            before = self._solve()
        self._voltage = self._solve()
        return np.angle(self._voltage * before.conj())

    def _integrate(self, start_s: float, end_s: float, halvings: int) -> None:
        try:
            self._rule.step(end_s, end_s - start_s, self._terminals)
        except UnsolvableError:
            if not halvings:
                raise
            middle_s = (start_s + end_s) / 2
            self._integrate(start_s, middle_s, halvings - 1)
            self._integrate(middle_s, end_s, halvings - 1)

    def _set_inputs(self, time_s: float, step_s: float) -> None:
        """The loads, and the turbines that follow their schedule. Steps are left to governors."""
        loading = self._schedule.loading(time_s)
        factor = loading.load * self._conditions.load * (1 + self._jitter)
        self._circuit.load(self._load_pu * factor)
        dispatch, _ = self._flow.dispatch(loading, self._flow.network.generators.in_service)
        share = self._secondary * self._main
        for forcing in self._conditions.forcings:
            wave = math.sin(math.tau * forcing.frequency_hz * (time_s - forcing.since_s))
            share += forcing.amplitude * wave * np.isin(self._generator, forcing.generators)
        planned = (dispatch - self._first_dispatch)[self._generator]
        self._planned_pu += (planned - self._planned_pu) * step_s / DISPATCH_LAG_S
        self._machines.drive(self._planned_pu + share * self._rating_pu)

    def _supervise(self, step_s: float) -> None:
        """Bring the largest island's frequency back. Raises UnsolvableError if the grid is lost."""
        error_pu = (self._machines.speed_pu(self._rule.state) - 1) * self._running
        inertia = self._machines.inertia * self._running + 1e-12
        island = self._island
        mean_pu = (
            np.bincount(island, inertia * error_pu)[island] / np.bincount(island, inertia)[island]
        )
        secondary = self._secondary - SECONDARY_GAIN * step_s * float(mean_pu[self._main][0])
        self._secondary = min(max(secondary, -SECONDARY_RANGE), SECONDARY_RANGE)
        self._slip_rad *= 1 - step_s / SLIP_MEMORY_S
        self._slip_rad += math.tau * self._nominal_hz * step_s * (error_pu - mean_pu)
        self._slip_rad *= self._running
        for trouble, share in (
            ("has fallen out of step", np.abs(self._slip_rad) / (math.tau * LOST_AFTER_SLIPS)),
            (f"is {LOST_AT_SPEED_PU:.0%} off its speed", np.abs(error_pu) / LOST_AT_SPEED_PU),
        ):
            if share.max() > 1:
                raise UnsolvableError(f"The {self._units[share.argmax()].label} {trouble}.")

    def _restart(self, reason: str) -> None:
        self._trouble = (
            f"{reason} The machines start again from their first state, under the events in force."
        )
        if self._time_s - self._warned_s >= _WARN_EVERY_S:
            self._warned_s = self._time_s
            log.warning("The grid is lost %.2f s into the run. %s", self._time_s, self._trouble)
        self._rule.restart()
        self._secondary = 0.0
        self._slip_rad[:], self._turn[:] = 0, 1

    def _solve(self) -> ComplexArray:
        internal = self._machines.internal_pu(self._rule.state)
        return self._circuit.solve(internal * self._turn[: len(internal)])

    def _terminals(self, internal_pu: ComplexArray) -> ComplexArray:
        voltage = self._circuit.solve(internal_pu * self._turn[: len(internal_pu)])
        ports: ComplexArray = voltage[self._machines.port_bus] / self._turn
        # A stopped machine idles against its first terminal voltage, ready to come back.
        ports[self._idle] = self._idle_pu[self._idle]
        return ports
