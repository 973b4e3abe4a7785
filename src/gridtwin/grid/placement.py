"""The fewest PMUs that observe every bus, as an integer programme."""

import numpy as np
import pulp

from gridtwin.arrays import IntArray
from gridtwin.errors import GridtwinError
from gridtwin.grid.network import BusKind, Network


def place_pmus(network: Network) -> IntArray:
    """Rows of the fewest buses whose PMUs see every bus, each itself and its neighbours."""
    seen_from = [{row} for row in range(len(network.buses))]
    branches = network.branches
    for row in np.flatnonzero(branches.in_service):
        seen_from[branches.from_bus[row]].add(int(branches.to_bus[row]))
        seen_from[branches.to_bus[row]].add(int(branches.from_bus[row]))
    problem = pulp.LpProblem("placement", pulp.LpMinimize)
    placed = [problem.add_variable(f"pmu_{row:06}", cat="Binary") for row in range(len(seen_from))]
    problem += pulp.lpSum(placed)
    for row in np.flatnonzero(network.buses.kind != BusKind.ISOLATED):
        problem += pulp.lpSum(placed[other] for other in sorted(seen_from[row])) >= 1
    if problem.solve(pulp.HiGHS(msg=False, gapRel=0)) != pulp.LpStatusOptimal:
        raise GridtwinError(f"HiGHS found no placement for grid {network.name}.")
    return np.flatnonzero([variable.value() > 0.5 for variable in placed])
