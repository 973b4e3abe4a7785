"""Measurements outrank assumptions: `robust` and `guided` when the grid is not as its case says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import channel, samples, with_phasors

from gridtwin.api.estimate import estimate_table
from gridtwin.benchmarks.scoring import score_estimators
from gridtwin.benchmarks.variants import Variant
from gridtwin.fleet.fleet import fleet_at
from gridtwin.grid.cases import load_grid
from gridtwin.model.panel import Panel
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.estimates import Status, Verdict
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.power_flow import Loading, PowerFlow
from gridtwin.simulation.samples import Operation, with_breakers
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.simulator import Simulator

SIGMA = 1e-5**0.5
TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230; 2 1 50.6 16.29 0 0 1 1 0 230; 3 1 99.85 29.98 0 0 1 1 0 230];
mpc.gen = [1 0 0 300 -300 SETPOINT 100 1 300 0];
mpc.branch = [
1 2 0.01 0.08 0.02 0 0 0 0 0 1;
2 3 0.02 0.1 0.02 0 0 0 0 0 1;
1 3 0.015 0.09 0.02 0 0 0 0 0 1];
"""
VARIANTS = Variant(), Variant(scale=(0.5, 1.1)), Variant(setpoint_error=0.1)


@pytest.fixture(scope="module", params=["robust", "guided"])
def name(request):
    return request.param


def score(name, fleet, drawn, variant=VARIANTS[0]):
    known = variant.as_known(fleet, 0)
    estimators = {name: load_estimator(name, known)}
    return score_estimators(known, estimators, variant.of(fleet, drawn, 0))[0]


@pytest.mark.parametrize(
    ("setpoint", "row", "expected"),
    [
        ("1.02", "0.969,0,0.68455,-18.9632,0.8114,-18.4508", [0.969, 0.9453, 0.9358]),
        ("1.0", "1.06,0,0.74884,-18.9632,0.8876,-18.4508", [1.06, 1.034, 1.0236]),
        ("1.02", "0.204,0,0.144116,-18.9632,0.17082,-18.4508", [0.204, 0.199, 0.197]),
    ],
)
def test_one_pmu_is_believed_against_the_setpoint(name, tmp_path, setpoint, row, expected):
    (tmp_path / "grid.m").write_text(TRIANGLE.replace("SETPOINT", setpoint))
    header = "time,V1_mag,V1_ang,I1-2_mag,I1-2_ang,I1-3_mag,I1-3_ang"
    (tmp_path / "in.csv").write_text(f"{header}\n0,{row}\n")
    estimate_table(tmp_path / "grid.m", tmp_path / "in.csv", tmp_path / "out.csv", estimator=name)
    states = pd.read_csv(tmp_path / "out.csv")
    assert list(states.status) == ["observed"] * 3
    assert list(states.vm_pu) == pytest.approx(expected, abs=2e-4)


def test_a_case_with_placeholder_setpoints_and_dispatch_costs_nothing(
    name, fleet_of, reference_data
):
    fleet = fleet_of("ieee14")
    known = replace(fleet, network=load_grid(reference_data / "grids" / "pglib_opf_case14_ieee.m"))
    found = score(name, known, samples(fleet, 40))
    assert found.blanked == 0 and found.told_wls_ratio < 1.1 and found.covered_observed > 0.9


@pytest.fixture(scope="module", params=["fewest", "all"])
def swinging(request, fleet_of):
    """Kundur's two areas through a short circuit at a bus, one along a line, and a split."""
    fleet = replace(fleet_of("kundur", request.param), rate_hz=30)
    events = [
        {"kind": "short_circuit", "bus": 8, "at_s": 0.2},
        {"kind": "short_circuit", "bus": 7, "to_bus": 8, "position": 0.4, "trip": True, "at_s": 1},
        {"kind": "split", "bus": 1, "at_s": 2},
    ]
    scenario = Scenario.model_validate({"plant": {"kind": "dynamic"}, "events": events})
    simulator = Simulator(fleet, scenario)
    steps = [simulator.step() for _ in range(120)]
    assert min(np.abs(step.truth.voltage_pu).min() for step in steps) < 0.3
    periods = steps[:6], steps[6:9], steps[9:30], steps[30:33], steps[33:60], steps[60:]
    return fleet, periods


@pytest.mark.parametrize("variant", VARIANTS, ids=["as it is", "scaled", "wrong setpoints"])
def test_through_faults_and_swings_it_is_as_good_as_wls(name, swinging, variant):
    fleet, periods = swinging
    for steps in periods:
        found = score(name, fleet, steps, variant)
        assert found.blanked == 0 and found.told_wls_ratio < 1.5
    whole = [step for steps in periods for step in steps]
    assert score(name, fleet, whole, variant).covered_observed > 0.9


@pytest.mark.parametrize("operation", [{"short_circuit": 1}, {"split": 1}, {"outage": 1}])
def test_outliers_are_found_in_a_disturbance(name, fleet_of, operation):
    fleet, operation = fleet_of("activsg200", "all"), Operation(swing_deg=20, **operation)
    drawn = [with_breakers(fleet, one) for one in samples(fleet, 20, 0, operation, outliers=0.02)]
    found = score(name, fleet, drawn)
    assert found.blanked == 0 and found.told_wls_ratio < 2 and found.recall > 0.85


