"""What if this branch tripped now? A power flow from an estimated state.

Every bus keeps the power that the state implies, and every generator its voltage. The slack
generator settles the losses, and all generators share what a split takes away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridtwin.analytics.flows import Flows, flows
from gridtwin.analytics.limits import Limits, limits_of
from gridtwin.analytics.outage_screen import screen_outages
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.words import (
    amount,
    branch_place,
    branch_words,
    buses_words,
    numbers,
    sentence,
)
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import BusKind, Network
from gridtwin.grid.newton import solve_power_flow

DEAD_PU = 0.1
VOLTAGE_WEIGHT = 10.0
"""In `severity`, 0.01 pu beyond a band weighs as much as 10% of a rating."""
NO_SOLUTION_SEVERITY = 1000.0
LEAST_SOLVED = 15
_STRAIN_WEIGHT = 1e-3


@dataclass(frozen=True)
class Violation:
    kind: str
    """'overload', with a share of the rating as its value, or 'voltage_limit', with pu."""
    text: str
    value: float
    limit: float
    new: bool
    """The state itself is within this limit."""
    bus: int
    to_bus: int | None = None
    circuit: int | None = None


@dataclass(frozen=True, eq=False)
class WhatIf:
    branch: int
    outcome: str
    """'solved', 'splits' (and the rest is solved) or 'no_solution'."""
    text: str
    voltage_pu: ComplexArray
    """Zero at the lost buses, and NaN everywhere if there is no solution."""
    flows: Flows
    violations: tuple[Violation, ...]
    """The worst first."""
    lost_buses: tuple[int, ...]
    """Numbers of the buses that the trip cuts off."""
    severity: float
    """By how much the trip adds to all violations. The largest move of a voltage breaks ties."""


def what_if(
    network: Network,
    voltage_pu: ComplexArray,
    open_branches: IntArray,
    branch: int,
    settings: WatchSettings | None = None,
) -> WhatIf:
    """`branch` is a row. Raises InputError if it is open, or if a connected bus has no value."""
    if not 0 <= branch < len(network.branches):
        raise InputError(f"Grid {network.name} has no branch in row {branch}.")
    if not network.closed(open_branches)[branch]:
        raise InputError(sentence(f"{branch_words(network, branch)} is already open"))
    return _Study(network, voltage_pu, open_branches, limits_of(network, settings)).trip(branch)


def worst_outages(
    network: Network,
    voltage_pu: ComplexArray,
    open_branches: IntArray,
    settings: WatchSettings | None = None,
    count: int = 5,
) -> list[WhatIf]:
    """The most severe first, among the trips that leave the grid in one piece."""
    study = _Study(network, voltage_pu, open_branches, limits_of(network, settings))
    allowed_mva = study.limits.rating_mva * study.limits.max_loading
    headroom_pu = np.nan_to_num(np.abs(voltage_pu) - study.limits.min_vm_pu)
    # A generator holds its voltage.
    headroom_pu[network.generators.bus[network.generators.in_service]] = 1
    suspects = screen_outages(
        network, study.flows, allowed_mva, headroom_pu, max(3 * count, LEAST_SOLVED)
    )
    return sorted(map(study.trip, suspects.tolist()), key=lambda one: -one.severity)[:count]


class _Study:
    def __init__(
        self, network: Network, voltage_pu: ComplexArray, opened: IntArray, limits: Limits
    ) -> None:
        self._network, self._opened, self.limits = network, opened, limits
        self._island = islands(network, network.closed(opened))
        generators, known = network.generators, np.isfinite(voltage_pu)
        self._voltage = np.where(known, voltage_pu, 0)
        self._generating = np.zeros(len(known), np.bool_)
        self._generating[generators.bus[generators.in_service]] = True
        fed = self._island[self._generating & (np.abs(self._voltage) > DEAD_PU)]
        self._live = np.isin(self._island, fed)
        if (blank := np.flatnonzero(~known & (self._live | (not len(fed))))).size:
            raise InputError(
                f"The estimate has no value at {buses_words(numbers(network, blank))}, and a "
                "power flow needs them all. Restore their PMUs, or estimate with guided."
            )
        if not len(fed):
            raise InputError(f"Grid {network.name} has no running generator for a power flow.")
        self._power = self._voltage * (network.admittance(opened) @ self._voltage).conj()
        self.flows = flows(network, self._voltage, opened, limits.rating_mva)
        self._excess = self._excesses(self._voltage, self.flows, self._live)

    def trip(self, branch: int) -> WhatIf:
        network, opened = self._network, np.union1d(self._opened, [branch]).astype(np.int64)
        island = islands(network, network.closed(opened))
        lost = self._cut_off(island, branch)
        voltage = self._solve(opened, island, lost)
        cut_off = numbers(network, np.flatnonzero(lost))
        opening = f"if {branch_words(network, branch)} tripped,"
        if voltage is None:
            blank = np.full(len(island), complex(np.nan, np.nan))
            text = sentence(f"{opening} the power flow has no solution: voltages may collapse")
            found = flows(network, blank, opened)
            return WhatIf(
                branch, "no_solution", text, blank, found, (), cut_off, NO_SOLUTION_SEVERITY
            )
        found, live = flows(network, voltage, opened, self.limits.rating_mva), self._live & ~lost
        excess = self._excesses(voltage, found, live)
        violations = self._violations(voltage, found, excess)
        added = float(np.maximum(excess - self._excess, 0).sum())
        moved = float(np.abs(np.abs(voltage) - np.abs(self._voltage))[live].max())
        news = [one.text for one in violations if one.new]
        effects = [f"{buses_words(cut_off)} would be cut off"] if cut_off else []
        effects += news[:1] or [f"no {'further ' * bool(violations)}limit would be broken"]
        effects += [f"{len(news) - 1} more would be beyond a limit"] * (len(news) > 1)
        if not news:
            effects += [f"voltages would move by up to {moved:.3f} pu"]
        text = sentence(f"{opening} {'; '.join(effects)}")
        outcome, severity = "splits" if cut_off else "solved", added + _STRAIN_WEIGHT * moved
        return WhatIf(branch, outcome, text, voltage, found, violations, cut_off, severity)

    def _cut_off(self, island: IntArray, branch: int) -> BoolArray:
        """The side of a split that has no generator, or else the smaller."""
        sides = [island == island[end] for end in self._network.branches.ends[branch]]
        lost: BoolArray = min(sides, key=lambda side: (self._generating[side].any(), side.sum()))
        return np.asarray(lost & self._live & (sides[0] != sides[1]))

    def _solve(self, opened: IntArray, island: IntArray, lost: BoolArray) -> ComplexArray | None:
        buses, live, power = self._network.buses, self._live & ~lost, self._power.copy()
        output = np.maximum(power.real + buses.load_pu.real, 0) * (self._generating & live)
        sharing = output * np.isin(self._island, self._island[lost])
        if sharing.any():
            power += power[lost].real.sum() * sharing / sharing.sum()
        ranked = np.flatnonzero(self._generating & live)
        ranked = ranked[np.lexsort((-output[ranked], buses.kind[ranked] != BusKind.SLACK))]
        slacks = np.sort(ranked[np.unique(island[ranked], return_index=True)[1]])
        held = self._generating & (buses.kind != BusKind.LOAD)
        admittance = sparse.csr_matrix(self._network.admittance(opened))
        start = np.where(live, self._voltage, 1)
        return solve_power_flow(admittance, power, start, slacks, held, live)

    def _excesses(self, voltage_pu: ComplexArray, found: Flows, live: BoolArray) -> FloatArray:
        """How far each bus, and then each branch, is beyond its limit."""
        magnitude, limits = np.abs(voltage_pu), self.limits
        outside = np.maximum(limits.min_vm_pu - magnitude, magnitude - limits.max_vm_pu) * live
        excess = np.append(VOLTAGE_WEIGHT * outside, found.loading - limits.max_loading)
        return np.fmax(excess, 0)

    def _violations(
        self, voltage_pu: ComplexArray, found: Flows, excess: FloatArray
    ) -> tuple[Violation, ...]:
        network, limits, violations = self._network, self.limits, []
        for index in np.argsort(-excess)[: np.count_nonzero(excess)].tolist():
            new, row = bool(self._excess[index] == 0), index - len(voltage_pu)
            if row >= 0:
                value, place = float(found.loading[row]), branch_place(network, row)
                rating = amount(limits.rating_mva[row])
                text = f"{branch_words(network, row)} would carry {value:.0%} of its {rating} MVA"
                one = Violation("overload", text, value, limits.max_loading, new, **place)
            else:
                value, bus = float(abs(voltage_pu[index])), int(network.buses.number[index])
                limit = float(np.clip(value, limits.min_vm_pu[index], limits.max_vm_pu[index]))
                text = f"bus {bus} would be at {value:.3f} pu"
                one = Violation("voltage_limit", text, value, limit, new, bus)
            violations.append(one)
        return tuple(violations)
