"""What the case file alone says about the state, as factors that keep every bus estimable.

An *injection* prior holds the current into a bus near what its load and generation imply.
A *setpoint* prior holds a generator's voltage near its setpoint.
A *pull* holds a voltage very loosely near those around it.

The case describes a calm grid. Each prior follows the snapshot's own level of load and voltage,
and widens with the *sag*: how far the voltages around its bus lie from that level.
"""

import math
from enum import IntEnum

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.equations import Factors
from gridtwin.model.graph.profile import Guess, Profile

LOAD_SPREAD = 0.25
"""A load's standard deviation, as a share of its size."""
DISPATCH_SPREAD = 0.25
CAPACITY_SPREAD = 0.1
REACTIVE_SPREAD = 0.4
EMPTY_BUS_SIGMA_PU = 5e-4
SETPOINT_SIGMA_PU = 0.012
MAX_SETPOINT_GAP_PU = 0.05
PULL_SIGMA_PU = 0.3
FULL_SCATTER = 0.15
WIDTH_RANGE = (0.5, 1.0)
"""Generators' priors narrow as the measured flows come nearer the case's."""
CALM_SAG = 0.03
"""Loading alone moves a voltage this far from the generators' level."""
TRANSIENT_REACTANCE = 0.3
"""Of a generator, on its own rating. A sag draws a current through it."""
HUB_NEIGHBOURS = 4

Expectations = tuple[IntArray, ComplexArray, FloatArray, FloatArray, float]
"""The priors' buses, the injections' currents and variances, the case's magnitudes, and the sag
that is usual. The currents are of the load, the active and the reactive generation. The variances
are of the same three, of what a sag of 1 pu draws from the generators, and of what they must supply
to hold a voltage 1 pu away from the neighbours'. The last is the case's."""
Levels = tuple[float, float, float, float]
"""The first four values of a guess."""


class PriorKind(IntEnum):
    EMPTY = 0
    LOAD = 1
    GENERATION = 2
    SETPOINT = 3


class Priors:
    """The injection and setpoint priors come first, at `buses`, and then a pull for every bus."""

    def __init__(self, fleet: Fleet, profile: Profile) -> None:
        network, flow = fleet.network, profile.flow
        generators, size = network.generators, len(network.buses)
        injected = self.injected = np.flatnonzero(~_is_well_watched_hub(fleet))
        self.buses: IntArray = np.concatenate([injected, np.flatnonzero(profile.held)])

        def total(values: ComplexArray | FloatArray) -> FloatArray:
            return np.bincount(generators.bus, values.real * generators.in_service, size).astype(
                float
            )

        load = network.buses.load_pu
        active, reactive = total(flow.dispatch_pu), total(generators.power_pu.imag)
        # Cases write "no limit" as 9999 MW or infinity, which says nothing of a unit's size.
        largest = np.abs(flow.dispatch_pu).max(initial=0.1)
        capacity = total(np.clip(generators.max_active_pu, 0, largest))
        active_sigma = DISPATCH_SPREAD * np.abs(active) + CAPACITY_SPREAD * capacity
        active_sigma += (network.buses.kind == BusKind.SLACK) * 0.03 * np.abs(load.real).sum()
        output = np.abs(active + 1j * reactive)
        reactive_sigma = REACTIVE_SPREAD * (output + capacity) + 0.2 * profile.held
        # A case whose voltage misses a setpoint was not solved for that reactive output.
        stiffness = np.abs(network.admittance().diagonal()) * profile.held
        gap = np.abs(flow.magnitude_pu - np.abs(network.buses.voltage_pu))
        reactive_sigma += stiffness * np.minimum(gap, MAX_SETPOINT_GAP_PU)
        rating = np.maximum(output, capacity) + 0.5 * profile.held
        powers = [-load.conj(), active + 0j, -1j * reactive]
        currents = np.stack(powers, axis=1) / flow.magnitude_pu[:, None]
        self._currents = currents[injected].astype(np.complex128)
        sigmas = [np.abs(load), active_sigma, reactive_sigma, rating / TRANSIENT_REACTANCE]
        self._variances = np.stack([*sigmas, stiffness, np.zeros(size)], axis=1)[injected] ** 2
        self.allow_for(fleet)
        kind = np.where(load == 0, PriorKind.EMPTY, PriorKind.LOAD)
        kind[generators.bus[generators.in_service]] = PriorKind.GENERATION
        self.kind = np.full(len(self.buses), PriorKind.SETPOINT)
        self.kind[: len(injected)] = kind[injected]
        noise = np.median(fleet.channels.sigma_magnitude_pu[fleet.is_voltage].tolist() or [0])
        usual = flow.magnitude_pu, CALM_SAG + 2 * float(noise)
        self.expectations: Expectations = self.buses, self._currents, self._variances, *usual

    def allow_for(self, fleet: Fleet) -> None:
        """The errors of the case, as far as this fleet knows them, unbalance every bus."""
        self._variances[:, 5] = fleet.spread.injection_pu2[self.injected] if fleet.spread else 0

    def without_generation(self, guess: Guess) -> tuple[ComplexArray, FloatArray]:
        """What each injection prior would hold if its generators had tripped, and its variance."""
        buses = self.injected
        load = guess.level * guess.ratio[buses] * guess.direction[buses] * self._currents[:, 0]
        return load, 2 * LOAD_SPREAD**2 * np.abs(load) ** 2


