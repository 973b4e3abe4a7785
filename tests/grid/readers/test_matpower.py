import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matpowercaseframes import CaseFrames
from scipy.io import savemat

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid, standard_case
from gridtwin.grid.network import BusKind
from gridtwin.grid.readers.case_tables import build_network
from gridtwin.grid.readers.matpower import read_m
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.phasors.estimates import Status
from gridtwin.phasors.frames import Snapshot

CASE = """function mpc = lab
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    700 3 0  0  0 0 1 1.02 30 230 1 1.1 0.9;
    12  1 50 10 0 5 1 1.00 28 230 1 1.1 0.9;
    305 1 20 5  0 0 1 0.99 26 115 1 1.1 0.9;
];
mpc.gen = [700 70 0 99 -99 1.02 100 1 200 0];
mpc.branch = [
    700 12 0.01 0.10 0.02 0 0 0 0    0 0 -360 360;
%   700 12 9    9    9    0 0 0 0    0 1 -360 360;
    700 12 0    0.20 0.04 0 0 0 0    0 1 -360 360;
    12 700 0   -0.25 0    0 0 0 0    0 1 -360 360;
    305 12 0    0.10 0    0 0 0 0.8 90 1 -360 360;
];
mpc.bus_name = {
    'North; 100% [A]';
    'St John''s';
    'Süd';
};
"""
LARGER_THAN_10K = ("13659", "25k", "70k", "SyntheticUSA")
PACKAGED = [
    path.stem
    for path in sorted(standard_case("case9").parent.glob("case*.m"))
    if not any(mark in path.stem for mark in LARGER_THAN_10K)
]


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "lab.m").write_bytes(text.encode(encoding))
        return load_grid(tmp_path / "lab.m")

    return load


def estimate_without_noise(network, fleet="all"):
    fleet = load_fleet(network, fleet)
    return WlsEstimator(fleet).estimate(Snapshot(0, fleet.measure(network.buses.voltage_pu)))


@pytest.mark.parametrize("case", ["case14test", "case30test"])
def test_the_pi_model_reproduces_an_independent_solvers_flows(reference_data, case):
    network = load_grid(reference_data / "powerflow" / f"{case}.m")
    solved = json.loads((reference_data / "powerflow" / f"{case}.powerflow.json").read_text())
    solved = {name: np.array(values) for name, values in solved.items()}
    voltage = solved["voltageMagnitude"] * np.exp(1j * solved["voltageAngle"])
    currents = network.branch_currents(voltage)
    for column, end in enumerate(("from", "to")):
        flow = voltage[getattr(network.branches, f"{end}_bus")] * currents[:, column].conj()
        assert abs(flow - solved[f"{end}Active"] - 1j * solved[f"{end}Reactive"]).max() < 1e-10
    injected = solved["injectionActive"] + 1j * solved["injectionReactive"]
    assert abs(voltage * (network.admittance() @ voltage).conj() - injected).max() < 1e-10


def test_buses_keep_their_numbers_names_and_angles(load):
    buses = load(CASE).buses
    assert buses.number.tolist() == [700, 12, 305]
    assert buses.name == ("North; 100% [A]", "St John's", "Süd")
    assert np.degrees(np.angle(buses.voltage_pu[0])) == pytest.approx(30)


def test_circuits_count_branches_out_of_service_but_not_comments(load):
    network = load(CASE)
    assert [network.branch_row(12, 700, circuit) for circuit in (1, 2, 3)] == [0, 1, 2]
    fleet = load_fleet(network, "all")
    labels = [fleet.channel_label(row) for row in range(3)]
    assert labels == ["voltage at 700", "current 700→12 #2", "current 700→12 #3"]
    assert fleet.coefficients[1:3] == pytest.approx(np.array([[-4.98j, 5j], [4j, -4j]]))


def test_a_shifting_tap_on_the_lower_voltage_side_stays_there(load):
    expected = np.array([[-10j / 0.64, 10j / -0.8j], [10j / 0.8j, -10j]])
    assert load(CASE).branches.two_port[3] == pytest.approx(expected)


def test_isolated_buses_are_marked_and_each_island_is_estimated(load):
    more_buses = "".join(
        f"{number} {kind} 0 0 0 0 1 1.01 {number} 115 1 1.1 0.9\n"
        for number, kind in ((1, 4), (2, 1), (3, 3), (4, 1))
    )
    more_branches = "1 12 0 .1 0 0 0 0 0 0 1 0 0; 3 4 0 .1 0 0 0 0 0 0 1 0 0\n"
    text = CASE.partition("mpc.bus_name")[0].replace("mpc.bus = [", "mpc.bus = [" + more_buses)
    network = load(text.replace("mpc.branch = [", "mpc.branch = [" + more_branches))
    state = estimate_without_noise(network, "fewest")
    assert network.buses.kind[:2].tolist() == [BusKind.ISOLATED] * 2
    assert state.status.tolist() == [Status.UNOBSERVABLE] * 2 + [Status.OBSERVED] * 5
    assert state.voltage_pu[2:] == pytest.approx(network.buses.voltage_pu[2:])


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text, "cp1252"),
        (lambda text: text, "utf-16"),
        (lambda text: re.sub(r"(?<=\d) +(?=[-\d])", ", ", text), "utf-8"),
        (lambda text: text.replace("0.9;\n", "0.9; "), "utf-8"),
        (lambda text: text.replace(" -360", " ... limits\n -360"), "utf-8"),
        (lambda text: text.replace("mpc", "grid"), "utf-8"),
        (lambda text: text.replace("mpc.", "").replace("mpc", "[baseMVA, bus]"), "utf-8"),
        (lambda text: text + "%{\nmpc.bus = [1 2 3];\n%}\n% mpc.baseMVA = 1;\n", "utf-8"),
        (lambda text: text.replace("= 100;", "= 1e3/10").replace(" 230", " 460/2"), "utf-8"),
        (lambda text: text + "define_constants;\nmpc.bus(:, VMAX) = 1.2;\nend\n", "utf-8"),
    ],
)
def test_other_spellings_of_a_case_give_the_same_grid(load, change, encoding):
    plain = re.sub(r"%   700.*\n", "", CASE)
    clean, other = load(CASE), load(change(plain), encoding)
    assert other.fingerprint == clean.fingerprint
    assert other.buses.name == clean.buses.name
    assert other.buses.base_kv.tolist() == [230, 230, 115]


