"""Steady states from pandapower's Newton solver, on gridtwin's own admittance matrix."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.grid.dc_flow import dc_flow, islands
from gridtwin.grid.network import BusKind, Network
from gridtwin.grid.newton import solve_power_flow
from gridtwin.simulation.chord import Chord

CHORD_BUSES = 1000
"""From this size, a new Jacobian for every step of Newton's method would hold up a stream."""


class UnsolvableError(InputError):
    """The grid has no steady state under these conditions."""


@dataclass(frozen=True, eq=False)
class Loading:
    """A departure from the case. Generation follows the total load."""

    load: FloatArray | float = 1.0
    """A factor on each bus's load."""
    dispatch: FloatArray | float = 1.0
    """A factor on each generator's share."""
    setpoint: FloatArray | float = 1.0
    """A factor on the voltage that each bus's generators hold."""
    open_branches: IntArray = field(default_factory=no_rows)
    stopped_generators: IntArray = field(default_factory=no_rows)


class PowerFlow:
    """Generators hold their voltage without reactive limits. A dead island has zero voltage."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._flow = dc_flow(network)
        self._island = islands(network, network.closed())
        generators = network.generators
        running = np.flatnonzero(generators.in_service)
        is_slack = network.buses.kind[generators.bus[running]] == BusKind.SLACK
        ranked = generators.bus[
            running[np.lexsort((-generators.max_active_pu[running], ~is_slack))]
        ]
        largest = ranked[np.unique(self._island[ranked], return_index=True)[1]]
        self.slacks = np.union1d(largest, generators.bus[running[is_slack]])
        if not len(self.slacks):
            raise UnsolvableError(f"Grid {network.name} has no generator in service to simulate.")
        self._live = np.isin(self._island, self._island[self.slacks])
        self._chords: dict[tuple[bytes, bytes], Chord] = {}
        """The last one, by its open branches and held buses."""

    def splits(self, open_branches: IntArray) -> bool:
        """Whether opening these branches cuts a part of the grid off."""
        opened = islands(self.network, self.network.closed(open_branches))
        return bool(opened.max() > self._island.max())

    def solve(self, loading: Loading, start_pu: ComplexArray | None = None) -> ComplexArray:
        """Every bus's voltage. `start_pu` is a nearby state to begin from."""
        network, generators = self.network, self.network.generators
        if len(loading.open_branches) and self.splits(loading.open_branches):
            raise UnsolvableError("It would cut a part of the grid off, which is not simulated.")
        running = generators.in_service.copy()
        running[loading.stopped_generators] = False
        if not np.isin(self.slacks, generators.bus[running]).all():
            raise UnsolvableError("It would stop the slack generator, which balances the grid.")
        held = np.zeros(len(network.buses), bool)
        held[generators.bus[running]] = True
        held &= network.buses.kind != BusKind.LOAD
        held[self.slacks] = True
        power, level = self._injections(loading, running)
        setpoint = self._flow.magnitude_pu * loading.setpoint

        def first(start: ComplexArray) -> ComplexArray:
            magnitude = np.where(held | (start == 0), setpoint, np.abs(start))
            return np.asarray(magnitude * np.exp(1j * np.angle(start)))

        key, roles = (
            (loading.open_branches.tobytes(), held.tobytes()),
            (self.slacks, held, self._live),
        )
        if start_pu is not None and (chord := self._chords.get(key)):
            voltage = chord.solve(power, first(start_pu) * self._live)
            if voltage is not None:
                return voltage
        admittance = sparse.csr_matrix(network.admittance(loading.open_branches))
        for start in (start_pu, network.buses.voltage_pu, self._flow.voltage_pu(level)):
            if start is not None:
                voltage = solve_power_flow(admittance, power, first(start), *roles)
                if voltage is not None:
                    if start_pu is not None and len(voltage) >= CHORD_BUSES:
                        self._chords = {key: Chord(admittance, voltage, *roles)}
                    return voltage
        raise UnsolvableError(
            f"The power flow of grid {network.name} has no solution at {level:.0%} of its load."
        )

    def dispatch(self, loading: Loading, running: BoolArray) -> tuple[FloatArray, float]:
        """Each generator's active power before the slack settles the losses, and the load level."""
        buses, generators, island = self.network.buses, self.network.generators, self._island
        load = buses.load_pu * loading.load
        size, where = island.max() + 1, island[generators.bus]
        demand = np.bincount(island, load.real + buses.shunt_pu.real)
        usual = np.bincount(island, buses.load_pu.real + buses.shunt_pu.real)
        level = np.divide(demand, usual, out=np.ones(size), where=usual > 0)
        # Losses grow with the square of the load. Left to the slack, they would overload it.
        losses = np.bincount(where, self._flow.dispatch_pu, size) - usual
        wanted = demand + losses * level**2
        shares = self._flow.dispatch_pu * loading.dispatch * running
        offered = np.bincount(where, shares, size)
        active = shares * np.divide(wanted, offered, out=np.ones(size), where=offered > 0)[where]
        return active, float(level[np.argmax(usual)])

    def _injections(self, loading: Loading, running: BoolArray) -> tuple[ComplexArray, float]:
        generators = self.network.generators
        active, level = self.dispatch(loading, running)
        power = -(self.network.buses.load_pu * loading.load)
        np.add.at(power, generators.bus, active + 1j * generators.power_pu.imag * running)
        return power, level
