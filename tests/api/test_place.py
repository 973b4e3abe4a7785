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
    assert json.loads(result.stdout.splitlines()[-1]) == {
        "pmus": [2, 6, 7, 9],
        "added": [7],
        "unproven": 0,
    }


def extended(folder, grid, rows, **options):
    (folder / "old.csv").write_text(f"bus,to_bus\n{rows}\n")
    added = place(grid, extend=folder / "old.csv", output=folder / "new.csv", **options).added
    return added, load_fleet(load_grid(grid), folder / "new.csv")


def test_an_injection_saves_a_pmu_where_it_sees_the_last_neighbour(tmp_path):
    assert len(extended(tmp_path, "ieee14", "7,")[0]) == 4
    added, fleet = extended(tmp_path, "ieee14", "7,\n7,injection")
    # The published minimum where the injection at bus 7 is known.
    assert len(added) == 3
    assert fleet.channel_label(1) == "injection at 7"
    assert Observability(fleet).observed(fleet.connected()).all()


def test_a_redundant_fleet_that_counts_on_injections_survives_the_loss_of_any_pmu(tmp_path):
    buses = (6, 9, 12, 22, 25, 27, 28)
    plain, _ = extended(tmp_path, "ieee30", "\n".join(f"{n}," for n in buses), redundant=True)
    rows = "\n".join(f"{n},\n{n},injection" for n in buses)
    added, fleet = extended(tmp_path, "ieee30", rows, redundant=True)
    assert len(added) < len(plain)
    for lost in range(len(fleet.pmus)):
        assert Observability(fleet).observed(fleet.channels.pmu != lost).all()


def test_one_injection_does_not_stand_in_for_two_pmus(tmp_path):
    with pytest.raises(InputError, match="each stands in for only one"):
        extended(tmp_path, "ieee14", "7,\n7,injection", forbid=[4, 7, 8, 9, 10, 14])


def test_a_search_that_runs_out_of_time_gives_its_best_and_says_so(gridtwin, tmp_path):
    side = 22
    buses = [f"{bus} {1 if bus > 1 else 3} 0 0 0 0 1 1 0 0" for bus in range(1, side**2 + 1)]
    pairs = [(bus, bus + 1) for bus in range(1, side**2) if bus % side]
    pairs += [(bus, bus + side) for bus in range(1, side**2 - side + 1)]
    lines = [f"{one} {other} 0 .1 0 0 0 0 0 0 1" for one, other in pairs]
    case = tmp_path / "lattice.m"
    case.write_text(
        f"mpc.baseMVA = 100;\nmpc.bus = [{';'.join(buses)}];\nmpc.branch = [{';'.join(lines)}];"
    )
    said = gridtwin("place", "--grid", case, "--seconds", 1, "--json").stdout
    found = json.loads(said.splitlines()[-1])
    assert sightings(load_grid(case), found["pmus"]).all() and "may not be the fewest" in said
    # Chang's formula, proven by Gonçalves and others in 2011, gives the true least number.
    assert len(found["pmus"]) - found["unproven"] <= (side + 2) ** 2 // 5 - 4 <= len(found["pmus"])
