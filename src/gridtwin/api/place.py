"""Choosing where PMUs go."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from gridtwin.fleet.files import Cells, rows_of, write_fleet_file
from gridtwin.fleet.fleet import DEFAULT_RATE_HZ, fleet_at
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.placement import LONGEST_S, search
from gridtwin.fleet.places import find_bus, name_key
from gridtwin.fleet.wiring import default_wiring
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network


@dataclass(frozen=True)
class Placement:
    pmus: list[int]
    """The number of each PMU's bus, in ascending order."""
    added: list[int]
    """Those of `pmus` that were neither kept nor in the extended fleet."""
    unproven: int = 0
    """So many fewer might do, for all that the search could tell in its time."""


def place(
    grid: str | Path | Network,
    *,
    keep: Iterable[int | str] = (),
    forbid: Iterable[int | str] = (),
    redundant: bool = False,
    extend: str | Path | None = None,
    rate_hz: int | None = None,
    output: str | Path | None = None,
    seconds: float = LONGEST_S,
) -> Placement:
    """The fewest PMUs that observe every bus; if `redundant`, also after the loss of any one.

    `keep` and `forbid` take bus numbers or names, and `extend` a fleet to add to. `output` is a
    fleet file to write. After `seconds` the best fleet so far stands.
    """
    network = load_grid(grid)
    kept, forbidden = ({find_bus(network, str(bus)) for bus in buses} for buses in (keep, forbid))
    old = None if extend is None else load_wiring(network, extend, rate_hz)
    existing = old.fleet if old else None
    rows, least = search(
        network,
        keep=kept,
        forbid=forbidden,
        redundant=redundant,
        existing=existing,
        longest_s=seconds,
    )
    if output is not None:
        if rate_hz is None:
            rate_hz = existing.rate_hz if existing else DEFAULT_RATE_HZ
        new = fleet_at(network, rows, rate_hz)
        taken = set(map(name_key, existing.pmus.name if existing else ()))
        names = tuple(f"{name} new" if name_key(name) in taken else name for name in new.pmus.name)
        wiring = default_wiring(replace(new, pmus=replace(new.pmus, name=names)))
        lines: list[Cells] = (rows_of(old) if old else []) + rows_of(wiring)
        write_fleet_file(Path(output), lines)
    number = network.buses.number
    before = number[existing.pmus.bus].tolist() if existing else []
    added = [int(number[row]) for row in rows if row not in kept]
    return Placement(sorted(before + number[rows].tolist()), sorted(added), len(rows) - least)
