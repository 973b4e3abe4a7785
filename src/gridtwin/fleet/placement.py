"""The fewest PMUs that observe every bus, as an integer programme.

A PMU sees its own bus and, through its currents, each neighbour. Buses without injection earn no
credit, so the answer does not rest on the case's loads.
"""

from collections.abc import Collection

import numpy as np
import pulp

from gridtwin.arrays import IntArray
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind, Network


def place_pmus(
    network: Network,
    *,
    keep: Collection[int] = (),
    forbid: Collection[int] = (),
    redundant: bool = False,
    existing: Fleet | None = None,
) -> IntArray:
    """Rows of the fewest buses whose PMUs see every bus, twice if `redundant`.

    The answer includes the rows in `keep` and none in `forbid`. It adds to an `existing` fleet,
    whose PMUs count only for the branches that they measure.
    """
    buses = network.buses
    internal = np.zeros(len(buses), bool) if buses.internal is None else buses.internal
    barred = {*forbid, *np.flatnonzero(internal).tolist()}
    if clash := sorted(barred.intersection(keep)):
        raise InputError(f"Bus {buses.number[clash[0]]} is both kept and forbidden. Choose one.")
    seen = np.zeros(len(buses), np.int64) if existing is None else _sightings(existing)
    problem = pulp.LpProblem("placement", pulp.LpMinimize)
    placed = [problem.add_variable(f"pmu_{row:06}", cat="Binary") for row in range(len(buses))]
    problem += pulp.lpSum(placed)
    for row, neighbours in enumerate(_neighbourhoods(network)):
        sites, needed = sorted(neighbours - barred), 1 + redundant - int(seen[row])
        if internal[row]:
            needed = min(needed, len(sites))
        if buses.kind[row] == BusKind.ISOLATED or needed <= 0:
            continue
        if len(sites) < needed:
            raise InputError(
                f"Bus {buses.number[row]} needs {needed} PMU(s) at itself or its neighbours "
                f"({', '.join(map(str, buses.number[sorted(neighbours)]))}), and only "
                f"{len(sites)} of these may have one. Forbid fewer buses."
            )
        problem += pulp.lpSum(placed[site] for site in sites) >= needed
    for row in keep:
        problem += placed[row] >= 1
    if problem.solve(pulp.HiGHS(msg=False, gapRel=0)) != pulp.LpStatusOptimal:
        raise GridtwinError(f"HiGHS found no placement for grid {network.name}.")
    return np.flatnonzero([variable.value() > 0.5 for variable in placed])


def _neighbourhoods(network: Network) -> list[set[int]]:
    near = [{row} for row in range(len(network.buses))]
    branches = network.branches
    for row in np.flatnonzero(branches.in_service):
        near[branches.from_bus[row]].add(int(branches.to_bus[row]))
        near[branches.to_bus[row]].add(int(branches.from_bus[row]))
    return near


def _sightings(fleet: Fleet) -> IntArray:
    """How many PMUs see each bus without help from another."""
    size, channels = len(fleet.network.buses), fleet.channels
    site = channels.pmu * size + channels.bus
    anchored = fleet.connected() & np.isin(site, site[fleet.is_voltage])
    return np.bincount(
        np.unique((channels.pmu * size + fleet.far_bus)[anchored]) % size, None, size
    )
