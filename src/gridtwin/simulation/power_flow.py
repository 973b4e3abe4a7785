"""Steady states from pandapower's Newton solver, on gridtwin's own admittance matrix."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.grid.dc_flow import dc_flow, islands
from gridtwin.grid.network import BusKind, Network

PLAUSIBLE_VOLTAGE_PU = (0.5, 1.6)
"""Newton's method can converge on a collapsed state, which no grid could hold."""
_OPTIONS = {
    "algorithm": "nr",
    "tolerance_mva": 1e-9,  # In per unit, whatever its name says.
    "max_iteration": 15,
    "numba": False,
    "voltage_depend_loads": False,
    "distributed_slack": False,
    "v_debug": False,
    "use_umfpack": False,
    "permc_spec": None,
}
_UNUSED_TABLES = ("bus_dc", "gen", "branch", "branch_dc", "tcsc", "svc", "ssc", "vsc", "source_dc")
_TABLE_WIDTH = 64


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
        admittance = sparse.csr_matrix(network.admittance(loading.open_branches))
        setpoint = self._flow.magnitude_pu * loading.setpoint
        for start in (start_pu, network.buses.voltage_pu, self._flow.voltage_pu(level)):
            if start is not None:
                magnitude = np.where(held | (start == 0), setpoint, np.abs(start))
                voltage = self._newton(admittance, power, magnitude, np.angle(start), held)
                if voltage is not None:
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

    def _newton(
        self,
        admittance: "sparse.csr_matrix[np.complex128]",
        power_pu: ComplexArray,
        magnitude_pu: FloatArray,
        angle_rad: FloatArray,
        held: BoolArray,
    ) -> ComplexArray | None:
        # It takes seconds to import, and the page loads this module without solving anything.
        from pandapower.pypower.newtonpf import newtonpf

        case: dict[str, object] = {name: np.zeros((0, _TABLE_WIDTH)) for name in _UNUSED_TABLES}
        case |= {"baseMVA": 1.0, "bus": np.zeros((len(held), _TABLE_WIDTH)), "internal": {}}
        generating = np.setdiff1d(np.flatnonzero(held & self._live), self.slacks)
        roles = (self.slacks, generating, np.flatnonzero(~held & self._live))
        start = magnitude_pu * np.exp(1j * angle_rad)
        with warnings.catch_warnings():
            # Divergence overflows and meets singular matrices. It is reported by the result.
            warnings.simplefilter("ignore")
            voltage, converged, *_ = newtonpf(admittance, power_pu, start, *roles, case, _OPTIONS)
        magnitude = np.abs(voltage[self._live])
        low, high = PLAUSIBLE_VOLTAGE_PU
        if not (converged and low < magnitude.min() and magnitude.max() < high):
            return None
        return np.where(self._live, voltage, 0j)
