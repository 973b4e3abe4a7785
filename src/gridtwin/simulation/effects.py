"""Events in force, and what they do to the grid."""

from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import IntArray, no_rows
from gridtwin.grid.network import Network
from gridtwin.simulation.events import (
    Event,
    ForcedOscillation,
    LoadStep,
    ShortCircuit,
    Split,
    TripGenerator,
    TripLine,
)
from gridtwin.simulation.plants.plant import BusFault, Conditions, Forcing, LineFault


@dataclass(frozen=True, eq=False)
class Effect:
    event: Event
    rows: IntArray
    """See `rows_of`."""
    since_s: float
    last_step: float

    @property
    def on_grid(self) -> bool:
        kinds = TripLine | TripGenerator | LoadStep | ShortCircuit | ForcedOscillation | Split
        return isinstance(self.event, kinds)


def conditions_of(effects: list[Effect], network: Network) -> Conditions:
    load = np.ones(len(network.buses))
    opened, stopped = [no_rows()], [no_rows()]
    bus_faults, line_faults, forcings = [], [], []
    for effect in effects:
        match event := effect.event:
            case LoadStep():
                load[effect.rows] *= event.factor
            case TripLine() | Split():
                opened.append(effect.rows)
            case TripGenerator():
                stopped.append(effect.rows)
            case ForcedOscillation():
                wave = event.frequency_hz, event.amplitude, effect.since_s
                forcings.append(Forcing(effect.rows, *wave))
            case ShortCircuit(bus=int(bus)):
                row, impedance = int(effect.rows[0]), event.resistance_pu + 1j * event.reactance_pu
                if event.on_line:
                    position = 0.5 if event.position is None else event.position
                    if network.branches.from_bus[row] != network.bus_row(bus):
                        position = 1 - position
                    line_faults.append(LineFault(row, position, impedance))
                else:
                    bus_faults.append(BusFault(row, impedance))
    return Conditions(
        load,
        np.unique(np.concatenate(opened)),
        np.unique(np.concatenate(stopped)),
        tuple(bus_faults),
        tuple(line_faults),
        tuple(forcings),
    )
