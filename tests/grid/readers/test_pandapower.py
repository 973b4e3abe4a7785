import json
from importlib.metadata import distribution

import numpy as np
import pandapower
import pandapower.networks
import pytest
from pandapower.control.util import characteristic

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_fleet
from gridtwin.fleet.places import find_bus
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import BusKind


def save(net, folder):
    pandapower.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def assert_same_currents(network, net):
    """Solve nothing here: take pandapower's voltages, and require its currents at every end."""
    pandapower.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-9)
    voltage = network.buses.voltage_pu.copy()
    for number, result in net.res_bus.dropna().iterrows():
        voltage[network.bus_row(number)] = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    ends = np.stack([network.branches.from_bus, network.branches.to_bus], axis=1)
    base_ka = network.base_mva / np.sqrt(3) / network.buses.base_kv[ends]
    currents = network.branch_currents(voltage)
    three = net.res_trafo3w
    expected = np.concatenate(
        [
            net.res_line[["i_from_ka", "i_to_ka"]],
            net.res_trafo[["i_hv_ka", "i_lv_ka"]],
            np.column_stack([three.i_hv_ka, np.full(len(three), np.nan)]),
            np.column_stack([np.full(2 * len(three), np.nan), [*three.i_mv_ka, *three.i_lv_ka]]),
            net.res_impedance[["i_from_ka", "i_to_ka"]],
        ]
    )
    known = np.isfinite(expected)
    ours = (abs(currents) * base_ka)[: len(expected)]
    assert ours[known] == pytest.approx(expected[known], abs=1e-6)
    flow = (voltage[ends[:, 0]] * currents[:, 0].conj() * network.base_mva)[: len(net.line)]
    theirs = (net.res_line.p_from_mw + 1j * net.res_line.q_from_mvar).fillna(0).to_numpy()
    assert flow == pytest.approx(theirs, abs=1e-5)


@pytest.fixture(scope="module")
def multivoltage(tmp_path_factory):
    net = pandapower.networks.example_multivoltage()
    return net, load_grid(save(net, tmp_path_factory.mktemp("net")))


def test_switches_and_three_winding_transformers_carry_pandapowers_currents(multivoltage):
    net, network = multivoltage
    assert len(net.trafo3w) and not net.switch.closed.all()
    assert_same_currents(network, net)


def test_a_bus_merged_by_a_switch_answers_to_its_own_number_and_name(multivoltage):
    net, network = multivoltage
    assert 5 not in network.buses.number
    assert find_bus(network, "5") == find_bus(network, net.bus.name[5]) == network.bus_row(0)
    assert network.buses.name[network.bus_row(33)] == net.bus.name[33]


def test_no_pmu_is_placed_at_a_star_point_or_an_open_end(multivoltage):
    network = multivoltage[1]
    names = np.array(network.buses.name)[network.buses.internal]
    assert "star of HV-MV-MV-Trafo" in names and "open end of MV Line5" in names
    assert not network.buses.internal[load_fleet(network).pmus.bus].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_file_of_an_older_pandapower_keeps_its_coordinates():
    path = distribution("pandapower").locate_file("pandapower/networks/mv_oberrhein.json")
    network, net = load_grid(path), pandapower.from_json(str(path))
    assert_same_currents(network, net)
    assert network.buses.position[1].tolist() == json.loads(net.bus.geo[1])["coordinates"]
    assert np.isfinite(network.buses.position).all()


def test_equipment_out_of_service_keeps_its_place(tmp_path):
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 5, 110, index=[40, 7, 19, 3, 8])
    pandapower.create_ext_grid(net, 40, va_degree=30)
    pandapower.create_load(net, 19, 30, 5)
    net.bus.loc[3, "in_service"] = False
    pandapower.create_switch(net, 19, 8, "b")
    for ends, used in (((0, 1), False), ((0, 1), True), ((1, 2), True), ((2, 4), True)):
        pandapower.create_line(
            net, *(buses[end] for end in ends), 20, "149-AL1/24-ST1A 110.0", in_service=used
        )
    network = load_grid(save(net, tmp_path))
    assert network.branch_row(40, 7, 2) == 1
    assert network.buses.kind[network.bus_row(3)] == BusKind.ISOLATED
    pandapower.runpp(net, numba=False)
    voltage = network.buses.voltage_pu
    injected = voltage * (network.admittance() @ voltage).conj() * network.base_mva
    assert injected[network.bus_row(19)] == pytest.approx(-30 - 5j, abs=1e-6)


def test_loading_runs_nothing_that_the_file_names(tmp_path, monkeypatch, caplog):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w')\nclass Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    net = pandapower.networks.case9()
    pandapower.create_svc(net, 4, 1, -10, 1, 145)
    document = json.loads(pandapower.to_json(net))
    cells = json.loads(document["_object"]["bus"]["_object"])
    cells["data"][0][cells["columns"].index("zone")] = planted
    document["_object"]["bus"] |= planted | {"_object": json.dumps(cells)}
    document["_object"] |= {"name": planted, "controller": planted, "extra": planted}
    (tmp_path / "net.json").write_text(json.dumps(document | {"_module": "planted"}))
    assert len(load_grid(tmp_path / "net.json").buses) == 9
    assert not (tmp_path / "planted.py.ran").exists()
    assert "Leaving out svc 0" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"bus": ', "not valid JSON"),
        ('{"type": "FeatureCollection"}', "no pandapower network"),
        ('{"bus": {"_object": "/etc/hostname"}}', "table bus is damaged"),
    ],
)
def test_other_json_is_refused(tmp_path, text, cause):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_grid(tmp_path / "net.json")


def feeder():
    net = pandapower.create_empty_network()
    high, low, far = (pandapower.create_bus(net, kv) for kv in (110, 20, 20))
    pandapower.create_ext_grid(net, high)
    pandapower.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=3)
    pandapower.create_line(net, low, far, 5, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pandapower.create_load(net, far, 10, 3)
    return net


@pytest.mark.parametrize("option", [{"consider_line_temperature": True}, {"trafo_model": "pi"}])
def test_saved_options_that_shape_the_model_count(tmp_path, option):
    net = feeder()
    net.line[["temperature_degree_celsius", "alpha"]] = 90, 0.004
    plain = load_grid(save(net, tmp_path))
    pandapower.set_user_pf_options(net, **option)
    network = load_grid(save(net, tmp_path))
    assert network.fingerprint != plain.fingerprint
    assert_same_currents(network, net)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["Characteristic", "SplineCharacteristic"])
def test_an_impedance_follows_its_tap_characteristic(tmp_path, kind):
    net = feeder()
    curve = getattr(characteristic, kind)(net, [-9, 0, 9], [9.0, 12.0, 18.0])
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo[["tap_dependent_impedance", "vk_percent_characteristic"]] = True, curve.index
    network = load_grid(save(net, tmp_path))
    assert abs(1 / network.branches.series_pu[1]) > 1.1 * 0.12 * network.base_mva / 25
    assert_same_currents(network, net)
