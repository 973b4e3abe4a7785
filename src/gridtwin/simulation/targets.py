"""Finding the PMU, line or generator that an event means, and choosing one where it names none."""

import numpy as np

from gridtwin.arrays import IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.places import INJECTION
from gridtwin.grid.network import BusKind
from gridtwin.simulation.areas import best_area
from gridtwin.simulation.events import (
    Event,
    FalseData,
    ForcedOscillation,
    LineEvent,
    LoadStep,
    Outlier,
    PmuEvent,
    Rejoin,
    Restore,
    ScaleNoise,
    ShortCircuit,
    Split,
    TripGenerator,
    TripLine,
)
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError

_AREAS_TRIED = 4


def rows_of(event: Event, fleet: Fleet) -> IntArray:
    """What the event acts on: rows of PMUs, or of a channel, branches, buses or generators.

    An event that names no bus acts on all of its kind.
    """
    network = fleet.network
    if isinstance(event, ScaleNoise | Rejoin):
        return no_rows()
    if isinstance(event, Split):
        return _cut(event, fleet)
    if isinstance(event, LineEvent) and (not isinstance(event, ShortCircuit) or event.on_line):
        return _branches(event, fleet)
    everywhere = np.arange(len(network.buses))
    buses = everywhere if event.bus is None else np.array([network.bus_row(event.bus)])
    if isinstance(event, LoadStep):
        thing, rows = "load", buses[network.buses.load_pu[buses] != 0]
    elif isinstance(event, ShortCircuit | FalseData):
        thing, rows = "connection", buses[network.buses.kind[buses] != BusKind.ISOLATED]
    elif isinstance(event, TripGenerator | ForcedOscillation):
        there = np.isin(network.generators.bus, buses) & network.generators.in_service
        thing, rows = "generator in service", np.flatnonzero(there)
    elif isinstance(event, Outlier):
        thing, branch = "measured voltage", ChannelKind.VOLTAGE.value
        if event.to_bus == INJECTION:
            thing, branch = "measured injection", ChannelKind.INJECTION.value
        elif event.to_bus is not None:
            thing, branch = f"measured current towards {event.to_bus}", _branches(event, fleet)[0]
        rows = np.flatnonzero(
            np.isin(fleet.channels.bus, buses) & (fleet.channels.branch == branch)
        )
    else:
        thing, rows = "PMU", np.flatnonzero(np.isin(fleet.pmus.bus, buses))
    if not len(rows):
        place = f"Grid {network.name}" if event.bus is None else f"Bus {event.bus}"
        raise InputError(f"{place} has no {thing}, so {event.kind} cannot happen there.")
    return np.asarray(rows)


def aimed(event: Event, fleet: Fleet, flow: PowerFlow, rng: np.random.Generator) -> Event:
    """The event with a place drawn for it, if it needs one and names none."""
    network = fleet.network
    if isinstance(event, Split):
        return _with_area(event, flow, rng)
    on_line = isinstance(event, TripLine) or (isinstance(event, ShortCircuit) and event.on_line)
    if on_line and isinstance(event, LineEvent) and event.bus is None:
        measured = np.unique(fleet.channels.branch[fleet.on_branch])
        for branch in rng.permutation(measured[network.branches.in_service[measured]]):
            if not flow.splits(np.array([branch])):
                bus, to_bus = network.buses.number[network.branches.ends[branch]].tolist()
                circuit = int(network.circuit[branch])
                return event.model_copy(update={"bus": bus, "to_bus": to_bus, "circuit": circuit})
        raise UnsolvableError("No measured line can trip without cutting the grid apart.")
    if isinstance(event, TripGenerator) and event.bus is None:
        buses = np.setdiff1d(network.generators.bus[rows_of(event, fleet)], flow.slacks)
        if not len(buses):
            raise UnsolvableError("The grid has no generator but the slack.")
    elif isinstance(event, ForcedOscillation) and event.bus is None:
        rows = rows_of(event, fleet)
        # A condenser has no turbine.
        driven = rows[network.generators.power_pu.real[rows] > 0]
        buses = network.generators.bus[driven if len(driven) else rows]
    elif isinstance(event, ShortCircuit | FalseData) and event.bus is None:
        buses = rows_of(event, fleet)
        if network.buses.internal is not None:
            buses = buses[~network.buses.internal[buses]]
    elif isinstance(event, PmuEvent) and event.bus is None and not isinstance(event, Restore):
        owners = fleet.channels.bus if isinstance(event, Outlier) else fleet.pmus.bus
        buses = owners[rows_of(event, fleet)]
    else:
        return event
    return event.model_copy(update={"bus": int(network.buses.number[rng.choice(buses)])})


def _with_area(event: Split, flow: PowerFlow, rng: np.random.Generator) -> Split:
    if event.buses is not None:
        return event
    network, generators = flow.network, flow.network.generators
    if event.bus is None:
        centres = rng.permutation(np.unique(generators.bus[generators.in_service]))[:_AREAS_TRIED]
    else:
        centres = np.array([network.bus_row(event.bus)])
    centre, area = best_area(centres, flow)
    numbers = network.buses.number
    return event.model_copy(update={"bus": int(numbers[centre]), "buses": numbers[area].tolist()})


def _cut(event: Split, fleet: Fleet) -> IntArray:
    """The branches that leave the area; none while it is still to be chosen."""
    network, branches = fleet.network, fleet.network.branches
    if event.bus is not None:
        network.bus_row(event.bus)
    if event.buses is None:
        return no_rows()
    area = [network.bus_row(number) for number in event.buses]
    leaving = np.isin(branches.from_bus, area) != np.isin(branches.to_bus, area)
    if not (rows := np.flatnonzero(leaving & branches.in_service)).size:
        raise InputError("No branch joins the buses of the split to the rest. Name fewer of them.")
    return rows


def _branches(event: LineEvent | Outlier, fleet: Fleet) -> IntArray:
    network = fleet.network
    if event.bus is None and event.to_bus is None:
        return np.arange(len(network.branches))
    if event.bus is None or event.to_bus is None:
        raise InputError("An event on a line needs both bus and to_bus, or neither.")
    branch = network.branch_row(event.bus, int(event.to_bus), event.circuit)
    if not network.branches.in_service[branch]:
        raise InputError(f"Branch {network.branch_label(branch)} is out of service in the case.")
    return np.array([branch])
