"""What the case file alone says about the state, as factors that keep every bus estimable.

An *injection* prior holds the current into a bus near what its load and generation imply.
A *pull* holds a voltage very loosely near its usual value.
"""

from typing import Any

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.dc_flow import DcFlow
from gridtwin.grid.fleet import Fleet
from gridtwin.grid.network import BusKind
from gridtwin.model.algebra.least_squares import Factors
from gridtwin.model.compiled import compiled
from gridtwin.model.profile import Guess

LOAD_SPREAD = 0.25
"""A load's standard deviation, as a share of its size."""
DISPATCH_SPREAD = 0.25
CAPACITY_SPREAD = 0.1
REACTIVE_SPREAD = 0.4
EMPTY_BUS_SIGMA_PU = 5e-4
HELD_VOLTAGE_SIGMA_PU = 0.012
FREE_VOLTAGE_SIGMA_PU = 0.1
ANGLE_SIGMA_RAD = 0.3
FULL_SCATTER = 0.15
LEAST_WIDTH = 0.5
"""Generators' priors narrow, down to this share, as the measured flows come nearer the case's."""
HUB_NEIGHBOURS = 4


class Priors:
    """The injection priors come first, at `buses`, and then a pull for every bus."""

    def __init__(self, fleet: Fleet, flow: DcFlow) -> None:
        network = self._network = fleet.network
        branches, generators, size = network.branches, network.generators, len(network.buses)
        self.buses = np.flatnonzero(~_is_well_watched_hub(fleet))
        row_of = np.full(size, -1)
        row_of[self.buses] = np.arange(len(self.buses))
        ends = np.stack([branches.from_bus, branches.to_bus], axis=1)
        own, other = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
        self._kept = (row_of[own] >= 0) & np.repeat(branches.in_service, 4)
        pulls = len(self.buses) + np.arange(size)
        self.entry_rows = np.concatenate([row_of[own[self._kept]], row_of[self.buses], pulls])
        self.entry_buses = np.concatenate([other[self._kept], self.buses, np.arange(size)])

        def total(values: ComplexArray | FloatArray) -> FloatArray:
            return np.bincount(generators.bus, values.real * generators.in_service, size).astype(
                float
            )

        load = network.buses.load_pu
        active, reactive = total(flow.dispatch_pu), total(generators.power_pu.imag)
        generating = total(np.ones(len(generators))) > 0
        # Cases write "no limit" as 9999 MW or infinity, which says nothing of a unit's size.
        largest = np.abs(flow.dispatch_pu).max(initial=0.1)
        capacity = total(np.clip(generators.max_active_pu, 0, largest))
        held = generating & (network.buses.kind != BusKind.LOAD)
        active_sigma = DISPATCH_SPREAD * np.abs(active) + CAPACITY_SPREAD * capacity
        active_sigma += (network.buses.kind == BusKind.SLACK) * 0.03 * np.abs(load.real).sum()
        reactive_sigma = REACTIVE_SPREAD * (np.abs(active + 1j * reactive) + capacity) + 0.2 * held
        powers = [(active - load).conj(), -1j * reactive]
        self._currents = np.stack(powers, axis=1)[self.buses]
        self._currents /= flow.magnitude_pu[self.buses, None]
        sigmas = [LOAD_SPREAD * np.abs(load), active_sigma, reactive_sigma]
        self._variances = np.stack(sigmas, axis=1)[self.buses] ** 2
        pull_sigma = np.where(held, HELD_VOLTAGE_SIGMA_PU, FREE_VOLTAGE_SIGMA_PU)
        self._pulls = np.stack([flow.magnitude_pu, pull_sigma**2], axis=1)
        self.generating: BoolArray = generating[self.buses]
        self.empty: BoolArray = (~generating & (load == 0))[self.buses]

    def coefficients(self, open_branches: IntArray) -> ComplexArray:
        """One for each entry: the admittances without these branches, then the pulls' ones."""
        network = self._network
        two_port = network.branches.two_port * network.closed(open_branches)[:, None, None]
        shunts = network.buses.shunt_pu[self.buses]
        return np.concatenate([two_port.ravel()[self._kept], shunts, np.ones(len(network.buses))])

    def after(self, measured: Factors, guess: Guess) -> Factors:
        """The measured factors, followed by the priors at the guessed level and angles."""
        narrowing = min(max(guess.scatter / FULL_SCATTER, LEAST_WIDTH), 1.0) ** 2
        case = (self.buses, self._currents, self._variances, self._pulls)
        return Factors(*_extended(tuple(measured), case, guess.level, narrowing, guess.direction))


@compiled
def _extended(
    measured: tuple[Any, ...],
    case: tuple[IntArray, ComplexArray, FloatArray, FloatArray],
    level: float,
    narrowing: float,
    direction: ComplexArray,
) -> tuple[ComplexArray, ComplexArray, FloatArray, FloatArray]:
    """An injection's current has a part that scales and a fixed one, and its variances are of the
    load, the active and the reactive generation. A pull has a magnitude and its variance."""
    buses, currents, variances, pulls = case
    first = len(measured[0])
    size = first + len(buses) + len(pulls)
    target, axis = np.empty(size, np.complex128), np.empty(size, np.complex128)
    along, across = np.empty(size), np.empty(size)
    for k in range(first):
        target[k], axis[k] = measured[0][k], measured[1][k]
        along[k], across[k] = measured[2][k], measured[3][k]
    for row, bus in enumerate(buses):
        k = first + row
        axis[k] = direction[bus]
        target[k] = (level * currents[row, 0] + currents[row, 1]) * direction[bus]
        of_load = max(level, 0.5) ** 2 * variances[row, 0] + EMPTY_BUS_SIGMA_PU**2
        along[k] = narrowing * variances[row, 1] + of_load
        across[k] = narrowing * variances[row, 2] + of_load
    for bus in range(len(pulls)):
        k = first + len(buses) + bus
        target[k], axis[k] = pulls[bus, 0] * direction[bus], direction[bus]
        along[k], across[k] = pulls[bus, 1], ANGLE_SIGMA_RAD**2
    return target, axis, along, across


def _is_well_watched_hub(fleet: Fleet) -> BoolArray:
    """Buses with many neighbours, and every branch to them measured at both ends.

    Their priors would add little, and would make the factorisation several times as costly.
    """
    branches, size = fleet.network.branches, len(fleet.network.buses)
    currents = np.bincount(fleet.channels.branch[~fleet.is_voltage], minlength=len(branches))
    ends = np.stack([branches.from_bus, branches.to_bus])
    pairs = np.unique(np.sort(ends[:, branches.in_service], axis=0), axis=1)
    hub: BoolArray = np.bincount(pairs.ravel(), minlength=size) >= HUB_NEIGHBOURS
    hub[ends[:, branches.in_service & (currents < 2)]] = False
    return hub
