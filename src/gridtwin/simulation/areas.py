"""Where a grid can be split so that both parts live on."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.grid.dc_flow import islands
from gridtwin.simulation.power_flow import Loading, PowerFlow, UnsolvableError

WANTED_IMBALANCE = 0.1
"""Of the smaller part's power: enough to part the frequencies, and within its governors' reach."""
_SIZES_TRIED = 40
_COST_OF_A_BRANCH = 0.005


def best_area(centres: IntArray, flow: PowerFlow) -> tuple[int, IntArray]:
    """One of these buses, and the rows of as many around it as nearly feed themselves."""
    areas = {centre: _area_around(centre, flow) for centre in centres.tolist()}
    centre = min(areas, key=lambda one: areas[one][0])
    cost, area = areas[centre]
    if cost == np.inf:
        raise UnsolvableError(
            f"No area around bus {flow.network.buses.number[centre]} leaves generation and load "
            "on both sides of a split."
        )
    return centre, np.flatnonzero(area)


def _area_around(bus: int, flow: PowerFlow) -> tuple[float, BoolArray]:
    network, branches, generators = flow.network, flow.network.branches, flow.network.generators
    size, closed = len(network.buses), network.closed()
    ends = branches.ends[closed].T
    length = network.adjacency(closed, np.abs(branches.series_pu))
    # Parallel circuits have been added up as admittances.
    length.data = 1 / length.data
    distance = dijkstra(length, directed=False, indices=[bus], min_only=True)
    reached = np.isfinite(distance)
    nearest = np.argsort(distance, kind="stable")[: reached.sum()]
    load = network.buses.load_pu.real * reached
    supply = np.bincount(generators.bus, flow.dispatch(Loading(), generators.in_service)[0], size)
    supply *= reached
    losses = supply.sum() / load.sum() if load.sum() > 0 else 1.0

    def enclosed(count: int) -> BoolArray:
        """The nearest buses, and whatever they would cut off from the largest part of the rest."""
        rest = reached.copy()
        rest[nearest[:count]] = False
        part = islands(network, closed & rest[branches.from_bus] & rest[branches.to_bus])
        area: BoolArray = reached & (part != np.bincount(part[rest]).argmax())
        return area

    def cost(area: BoolArray) -> float:
        least = min(power[side].sum() for power in (supply, load) for side in (area, ~area))
        if least <= 0:
            return np.inf
        imbalance = abs(supply[area].sum() - losses * load[area].sum()) / least
        cut = np.count_nonzero(area[ends[0]] != area[ends[1]])
        return float(abs(imbalance - WANTED_IMBALANCE) + _COST_OF_A_BRANCH * cut)

    counts = np.unique(np.linspace(1, len(nearest), _SIZES_TRIED, endpoint=False).astype(int))
    best = min(map(enclosed, counts[counts < len(nearest)]), key=cost, default=reached)
    return cost(best), best
