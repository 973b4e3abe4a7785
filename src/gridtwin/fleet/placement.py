"""The fewest PMUs that observe every bus, as an integer programme.

A PMU sees its own bus and, through its currents, each neighbour. Buses without injection earn no
credit, so the answer does not rest on the case's loads. A measured injection is one more equation
in its bus's neighbours, so it stands in for a PMU at any one of them.
"""

import logging
import math
import threading
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pulp

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind, Network

log = logging.getLogger(__name__)
LONGEST_S = 30.0
_QUIET_S = 2.0


class Search(NamedTuple):
    rows: IntArray
    least: int
    """No fewer can do. It is the number of the rows, unless the time ran out."""


def place_pmus(network: Network, **options: Any) -> IntArray:
    """The rows of `search`, for a caller that has no other way to say that the time ran out."""
    rows, least = search(network, **options)
    if least < len(rows):
        log.warning(
            "These %d PMUs may not be the fewest, and another search may find others. Keep a "
            "fleet with `gridtwin place --output fleet.csv`, and name it with --fleet.",
            len(rows),
        )
    return rows


def search(
    network: Network,
    *,
    keep: Collection[int] = (),
    forbid: Collection[int] = (),
    redundant: bool = False,
    existing: Fleet | None = None,
    longest_s: float = LONGEST_S,
) -> Search:
    """Rows of the fewest buses whose PMUs see every bus, twice if `redundant`.

    The answer includes the rows in `keep` and none in `forbid`. It adds to an `existing` fleet,
    whose PMUs count only for the branches and the injections that they measure.
    """
    buses = network.buses
    internal = np.zeros(len(buses), bool) if buses.internal is None else buses.internal
    barred = {*forbid, *np.flatnonzero(internal).tolist()}
    if clash := sorted(barred.intersection(keep)):
        raise InputError(f"Bus {buses.number[clash[0]]} is both kept and forbidden. Choose one.")
    sightings = set() if existing is None else _sightings(existing)
    seen = np.bincount(np.array([bus for _, bus in sightings], np.int64), minlength=len(buses))
    problem = pulp.LpProblem("placement", pulp.LpMinimize)
    placed = [problem.add_variable(f"pmu_{row:06}", cat="Binary") for row in range(len(buses))]
    problem += pulp.lpSum(placed)
    credits = {} if existing is None else _credits(problem, existing, sightings)
    for row, neighbours in enumerate(_neighbourhoods(network)):
        sites, needed = sorted(neighbours - barred), 1 + redundant - int(seen[row])
        ways = [placed[site] for site in sites] + credits.get(row, [])
        if internal[row]:
            needed = min(needed, len(ways))
        if buses.kind[row] == BusKind.ISOLATED or needed <= 0:
            continue
        if len(ways) < needed:
            raise InputError(
                f"Bus {buses.number[row]} needs {needed} PMU(s) at itself or its neighbours "
                f"({', '.join(map(str, buses.number[sorted(neighbours)]))}), and only "
                f"{len(sites)} of these may have one. Forbid fewer buses."
            )
        problem += pulp.lpSum(ways) >= needed
    for row in keep:
        problem += placed[row] >= 1
    words = "Searching for the fewest PMUs on %s, for at most %g s."
    notice = threading.Timer(_QUIET_S, log.info, (words, network.name, longest_s))
    notice.start()
    try:
        status = problem.solve(pulp.HiGHS(msg=False, gapRel=0, timeLimit=longest_s))
    finally:
        notice.cancel()
    if status == pulp.LpStatusInfeasible:
        raise InputError(
            "The fleet's injections are too few for the buses that no new PMU may see: each "
            "stands in for only one. Forbid fewer buses."
        )
    result = problem.solverModel.getInfo()
    if status != pulp.LpStatusOptimal or not math.isfinite(result.objective_function_value):
        raise GridtwinError(
            f"HiGHS found no placement for grid {network.name} in {longest_s:g} s. "
            "Give `gridtwin place` more --seconds."
        )
    rows = np.flatnonzero([variable.value() > 0.5 for variable in placed])
    if problem.sol_status == pulp.LpSolutionOptimal:
        return Search(rows, len(rows))
    return Search(rows, math.ceil(max(result.mip_dual_bound, 0) - 1e-6))


def _neighbourhoods(network: Network) -> list[set[int]]:
    near = [{row} for row in range(len(network.buses))]
    for one, other in network.branches.ends[network.closed()].tolist():
        near[one].add(other)
        near[other].add(one)
    return near


def _anchored(fleet: Fleet) -> BoolArray:
    """The channels whose PMU has the voltage at their bus."""
    site = fleet.channels.pmu * len(fleet.network.buses) + fleet.channels.bus
    return fleet.connected() & np.isin(site, site[fleet.is_voltage])


def _sightings(fleet: Fleet) -> set[tuple[int, int]]:
    """Each PMU with each bus that it sees without help from another."""
    rows = _anchored(fleet)
    return set(zip(fleet.channels.pmu[rows].tolist(), fleet.far_bus[rows].tolist(), strict=True))


def _credits(problem: Any, fleet: Fleet, sightings: set[tuple[int, int]]) -> dict[int, list[Any]]:
    """For each bus, a variable for each injection that could be spent on it."""
    model, channels = fleet.model, fleet.channels
    rows = np.flatnonzero(fleet.is_injection & _anchored(fleet))
    credits, of_pmu = defaultdict(list), defaultdict(list)
    # The injection at a bus is one equation, however many PMUs read it.
    for row in rows[np.unique(channels.bus[rows], return_index=True)[1]].tolist():
        pmu, choices = int(channels.pmu[row]), []
        for bus in np.unique(model.far[model.channel == row]).tolist():
            if (pmu, bus) not in sightings:
                choices.append(problem.add_variable(f"credit_{row}_{bus}", cat="Binary"))
                credits[bus].append(choices[-1])
                of_pmu[pmu, bus].append(choices[-1])
        problem += pulp.lpSum(choices) <= 1
    for choices in of_pmu.values():
        problem += pulp.lpSum(choices) <= 1
    return credits