@pytest.mark.parametrize(("label", "error"), [("current 27→30", 0.3), ("voltage at 25", 0.08)])
@pytest.mark.parametrize("scale", [1, 0.7])
def test_the_priors_still_catch_an_outlier_on_a_critical_phasor(
    name, fleet_of, label, error, scale
):
    fleet = fleet_of("ieee30")
    sample, row = samples(fleet, 1)[0], channel(fleet, label)
    phasors = sample.snapshot.phasors * scale
    snapshot = with_phasors(Snapshot(0, phasors), row, phasors[row] + error)
    estimate = Panel(fleet, [name]).estimate([snapshot])[0]
    assert list(estimate.main.distrusted) == [row]
    assert np.abs(estimate.main.voltage_pu - scale * sample.truth.voltage_pu).max() < 0.01
    if "current" in label:
        assert estimate.check.verdict == Verdict.PASSED
        assert list(fleet.network.buses.number[estimate.disputed]) == [30]
    else:
        assert estimate.check.verdict == Verdict.FAILED and not len(estimate.disputed)


def test_an_unmeasured_line_that_opens_is_named_and_no_phasor_is_blamed(name, fleet_of):
    fleet = fleet_of("ieee118")
    lines = np.array([fleet.network.branch_row(66, 67)])
    assert lines[0] not in fleet.channels.branch
    voltage = PowerFlow(fleet.network).solve(Loading(open_branches=lines))
    state = load_estimator(name, fleet).estimate(Snapshot(0, fleet.measure(voltage)))
    assert (list(state.suspect_branches), list(state.distrusted)) == (list(lines), [])
    assert np.abs(state.voltage_pu - voltage).max() < 0.003


def test_a_generator_that_trips_behind_a_critical_current_is_believed(name, fleet_of):
    fleet = fleet_of("activsg200")
    generators, ends = fleet.network.generators, fleet.network.branches.ends
    spurs = np.bincount(ends.ravel())[generators.bus] == 1
    flow, estimator = PowerFlow(fleet.network), load_estimator(name, fleet)
    for generator in np.flatnonzero(spurs & (generators.power_pu.real > 0.5))[:4]:
        voltage = flow.solve(Loading(stopped_generators=np.array([generator])))
        state = estimator.estimate(Snapshot(0, fleet.measure(voltage)))
        assert not len(state.distrusted)
        assert np.abs(state.voltage_pu - voltage).max() < 0.003


@pytest.mark.parametrize("grid", ["case9", "case39", "activsg200"])
def test_the_fewest_pmus_follow_a_split(name, fleet_of, grid):
    fleet = fleet_of(grid)
    drawn = samples(fleet, 30, 0, Operation(swing_deg=15, split=1))
    found = score(name, fleet, [with_breakers(fleet, one) for one in drawn])
    assert found.blanked == 0 and found.told_wls_ratio < 1.5


def test_a_wrong_voltage_is_not_excused_by_opening_the_lines_around_it(name, fleet_of):
    fleet = fleet_of("ieee300")
    sample, estimator = samples(fleet, 1)[0], load_estimator(name, fleet)
    for label in ("voltage at 166", "voltage at 205"):
        row = channel(fleet, label)
        spoilt = with_phasors(sample.snapshot, row, sample.snapshot.phasors[row] * np.exp(0.7j))
        assert row in estimator.estimate(spoilt).distrusted


@pytest.mark.parametrize("wrong_pu", [0.1 + 0.13j, -0.22j, 0.38 + 0.37j])
def test_a_wrong_voltage_among_few_pmus_does_not_pass_for_a_sag(name, wrong_pu):
    network = load_grid("activsg200")
    fleet = fleet_at(network, np.union1d(np.arange(0, 200, 9), network.bus_row(78)))
    voltage, row = PowerFlow(network).solve(Loading()), channel(fleet, "voltage at 78")
    snapshot = with_phasors(Snapshot(0, fleet.measure(voltage)), row, wrong_pu)
    state = load_estimator(name, fleet).estimate(snapshot)
    assert list(state.distrusted) == [row]
    assert np.abs(state.voltage_pu - voltage).max() < 0.02


def test_where_a_phasor_and_a_prior_tie_sigma_covers_both(name, ieee30):
    """Bus 2 has a generator too, so little but the generator at 5 speaks against this current."""
    sample, row = samples(ieee30, 1)[0], channel(ieee30, "current 2→5")
    estimator, covered = load_estimator(name, ieee30), []
    for error in np.linspace(-0.5, 0.5, 41):
        turned = error * sample.snapshot.phasors[row] / abs(sample.snapshot.phasors[row])
        spoilt = with_phasors(sample.snapshot, row, sample.snapshot.phasors[row] + turned)
        state, bus = estimator.estimate(spoilt), ieee30.network.bus_row(5)
        off = abs(state.voltage_pu[bus] - sample.truth.voltage_pu[bus])
        assert (state.status[bus] == Status.INFERRED) == (row in state.distrusted)
        covered.append(off < 1.96 * state.sigma_pu[bus] or row in state.critical)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    ("table", "largest_rms_pu"), [("phasors", 1e-4), ("phasors-as-published", 0.01)]
)
def test_another_simulators_68_buses(name, reference_data, tmp_path, table, largest_rms_pu):
    """As published, 102 of the 172 currents are wrong, and `wls` errs by 0.5 pu."""
    folder, output = reference_data / "gridstage-68", tmp_path / "states.csv"
    phasors = pd.read_csv(folder / f"{table}.csv.gz")
    phasors[(50 * phasors.time).round() % 10 == 0].to_csv(tmp_path / "some.csv", index=False)
    estimate_table(folder / "case.m", tmp_path / "some.csv", output, estimator=name)
    truth = pd.read_csv(folder / "states.csv.gz").sort_values(["time", "bus"])
    true, found = (
        (table.vm_pu * np.exp(1j * np.radians(table.va_deg))).to_numpy()
        for table in (truth[(50 * truth.time).round() % 10 == 0], pd.read_csv(output))
    )
    assert np.sqrt(np.mean(np.abs(found - true) ** 2)) < largest_rms_pu
