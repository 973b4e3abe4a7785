"""The bus-branch model of a grid, in per unit.

Arrays are indexed by *row*, the position in the case file. The numbers that the case gives its
buses are labels: they appear in input, output and messages, and nowhere in the algebra.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError


class BusKind(IntEnum):
    """A bus's role in the power flow, numbered as MATPOWER does."""

    LOAD = 1
    GENERATOR = 2
    SLACK = 3
    ISOLATED = 4


@dataclass(frozen=True, eq=False)
class Buses:
    number: IntArray
    name: tuple[str, ...]
    """Empty text where the case gives no name."""
    kind: IntArray
    load_pu: ComplexArray
    shunt_pu: ComplexArray
    base_kv: FloatArray
    """Line to line; 0 where the case does not say."""
    voltage_pu: ComplexArray
    """As the case states it, which need not be a solved power flow."""
    position: FloatArray | None = None
    """Diagram coordinates of shape (buses, 2), where the case has them."""
    internal: BoolArray | None = None
    """Star points and open line ends, which the case does not list and no PMU can sit at."""
    band_pu: FloatArray | None = None
    """Shape (buses, 2): the lowest and the highest voltage allowed; NaN where the case has none."""

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections, each behind an ideal transformer at its from end."""

    from_bus: IntArray
    to_bus: IntArray
    series_pu: ComplexArray
    """The series admittance."""
    shunt_from_pu: ComplexArray
    shunt_to_pu: ComplexArray
    ratio: ComplexArray
    """The tap ratio with its phase shift; 1 for a line."""
    in_service: BoolArray
    rating_mva: FloatArray | None = None
    """For continuous use; infinite where the case has none."""
    circuit_id: tuple[str, ...] = ()
    """What the case calls each of several parallel branches, if it says."""

    def __len__(self) -> int:
        return len(self.from_bus)

    @cached_property
    def ends(self) -> IntArray:
        """Shape (branches, 2): the from bus and the to bus."""
        return np.stack([self.from_bus, self.to_bus], axis=1)

    @cached_property
    def two_port(self) -> ComplexArray:
        """Shape (branches, 2, 2): [I_from, I_to] = two_port @ [V_from, V_to] while closed."""
        admittance = np.empty((len(self), 2, 2), np.complex128)
        admittance[:, 0, 0] = (self.series_pu + self.shunt_from_pu) / np.abs(self.ratio) ** 2
        admittance[:, 0, 1] = -self.series_pu / self.ratio.conj()
        admittance[:, 1, 0] = -self.series_pu / self.ratio
        admittance[:, 1, 1] = self.series_pu + self.shunt_to_pu
        return admittance


@dataclass(frozen=True)
class Nameplate:
    """What a .dyr file takes from the case about a generator."""

    identifier: str
    """Tells the generators of one bus apart."""
    base_mva: float
    source_pu: complex | None = None
    """The impedance behind which a classical machine sits, on its own base."""


@dataclass(frozen=True, eq=False)
class Generators:
    bus: IntArray
    power_pu: ComplexArray
    max_active_pu: FloatArray
    setpoint_vm_pu: FloatArray
    in_service: BoolArray
    nameplates: tuple[Nameplate, ...] = ()
    """One for each generator, or none."""

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    aliases: Mapping[int | str, int] = field(default_factory=dict)
    """Rows of the buses that closed switches merged away, by number and by name."""
    dyr: Path | None = None
    """The machines' data, for a built-in grid that comes with them."""

    @cached_property
    def is_transformer(self) -> BoolArray:
        branches, base_kv = self.branches, self.buses.base_kv
        steps: BoolArray = base_kv[branches.from_bus] != base_kv[branches.to_bus]
        return steps | np.not_equal(branches.ratio, 1)

    def closed(self, open_branches: IntArray | None = None) -> BoolArray:
        """Which branches conduct: those in service in the case, less `open_branches`."""
        closed = self.branches.in_service.copy()
        if open_branches is not None:
            closed[open_branches] = False
        return closed

    def admittance(self, open_branches: IntArray | None = None) -> sparse.csr_array[np.complex128]:
        """The matrix that turns bus voltages into injected currents."""
        closed = self.closed(open_branches)
        ends = self.branches.ends[closed]
        diagonal = np.arange(len(self.buses))
        rows = np.concatenate([np.repeat(ends, 2, axis=1).ravel(), diagonal])
        columns = np.concatenate([np.tile(ends, 2).ravel(), diagonal])
        values = np.concatenate([self.branches.two_port[closed].ravel(), self.buses.shunt_pu])
        return sparse.coo_array((values, (rows, columns)), shape=(len(diagonal),) * 2).tocsr()

    def injections(
        self, voltage_pu: ComplexArray, open_branches: IntArray | None = None
    ) -> ComplexArray:
        """The current that each bus injects."""
        injected: ComplexArray = self.buses.shunt_pu * voltage_pu
        ends, size = self.branches.ends.ravel(), len(self.buses)
        currents = self.branch_currents(voltage_pu, open_branches).ravel()
        injected.real += np.bincount(ends, currents.real, size)
        injected.imag += np.bincount(ends, currents.imag, size)
        return injected

    def adjacency(
        self, closed: BoolArray, weights: FloatArray | None = None
    ) -> sparse.csr_array[np.float64]:
        """The closed branches as a graph, each in one direction. Parallel ones' weights add up."""
        values = np.ones(len(closed)) if weights is None else weights
        ends = tuple(self.branches.ends[closed].T)
        return sparse.csr_array((values[closed], ends), (len(self.buses),) * 2)

    def branch_currents(
        self, voltage_pu: ComplexArray, open_branches: IntArray | None = None
    ) -> ComplexArray:
        """Shape (branches, 2): the current into each branch at its from end and its to end."""
        currents = np.einsum("bij,bj->bi", self.branches.two_port, voltage_pu[self.branches.ends])
        return np.where(self.closed(open_branches)[:, None], currents, 0)

    def bus_row(self, number: int) -> int:
        """The row of the bus that the case calls `number`."""
        if number not in self._bus_rows:
            raise InputError(f"Grid {self.name} has no bus {number}. Use the case's bus numbers.")
        return self._bus_rows[number]

    def branches_between(self, bus: int, to_bus: int) -> list[int]:
        rows = self._branch_rows.get(frozenset((self.bus_row(bus), self.bus_row(to_bus))))
        if not rows:
            raise InputError(f"Grid {self.name} has no branch between buses {bus} and {to_bus}.")
        return rows

    def branch_row(self, bus: int, to_bus: int, circuit: int = 1) -> int:
        """The row of a branch, from the numbers of its buses in either order."""
        rows = self.branches_between(bus, to_bus)
        if not 1 <= circuit <= len(rows):
            raise InputError(
                f"Grid {self.name} has no circuit {circuit} between buses {bus} and {to_bus}. "
                f"Circuits there count from 1 to {len(rows)}, in the case's order."
            )
        return rows[circuit - 1]

    @cached_property
    def circuit(self) -> IntArray:
        """Each branch's place among those between the same two buses, from 1."""
        circuit = np.empty(len(self.branches), np.int64)
        for rows in self._branch_rows.values():
            circuit[rows] = np.arange(1, len(rows) + 1)
        return circuit

    def branch_label(self, row: int) -> str:
        """A branch as people name it: '6–8', or '6–8 #2' for a second circuit."""
        ends = self.buses.number[self.branches.ends[row]]
        return f"{ends[0]}–{ends[1]}{self.circuit_label(row)}"

    def circuit_label(self, row: int) -> str:
        return "" if self.circuit[row] == 1 else f" #{self.circuit[row]}"

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the buses and branches, but not the loads or the name. Stored in models."""
        branches = self.branches
        digest = hashlib.sha256()
        for whole in (self.buses.number, branches.from_bus, branches.to_bus, branches.in_service):
            digest.update(whole.astype("<i8").tobytes())
        for values in (branches.two_port.ravel(), self.buses.shunt_pu):
            # Rounded, because the last bits of a division differ between processors.
            digest.update(np.rint(values.view(np.float64) * 1e5 + 0.137).astype("<i8").tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def _bus_rows(self) -> dict[int, int]:
        merged = {key: row for key, row in self.aliases.items() if isinstance(key, int)}
        return merged | {number: row for row, number in enumerate(self.buses.number.tolist())}

    @cached_property
    def _branch_rows(self) -> dict[frozenset[int], list[int]]:
        rows: dict[frozenset[int], list[int]] = {}
        for row, pair in enumerate(self.branches.ends.tolist()):
            rows.setdefault(frozenset(pair), []).append(row)
        return rows
