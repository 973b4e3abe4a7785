"""The grid as its machines see it: linear, with each load an admittance.

    (Y + loads + faults + machines) V = Σ E / z,  for machines of voltage E behind impedance z

One sparse solve gives every voltage exactly, however deep a fault and whatever the islands.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtwin.arrays import BoolArray, ComplexArray, IntArray
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.plant import Conditions, LineFault

LEAST_FAULT_PU = 1e-6
"""A fault of no impedance has this reactance, which leaves the bus's voltage an angle."""


class Circuit:
    """For one state of the switches. `load` must be called before `solve`."""

    def __init__(
        self,
        network: Network,
        conditions: Conditions,
        machine_bus: IntArray,
        machine_pu: ComplexArray,
    ) -> None:
        """`machine_pu` is each machine's admittance, and 0 for one that is stopped."""
        size, branches = len(network.buses), network.branches
        self.closed = network.closed(conditions.open_branches)
        self.island = islands(network, self.closed)
        self.live: BoolArray = np.isin(self.island, self.island[machine_bus[machine_pu != 0]])
        self._machine_bus, self._machine_pu = machine_bus, machine_pu
        faults = [fault for fault in conditions.line_faults if self.closed[fault.branch]]
        self.faulted_branches = faulted = np.array([fault.branch for fault in faults], np.int64)
        self._fault_ends = branches.ends[faulted]
        self._fault_ports = np.reshape([_two_port(network, one) for one in faults], (-1, 2, 2))

        self._bus_fault_pu = np.zeros(size, np.complex128)
        for fault in conditions.bus_faults:
            self._bus_fault_pu[fault.bus] += 1 / _at_least(fault.impedance_pu)
        self.faulted_buses = np.flatnonzero(self._bus_fault_pu)
        shunt = self._at_buses(machine_pu) + self._bus_fault_pu
        ends = np.repeat(self._fault_ends, 2, axis=1).ravel(), np.tile(self._fault_ends, 2).ravel()
        faulty = sparse.csr_array((self._fault_ports.ravel(), ends), (size, size))
        matrix = network.admittance(conditions.open_branches) + faulty
        # Buses that no machine feeds get the equation V = 0.
        self._unloaded = np.where(self.live, matrix.diagonal() + shunt, 1)
        self._matrix = matrix.tocsc()
        self._matrix.data *= self.live[self._matrix.indices]
        self._matrix.setdiag(np.ones(size, np.complex128))
        self._matrix.sort_indices()
        columns = np.repeat(np.arange(size), np.diff(self._matrix.indptr))
        self._diagonal = np.flatnonzero(self._matrix.indices == columns)

    def load(self, admittance_pu: ComplexArray) -> None:
        self._matrix.data[self._diagonal] = self._unloaded + admittance_pu * self.live
        self._factors = splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def solve(self, internal_pu: ComplexArray) -> ComplexArray:
        """Every bus's voltage, from the machines' own."""
        return self._factors.solve(self._at_buses(self._machine_pu * internal_pu))

    def fault_currents(self, voltage_pu: ComplexArray) -> ComplexArray:
        currents: ComplexArray = np.einsum(
            "bij,bj->bi", self._fault_ports, voltage_pu[self._fault_ends]
        )
        return currents

    def bus_fault_currents(self, voltage_pu: ComplexArray) -> ComplexArray:
        return self._bus_fault_pu[self.faulted_buses] * voltage_pu[self.faulted_buses]

    def _at_buses(self, of_machines: ComplexArray) -> ComplexArray:
        total = np.zeros(len(self.live), np.complex128)
        np.add.at(total, self._machine_bus, of_machines)
        return total


def _two_port(network: Network, fault: LineFault) -> ComplexArray:
    """What a fault at p adds to its branch, of series impedance z, whose shunts stay at the ends.

    Unfaulted, the point has the voltage (1 − p) V_from + p V_to, behind p (1 − p) z. The ends
    supply the fault's current in the same shares.
    """
    branches, p = network.branches, fault.position
    shares = np.array([(1 - p) / branches.ratio[fault.branch], p])
    behind = p * (1 - p) / branches.series_pu[fault.branch]
    added: ComplexArray = np.outer(shares.conj(), shares) / _at_least(fault.impedance_pu + behind)
    return added


def _at_least(impedance_pu: complex) -> complex:
    return impedance_pu if abs(impedance_pu) > LEAST_FAULT_PU else 1j * LEAST_FAULT_PU
