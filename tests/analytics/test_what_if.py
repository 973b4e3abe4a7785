from dataclasses import replace

import numpy as np
import pandapower
import pandapower.networks
import pytest
from watched import Watched

import gridtwin
from gridtwin.analytics.flows import flows
from gridtwin.analytics.limits import limits_of
from gridtwin.analytics.what_if import what_if, worst_outages
from gridtwin.arrays import no_rows
from gridtwin.grid.cases import standard_case
from gridtwin.grid.readers.matpower import read_m
from gridtwin.simulation.power_flow import Loading, PowerFlow


@pytest.mark.parametrize(("grid", "ends"), [("ieee30", (28, 27)), ("ieee118", (8, 5))])
def test_a_what_if_agrees_with_tripping_that_line_in_the_simulator(grid, ends, fleet_of):
    run = Watched(fleet_of(grid), 60, estimator="guided").wait(1 / 60)
    network, before = run.fleet.network, run.estimate.main.voltage_pu
    foreseen = what_if(network, before, no_rows(), network.branch_row(*ends))
    truth = run.do("trip_line", bus=ends[0], to_bus=ends[1]).wait(1 / 60, heard=False).step.truth
    true_mw = flows(network, truth.voltage_pu, truth.open_branches).from_mva.real
    moved_mw = np.abs(flows(network, before).from_mva.real - true_mw).max()
    assert np.abs(foreseen.flows.from_mva.real - true_mw).max() < 0.15 * moved_mw
    assert np.abs(foreseen.voltage_pu) == pytest.approx(np.abs(truth.voltage_pu), abs=0.02)

    exact = PowerFlow(network).solve(Loading())
    tripped = PowerFlow(network).solve(Loading(open_branches=truth.open_branches), exact)
    foreseen = what_if(network, exact, no_rows(), network.branch_row(*ends))
    assert foreseen.voltage_pu == pytest.approx(tripped, abs=1e-7)


def test_the_screen_finds_the_outages_that_solving_all_finds_worst():
    network = gridtwin.load_grid("case30")
    voltage = PowerFlow(network).solve(Loading())
    every = [what_if(network, voltage, no_rows(), row) for row in range(len(network.branches))]
    meshed = sorted((one for one in every if not one.lost_buses), key=lambda one: -one.severity)
    worst = worst_outages(network, voltage, no_rows(), count=3)
    assert [one.branch for one in worst] == [one.branch for one in meshed[:3]]
    assert {one.kind for one in worst[0].violations} == {"overload", "voltage_limit"}
    assert {one.lost_buses for one in every} == {(), (11,), (13,), (26,)}


def test_a_collapse_is_said_and_an_open_line_or_a_blank_bus_is_refused(ieee30):
    network = ieee30.network
    heavy, row = PowerFlow(network).solve(Loading(load=1.8)), network.branch_row(28, 27)
    assert what_if(network, heavy, no_rows(), row).outcome == "no_solution"
    with pytest.raises(gridtwin.InputError, match="28–27 is already open"):
        what_if(network, heavy, np.array([row]), row)
    with pytest.raises(gridtwin.InputError, match="no value at bus 30"):
        what_if(network, np.append(heavy[:-1], np.nan), no_rows(), row)


def test_flows_and_loading_are_pandapowers_own(tmp_path):
    net = pandapower.networks.case9()
    pandapower.runpp(net, numba=False)
    pandapower.to_json(net, tmp_path / "net.json")
    network = gridtwin.load_grid(tmp_path / "net.json")
    found, lines = flows(network, network.buses.voltage_pu), net.res_line
    assert found.from_mva == pytest.approx((lines.p_from_mw + 1j * lines.q_from_mvar).to_numpy())
    # pandapower rates the current, and MATPOWER the power: they differ by the voltage.
    assert 100 * found.loading == pytest.approx(lines.loading_percent.to_numpy(), rel=0.05)
    assert network.buses.band_pu[-1].tolist() == [0.9, 1.1]


def test_limits_come_from_the_case_and_leave_its_fingerprint_alone(ieee30, reference_data):
    raw = limits_of(gridtwin.load_grid(reference_data / "psse" / "IEEE_24_bus.raw"))
    assert (raw.rating_mva[0], raw.min_vm_pu[0], raw.max_vm_pu[0]) == (175, 0.9, 1.1)
    # The case allows 0.94 to 1.06, and sets the generator at bus 11 to 1.082.
    network, limits = ieee30.network, limits_of(ieee30.network)
    assert (*set(limits.min_vm_pu), *set(limits.max_vm_pu)) == pytest.approx((0.94, 1.087))
    bare = replace(network, buses=replace(network.buses, band_pu=None))
    assert bare.fingerprint == network.fingerprint


def test_estimate_writes_the_flows_that_the_case_states(tmp_path):
    network, table = gridtwin.load_grid("activsg200"), tmp_path / "voltages.csv"
    rows = zip(network.buses.number, network.buses.voltage_pu, strict=True)
    table.write_text(
        "time,bus,real,imag\n" + "".join(f"1,{n},{v.real},{v.imag}\n" for n, v in rows)
    )
    flows_csv = tmp_path / "flows.csv"
    gridtwin.estimate_table(
        network, table, tmp_path / "states.csv", estimator="wls", flows=flows_csv
    )
    written = np.genfromtxt(flows_csv, delimiter=",", names=True)
    stated = read_m(standard_case("case_ACTIVSg200").read_text()).branch
    # MATPOWER's columns PF, QF, PT and QT, and RATE_A.
    powers = [written[name] for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")]
    assert np.transpose(powers) == pytest.approx(stated[:, 13:17], abs=0.05)
    larger = np.hypot(stated[:, 13:17:2], stated[:, 14:17:2]).max(axis=1)
    assert written["loading_percent"] == pytest.approx(100 * larger / stated[:, 5], abs=0.5)
