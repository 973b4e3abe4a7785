import numpy as np
import pytest
from grids import fleet_with, pandapower_ieee14

from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.places import Place
from gridtwin.grid.cases import load_grid


@pytest.mark.parametrize("open_line", [None, (2, 4)])
def test_an_injection_is_the_current_of_the_generators_and_loads_and_not_the_shunts(open_line):
    network = load_grid("ieee14")
    fleet = fleet_with(network, *((bus, "injection") for bus in range(1, 15)))
    opened = np.array([network.branch_row(*open_line)] if open_line else [], int)
    voltage, injected = pandapower_ieee14(open_line)
    assert network.buses.shunt_pu[8] != 0
    np.testing.assert_allclose(fleet.measure(voltage, opened), injected, atol=1e-6)
    np.testing.assert_allclose(fleet.model.matrix(opened) @ voltage, injected, atol=1e-6)
    assert fleet.connected(opened).all()


def test_each_kind_has_its_own_name_and_fingerprint():
    network = load_grid("ieee14")
    fleet = fleet_with(network, 6, (6, 11), (6, "injection"))
    kinds = [ChannelKind.VOLTAGE, ChannelKind.CURRENT, ChannelKind.INJECTION]
    assert fleet.channels.kind.tolist() == kinds
    places = [fleet.place(row) for row in range(3)]
    assert [one.label for one in places] == ["voltage at 6", "current 6→11", "injection at 6"]
    assert [one.signal for one in places] == ["V6", "I6-11", "INJ6"]
    assert [Place.named(one.signal) for one in places] == places
    assert fleet.fingerprint != fleet_with(network, 6, (6, 11), 6).fingerprint