@compiled
def with_priors(
    expectations: Expectations,
    measured: Factors,
    first: int,
    levels: Levels,
    local: tuple[ComplexArray, FloatArray],
) -> tuple[FloatArray, Factors]:
    """The sag at each bus; and the `first` of these factors, followed by the priors."""
    buses, currents, variances, magnitude, calm_sag = expectations
    level, scatter, voltage_level, voltage_scatter = levels
    direction, ratio = local
    width = min(max(scatter / FULL_SCATTER, WIDTH_RANGE[0]), WIDTH_RANGE[1])
    sag = np.empty_like(ratio)
    for bus in range(len(sag)):
        sag[bus] = max(abs(ratio[bus] - voltage_level) - calm_sag, 0.0)
    size = first + len(buses) + len(magnitude)
    target, axis = np.empty(size, np.complex128), np.empty(size, np.complex128)
    along, across = np.empty(size), np.empty(size)
    for k in range(first):
        target[k], axis[k] = measured[0][k], measured[1][k]
        along[k], across[k] = measured[2][k], measured[3][k]
    discord = max(voltage_scatter**2 - SETPOINT_SIGMA_PU**2, 0.0)
    # Generators that all sag alike are as far from their calm output as those that differ.
    unrest = voltage_scatter**2 + max(abs(voltage_level - 1) - CALM_SAG, 0.0) ** 2 / 4
    unrest = max(unrest - SETPOINT_SIGMA_PU**2 / 2, 0.0)
    for row, bus in enumerate(buses):
        k, disturbance = first + row, sag[bus] ** 2 + unrest
        axis[k] = direction[bus]
        if row >= len(currents):
            target[k] = voltage_level * magnitude[bus] * direction[bus]
            along[k], across[k] = SETPOINT_SIGMA_PU**2 + 2 * disturbance, 100.0
            continue
        # A load is taken as an admittance. The widening covers one that holds its current.
        scale = ratio[bus] if sag[bus] else voltage_level
        drawn = level * (scale * currents[row, 0] + voltage_level * currents[row, 1])
        target[k] = (drawn + voltage_level * currents[row, 2]) * direction[bus]
        shared = max(level, 0.5) ** 2 * (LOAD_SPREAD**2 + disturbance) * variances[row, 0]
        shared += EMPTY_BUS_SIGMA_PU**2 + disturbance * variances[row, 3] + variances[row, 5]
        along[k] = width**2 * variances[row, 1] + shared
        across[k] = width**2 * variances[row, 2] + shared + discord * variances[row, 4]
    for bus in range(len(magnitude)):
        k = first + len(buses) + bus
        target[k], axis[k] = ratio[bus] * magnitude[bus] * direction[bus], direction[bus]
        along[k] = across[k] = PULL_SIGMA_PU**2 + math.sqrt(sag[bus])
    return sag, Factors(target, axis, along, across)


def _is_well_watched_hub(fleet: Fleet) -> BoolArray:
    """Buses with many neighbours, every branch to them measured at both ends, and no spur.

    Their priors would add little, and would make the factorisation several times as costly. But
    the bus at the end of a spur has nothing else to check the current into it.
    """
    branches, size = fleet.network.branches, len(fleet.network.buses)
    currents = np.bincount(fleet.channels.branch[fleet.on_branch], minlength=len(branches))
    ends = branches.ends.T
    pairs = np.unique(np.sort(ends[:, branches.in_service], axis=0), axis=1)
    neighbours = np.bincount(pairs.ravel(), minlength=size)
    hub: BoolArray = neighbours >= HUB_NEIGHBOURS
    hub[ends[:, branches.in_service & (currents < 2)]] = False
    hub[pairs[::-1][neighbours[pairs] == 1]] = False
    return hub
