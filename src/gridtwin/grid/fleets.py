"""Finding a fleet by its name or its file."""

from pathlib import Path

import numpy as np

from gridtwin.errors import InputError
from gridtwin.grid.fleet import DEFAULT_RATE_HZ, Fleet, fleet_at
from gridtwin.grid.network import BusKind, Network
from gridtwin.grid.placement import place_pmus

PAPER_PMUS = (1, 2, 6, 9, 10, 12, 15, 18, 25, 27)


def load_fleet(
    network: Network, fleet: str | Path = "default", rate_hz: int | None = None
) -> Fleet:
    """Load 'fewest', 'all' (a PMU at every bus) or 'default'.

    The default is the paper's ten PMUs on ieee30, and the fewest on any other grid.
    """
    if fleet == "default" and network.name == "ieee30":
        buses = np.array([network.bus_row(number) for number in PAPER_PMUS])
    elif fleet in ("default", "fewest"):
        buses = place_pmus(network)
    elif fleet == "all":
        buses = np.flatnonzero(network.buses.kind != BusKind.ISOLATED)
    else:
        raise InputError(f"Fleet {str(fleet)!r} is not one of default, fewest, all.")
    return fleet_at(network, buses, DEFAULT_RATE_HZ if rate_hz is None else rate_hz)
