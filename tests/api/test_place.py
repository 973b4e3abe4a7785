import itertools
import json

import numpy as np
import pytest

from gridtwin.api.place import place
from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.model.graph.observability import Observability


def sightings(network, numbers):
    linked = abs(network.admittance().toarray()) > 0
    return linked[:, [network.bus_row(number) for number in numbers]].sum(axis=1)


@pytest.mark.parametrize(
    ("grid", "count"),
    [
        ("ieee14", 4),
        ("ieee30", 10),
        ("ieee57", 17),
        ("ieee118", 32),
        ("ieee300", 87),
        ("activsg2000", 512),
    ],
)
def test_placement_reaches_the_published_minimum(grid, count):
    pmus = place(grid).pmus
    assert len(pmus) == count
    assert sightings(load_grid(grid), pmus).min() == 1


def test_kept_and_forbidden_buses_give_the_minimum_of_a_full_search():
    network = load_grid("ieee14")
    result = place(network, keep=[1], forbid=[2, 7, "Bus 6 LV"])
    assert 1 in result.pmus and 1 not in result.added and not {2, 6, 7} & set(result.pmus)
    assert sightings(network, result.pmus).min() == 1
    fewer = itertools.combinations(set(range(3, 15)) - {6, 7}, len(result.added) - 1)
    assert all(sightings(network, [1, *others]).min() == 0 for others in fewer)


def test_a_redundant_fleet_survives_the_loss_of_any_pmu(tmp_path):
    assert len(place("ieee30", redundant=True, output=tmp_path / "fleet.csv").pmus) == 21
    fleet = load_fleet(load_grid("ieee30"), tmp_path / "fleet.csv")
    for lost in range(len(fleet.pmus)):
        assert Observability(fleet).observed(fleet.channels.pmu != lost).all()


def test_an_extended_fleet_counts_only_for_what_it_measures(tmp_path):
    (tmp_path / "old.csv").write_text("pmu,bus,to_bus,signal,polarity\nLab,7,,U,\nLab,7,4,I,-1\n")
    result = place("ieee14", extend=tmp_path / "old.csv", output=tmp_path / "new.csv")
    assert {7, 8} & set(result.added)
    fleet = load_fleet(load_grid("ieee14"), tmp_path / "new.csv")
    assert fleet.pmus.name[0] == "Lab"
    assert Observability(fleet).observed(np.ones(len(fleet.channels), bool)).all()


def test_an_impossible_placement_names_the_bus():
    with pytest.raises(InputError, match=r"Bus 8 needs 1 PMU.*\(7, 8\)"):
        place("ieee14", forbid=[7, 8])
    with pytest.raises(InputError, match="Bus 2 is both kept and forbidden"):
        place("ieee14", keep=[2], forbid=[2])


def test_the_command_prints_bus_numbers(gridtwin):
    result = gridtwin("place", "--grid", "ieee14", "--keep", "2,6, 9", "--forbid", "8", "--json")
    assert json.loads(result.stdout.splitlines()[-1]) == {"pmus": [2, 6, 7, 9], "added": [7]}