def test_ohms_and_kilowatts_are_converted():
    # Baran and Wu's feeder: 0.0922 + j0.047 Ω at 12.66 kV, and 3,715 kW of load.
    network = load_grid("case33bw")
    assert 12.66**2 / 10 / network.branches.series_pu[0] == pytest.approx(0.0922 + 0.047j)
    assert 10e3 * network.buses.load_pu.sum() == pytest.approx(3715 + 2300j)
    assert 10e3 * load_grid("case69").buses.load_pu.real.sum() == pytest.approx(3802.1)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.branch(:, 3) = rand(4, 1);",
        "k = find(mpc.bus(:, 3) > 0); mpc.bus(k, 3) = 0;",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "mpc.branch = [mpc.branch; extra];",
        "system('touch ran');",
        "mpc.baseMVA = __import__('pathlib').Path('ran').touch();",
    ],
)
def test_statements_that_could_change_the_grid_are_refused_and_never_run(
    load, statement, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"lab\.m: line 22 "):
        load(CASE + statement)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("305 12 0 ", "306 12 0 ", "branch in row 4 is at bus 306"),
        ("305 1 20", "12 1 20", "bus 12 is listed twice"),
        ("1.00 28", "28", "line 6 has 12 numbers"),
        ("1.00 28", "1.00 2B", "line 6 has '2B'"),
        ("0.20", "NaN", "BR_X is nan in row 2"),
        ("= 100;", "= 0;", "baseMVA is 0"),
        ("mpc.baseMVA = 100;", "", "no mpc.baseMVA"),
        ("};", "", "line 17 never closes"),
        ("mpc.bus =", "mpc.buses =", "not a MATPOWER case"),
    ],
)
def test_a_broken_case_is_refused_with_its_cause(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(CASE.replace(old, new))


@given(
    st.integers(0, len(CASE)), st.integers(0, 30), st.text("0-9.,;[](){}'%=:e \nmpcif", max_size=6)
)
def test_a_damaged_case_loads_or_is_refused_but_never_crashes(start, length, insert):
    try:
        network = build_network(read_m(CASE[:start] + insert + CASE[start + length :]), "lab")
    except InputError:
        return
    assert np.isfinite(network.branches.two_port).all()


@pytest.mark.parametrize("wrap", [lambda case: {"mpc": case}, lambda case: case])
def test_a_mat_file_gives_the_same_grid_as_its_m_file(tmp_path, wrap):
    frames = CaseFrames(str(standard_case("case14")))
    case = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    names = np.array([[f"Bus {number}"] for number in range(1, 15)], object)
    savemat(tmp_path / "case.mat", wrap(case | {"baseMVA": 100, "bus_name": names}))
    network = load_grid(tmp_path / "case.mat")
    assert network.fingerprint == load_grid("ieee14").fingerprint
    assert network.buses.name[13] == "Bus 14"


def test_a_damaged_mat_file_is_refused(tmp_path):
    (tmp_path / "case.mat").write_bytes(b"MATLAB 7.3 MAT-file" + bytes(200))
    with pytest.raises(InputError, match="-v7"):
        load_grid(tmp_path / "case.mat")


@pytest.mark.parametrize("case", ["case_ieee30", "case300", "case89pegase", "case_RTS_GMLC"])
def test_tables_agree_with_an_independent_reader(case):
    frames, network = CaseFrames(str(standard_case(case))), load_grid(case)
    assert network.buses.number.tolist() == frames.bus.BUS_I.tolist()
    impedance = frames.branch.BR_R + 1j * frames.branch.BR_X
    assert 1 / network.branches.series_pu == pytest.approx(impedance.to_numpy())


@pytest.mark.parametrize("case", PACKAGED)
def test_wls_returns_the_state_of_each_packaged_case(case):
    network = load_grid(case)
    live = network.buses.kind != BusKind.ISOLATED
    error = abs(estimate_without_noise(network).voltage_pu - network.buses.voltage_pu)
    assert error[live].max() < 1e-6
    # Kilowatts read as megawatts would be orders of magnitude above this.
    assert abs(network.buses.load_pu).mean() < 30


def test_a_case_without_a_solved_power_flow_is_estimated(reference_data):
    fleet = load_fleet(load_grid(reference_data / "grids" / "pglib_opf_case300_ieee.m"))
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.95, 1.05, 300) * np.exp(1j * rng.uniform(-0.3, 0.3, 300))
    state = WlsEstimator(fleet).estimate(Snapshot(0, fleet.measure(truth)))
    assert abs(state.voltage_pu - truth).max() < 1e-6
