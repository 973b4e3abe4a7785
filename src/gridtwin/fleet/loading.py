"""Finding a fleet by its name or its file."""

import os
from pathlib import Path

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.files import read_fleet_file
from gridtwin.fleet.fleet import DEFAULT_RATE_HZ, Fleet, fleet_at
from gridtwin.fleet.placement import place_pmus
from gridtwin.fleet.wiring import Wiring, default_wiring
from gridtwin.grid.network import BusKind, Network

BUILT_IN_FLEETS = ("default", "fewest", "all")
PAPER_PMUS = (1, 2, 6, 9, 10, 12, 15, 18, 25, 27)


def load_fleet(
    network: Network, fleet: str | Path = "default", rate_hz: int | None = None
) -> Fleet:
    """Load a fleet file, 'fewest', 'all' (a PMU at every bus) or 'default'.

    The default is the paper's ten PMUs on ieee30, and the fewest on any other grid. Without
    `rate_hz`, a file's fleet runs at the rate of its fastest PMU.
    """
    if fleet not in BUILT_IN_FLEETS:
        return load_wiring(network, fleet, rate_hz).fleet
    if fleet == "default" and network.name == "ieee30":
        buses = np.array([network.bus_row(number) for number in PAPER_PMUS])
    elif fleet == "all":
        buses = np.flatnonzero(network.buses.kind != BusKind.ISOLATED)
    else:
        buses = place_pmus(network)
    return fleet_at(network, buses, DEFAULT_RATE_HZ if rate_hz is None else rate_hz)


def load_wiring(
    network: Network, fleet: str | Path = "default", rate_hz: int | None = None
) -> Wiring:
    """Like `load_fleet`, with the names and units under which devices send the channels."""
    if fleet in BUILT_IN_FLEETS:
        return default_wiring(load_fleet(network, fleet, rate_hz))
    if not os.path.exists(fleet):  # noqa: PTH110 (Path raises on a name that is too long)
        raise InputError(
            f"Fleet {str(fleet)!r} is neither a file nor one of {', '.join(BUILT_IN_FLEETS)}."
        )
    return read_fleet_file(network, Path(fleet), rate_hz)
