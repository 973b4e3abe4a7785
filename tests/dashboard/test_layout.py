from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from gridtwin.dashboard.layout import bus_positions
from gridtwin.grid.cases import load_grid


def with_positions(network, position):
    return replace(network, buses=replace(network.buses, position=position))


def test_a_small_grid_is_a_stable_schematic_with_few_crossings(ieee30):
    positions, branches = bus_positions(ieee30.network), ieee30.network.branches
    assert np.array_equal(positions, bus_positions(load_grid("ieee30")))
    cells = positions / pdist(positions).min()
    assert cells == pytest.approx(cells.round())

    def side(a, b, c):
        return np.sign(round((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])))

    lines = list(zip(cells[branches.from_bus], cells[branches.to_bus], strict=True))
    crossings = sum(
        side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0
        for (a, b), (c, d) in combinations(lines, 2)
    )
    assert crossings <= 3


def test_on_a_large_grid_neighbours_lie_close_and_no_bus_hides_another():
    network = load_grid("activsg2000")
    positions, branches = bus_positions(network), network.branches
    lengths = np.linalg.norm(positions[branches.from_bus] - positions[branches.to_bus], axis=1)
    distances = pdist(positions)
    assert np.median(lengths) < 0.1 * np.median(distances)
    assert distances.min() > 0.003


def test_the_cases_coordinates_are_kept_and_a_bus_without_any_goes_beside_a_neighbour(ieee30):
    given = np.array([[row % 6, row // 6] for row in range(30)], float)
    given[25] = np.nan
    positions = bus_positions(with_positions(ieee30.network, 100 * given + 7))
    cells = (positions - positions[0]) / (positions[1, 0] - positions[0, 0])
    assert np.delete(cells, 25, 0) == pytest.approx(np.delete(given, 25, 0))
    # Bus 26 hangs on bus 25 alone.
    assert 0 < np.linalg.norm(positions[25] - positions[24]) < 0.1


def test_islands_and_coordinates_that_are_all_zero_still_give_each_bus_its_own_place(ieee30):
    network = with_positions(ieee30.network, np.zeros((30, 2)))
    branches = network.branches
    looped = np.where(np.arange(len(branches)) % 2, branches.to_bus, branches.from_bus)
    positions = bus_positions(replace(network, branches=replace(branches, to_bus=looped)))
    assert pdist(positions).min() > 0.02


@pytest.mark.parametrize("grid", ["ieee30", "ieee57", "ieee118"])
def test_in_a_schematic_a_line_touches_only_its_own_buses(grid):
    network = load_grid(grid)
    positions = bus_positions(network)
    cells = positions / pdist(positions).min()
    for ends in network.branches.ends:
        along = np.linspace(*cells[ends], 200)
        assert cdist(along, np.delete(cells, ends, 0)).min() > 0.39
