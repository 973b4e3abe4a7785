"""The part of the grid around a step, as it was just before.

Its size is bounded, so weighing causes costs the same on any grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gridtwin.analytics.centre import centre
from gridtwin.analytics.steps import Step
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import BusKind

MOST_BUSES = 130
_SEEDS = 4
_DEAD_PU = 0.2
_STEADY_ERROR_PU = 3e-4


@dataclass(eq=False)
class Beliefs:
    """What the detectors have found, and each later step is judged by."""

    open: BoolArray
    """For each branch: it is in service in the case, and open now."""
    stopped: BoolArray
    """For each bus: its generators have tripped."""
    gain: ComplexArray
    """For each PMU: what it reads over what it should."""
    wrong: BoolArray
    """For each channel: it reads something else."""
    apart: BoolArray
    """For each bus: it is cut off from the grid, and its phasors turn on their own."""

    @classmethod
    def at_first(cls, fleet: Fleet) -> "Beliefs":
        network = fleet.network
        sizes = len(network.branches), len(network.buses), len(fleet.channels)
        opened, stopped, wrong = (np.zeros(size, np.bool_) for size in sizes)
        return cls(opened, stopped, np.ones(len(fleet.pmus), np.complex128), wrong, stopped.copy())


class Region:
    """Arrays are over its own `buses`, `channels` and `branches`, which hold rows of the grid."""

    def __init__(self, fleet: Fleet, step: Step, beliefs: Beliefs, seeds: IntArray) -> None:
        self.fleet, self.step, self.beliefs = fleet, step, beliefs
        network, opened = fleet.network, np.flatnonzero(beliefs.open)
        voltage = centre(step.voltage_pu, np.full(len(network.buses), 0.01))[0]
        self.buses = buses = _nearest(
            fleet, seeds[:_SEEDS], (np.abs(voltage) > _DEAD_PU) & ~beliefs.apart
        )
        self.index = np.full(len(network.buses), -1)
        """Of each bus of the grid among `buses`."""
        self.index[buses] = np.arange(len(buses))
        self.voltage_pu, self._ticks_pu = voltage[buses], step.voltage_pu[:, buses]
        inside, ends = self.index[network.branches.ends] >= 0, network.branches.ends
        self.branches = np.flatnonzero(inside.all(axis=1) & network.branches.in_service)
        self.interior = np.ones(len(buses), np.bool_)
        """The buses whose branches are all in the region. Only they obey Kirchhoff's law in it."""
        leaving = ~inside.all(axis=1) & network.branches.in_service
        self.interior[self.index[ends[leaving][inside[leaving]]]] = False
        self.admittance_pu: ComplexArray = network.admittance(opened)[buses][:, buses].toarray()
        self._read_channels(opened)
        self._read_equipment()

    @cached_property
    def flow_pu(self) -> tuple[ComplexArray, FloatArray]:
        """The current into each branch's from end, were it closed, and how well that is known."""
        branches = self.fleet.network.branches
        ends = self._ticks_pu[:, self.index[branches.ends[self.branches]]]
        return _with_error((ends * branches.two_port[self.branches, 0]).sum(axis=2))

    def is_only_way(self, branch: int) -> bool:
        network = self.fleet.network
        closed = network.closed(np.append(np.flatnonzero(self.beliefs.open), branch))
        near, far = islands(network, closed)[network.branches.ends[branch]]
        return bool(near != far and not self.beliefs.open[branch])

    def _read_channels(self, opened: IntArray) -> None:
        fleet, step, model = self.fleet, self.step, self.fleet.model
        gain = self.beliefs.gain[fleet.channels.pmu]
        conducting = model.conducting(opened)
        outside = (self.index[model.near] < 0) | (self.index[model.far] < 0)
        usable = np.isfinite(step.change) & ~self.beliefs.wrong
        self.channels = rows = np.flatnonzero(
            usable & ~np.logical_or.reduceat(outside, model.first)
        )
        self.before, self.after = (step.before / gain)[rows], (step.after / gain)[rows]
        self.row = np.full(len(fleet.channels), -1)
        """Of each channel of the fleet among `channels`."""
        self.row[rows] = np.arange(len(rows))
        self.measurement = np.zeros((len(rows), len(self.buses)), np.complex128)
        terms = np.flatnonzero((self.row[model.channel] >= 0) & conducting)
        for side, bus in enumerate((model.near, model.far)):
            place = self.row[model.channel[terms]], self.index[bus[terms]]
            np.add.at(self.measurement, place, model.coefficients[terms, side])
        moved, is_voltage = np.abs(self.after - self.before), fleet.is_voltage[rows]
        self.current_step_pu = float(moved[~is_voltage].max(initial=0))
        rise = np.abs(self.after[is_voltage]) - np.abs(self.before[is_voltage])
        self.voltage_step_pu = float(np.abs(rise).max(initial=0))
        self.sag_pu = float(-rise.min(initial=0))

    def _read_equipment(self) -> None:
        """What loads and generators injected: by the estimates, where those beat the case."""
        network, buses = self.fleet.network, self.buses
        generators, size = network.generators, len(network.buses)
        bus, running = generators.bus, generators.in_service
        dispatch = np.bincount(bus, generators.power_pu.real * running, size)[buses]
        largest = np.abs(generators.power_pu).max(initial=0.1)
        capacity = np.bincount(bus, np.fmin(generators.max_active_pu, 2 * largest) * running, size)
        self.units = np.bincount(bus[running], minlength=size)[buses]
        self.generating: BoolArray = (self.units > 0) & ~self.beliefs.stopped[buses]
        self.held: BoolArray = self.generating & (network.buses.kind[buses] != BusKind.LOAD)
        self.slack: BoolArray = self.generating & (network.buses.kind[buses] == BusKind.SLACK)
        self.rating_pu: FloatArray = np.maximum(np.maximum(capacity[buses], dispatch), 0.2)

        known = np.isfinite(self._ticks_pu)
        ticks = np.where(known, self._ticks_pu, self.voltage_pu)
        injected, error = _with_error(ticks @ self.admittance_pu.T)
        error += _STEADY_ERROR_PU * np.abs(self.admittance_pu.diagonal())
        error[~self.interior] = 1e6
        load = -(network.buses.load_pu[buses] / self.voltage_pu).conj()
        loads_only = (error < np.abs(load)) & (self.units == 0)
        ratios = (injected[loads_only] / load[loads_only]).real
        level = float(np.median(ratios)) if len(ratios) >= 3 else 1.0
        load *= level
        output = level * dispatch * self.generating / self.voltage_pu.conj()
        doubt = (0.25 * np.abs(load)) ** 2 + (0.5 * self.rating_pu * self.generating) ** 2
        surprise = (injected - load - output) * doubt / (doubt + error**2)
        # Generators answer for the reactive surprise. Of the active one, the load has its share.
        redispatch = (0.4 * dispatch + 0.02 * self.rating_pu) ** 2 * self.generating
        share = redispatch / (redispatch + (0.15 * np.abs(load)) ** 2 + 1e-12)
        direction = np.exp(1j * np.angle(self.voltage_pu))
        along = surprise / direction
        own = (share * along.real + 1j * along.imag * self.generating) * direction
        self.load_pu: ComplexArray = load + surprise - own
        self.output_pu: ComplexArray = output + own
        error = np.minimum(error, 0.5 * self.rating_pu)
        errors = share * error + np.sqrt((1 - share) * redispatch), error + 0.15 * np.abs(load)
        self.output_error_pu: FloatArray = np.stack(errors, axis=1)
        """Of the active and the reactive part."""


def _with_error(values: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    mean, spread, count = centre(values, np.full(values.shape[1], 1e-3))
    return mean, np.sqrt(2 * spread / np.maximum(count - 1, 1)) + 1e-6


def _nearest(fleet: Fleet, seeds: IntArray, live: BoolArray) -> IntArray:
    network = fleet.network
    if np.count_nonzero(live) <= MOST_BUSES:
        return np.flatnonzero(live)
    # Each branch counts as one, and a long one a little more.
    lengths = network.adjacency(network.branches.in_service, np.abs(network.branches.series_pu))
    lengths.data = 1 + np.minimum(10 / lengths.data, 1)
    starts = np.union1d(fleet.channels.bus[seeds], fleet.far_bus[seeds])
    distance = dijkstra(lengths, directed=False, indices=starts, min_only=True)
    distance[~live] = np.inf
    nearest = np.argsort(distance, kind="stable")[:MOST_BUSES]
    return np.sort(nearest[np.isfinite(distance[nearest])])
