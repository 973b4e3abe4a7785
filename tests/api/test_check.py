import json

import numpy as np
import pytest
from grids import with_injections

from gridtwin.api.check import check_fleet
from gridtwin.api.inspect import inspect
from gridtwin.errors import InputError
from gridtwin.fleet.places import Place
from gridtwin.formats.drafts import SeenPhasor, SeenPmu, draft_rows
from gridtwin.model.checks.judgement import judge
from gridtwin.model.classical.robust import RobustEstimator
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator

ROOT3, TURN = np.sqrt(3), np.exp(2j * np.pi / 3)


@pytest.fixture(scope="module")
def measured(ieee30):
    """Forty instants with noise, dropouts and outliers, under loads that are not the case's."""
    simulator = Simulator(ieee30, load_scenario("default"), seed=3)
    return np.array([simulator.step().snapshot.phasors for _ in range(40)])


def labels(fleet):
    return [fleet.channel_label(row) for row in range(len(fleet.channels))]


def findings(fleet, measured, factors):
    scale = [factors.get(label, 1) for label in labels(fleet)]
    found = judge(fleet, [Snapshot(*one) for one in enumerate(measured * scale)]).findings
    return {fleet.channel_label(one.channel): one for one in found}


def test_a_right_mapping_draws_no_finding(ieee30, measured):
    assert findings(ieee30, measured, {}) == {}


@pytest.mark.parametrize("channel", ["voltage at 6", "current 2→4"])
@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (ROOT3, "√3 too large"),
        (1 / ROOT3, "√3 too small"),
        (1000, "1000 times too large"),
        (0.001, "1000 times too small"),
        (TURN, "+120°"),
        (1 / TURN, "−120°"),
        (-1, "polarity"),
    ],
)
def test_each_mapping_mistake_is_named_on_its_channel_alone(
    ieee30, measured, channel, factor, words
):
    found = findings(ieee30, measured, {channel: factor})
    assert list(found) == [channel]
    assert found[channel].kind == "mapping" and words in found[channel].text
    assert found[channel].ratio == pytest.approx(factor, rel=0.05)


def test_mistakes_that_most_channels_share_are_named(ieee30, measured):
    factors = {label: ROOT3 / 1000 if "voltage" in label else -1 for label in labels(ieee30)}
    found = findings(ieee30, measured, factors)
    assert len(found) == 50
    assert all(("kV_LL" if "voltage" in name else "polarity") in found[name].text for name in found)


def test_a_whole_pmu_on_the_wrong_phase_is_named(ieee30, measured):
    factors = {label: TURN for label in labels(ieee30) if label.endswith("at 2") or " 2→" in label}
    found = findings(ieee30, measured, factors)
    assert set(found) == set(factors) and all("+120°" in one.text for one in found.values())


def test_a_small_ratio_error_and_a_silent_channel_are_told_from_mapping(ieee30, measured):
    found = findings(ieee30, measured, {"voltage at 10": 1.02, "current 6→4": np.nan})
    assert {name: one.kind for name, one in found.items()} == {
        "voltage at 10": "residual",
        "current 6→4": "silent",
    }
    assert abs(found["voltage at 10"].ratio) == pytest.approx(1.02, abs=0.004)


def test_a_gross_error_is_named_on_a_redundant_phasor_and_not_checkable_on_a_critical_one(ieee30):
    result, names = check_fleet("ieee30"), labels(ieee30)
    assert "current 2→4" not in result.critical
    assert "current 2→5" in result.critical and "current 2→5" in result.uncheckable
    phasors = ieee30.measure(Simulator(ieee30, load_scenario("clean")).step().truth.voltage_pu)
    redundant, critical = names.index("current 2→4"), names.index("current 2→5")
    phasors[[redundant, critical]] += 20 * np.sqrt(1e-5)
    state = RobustEstimator(ieee30).estimate(Snapshot(0, phasors))
    assert state.distrusted.tolist() == [redundant] and critical in state.critical


def test_the_command_names_unobserved_buses_and_critical_phasors(gridtwin, tmp_path):
    (tmp_path / "fleet.csv").write_text("bus,to_bus\n1,\n1,2\n1,5\n2,\n7,8\n")
    result = gridtwin("check", "--grid", "ieee14", "--fleet", tmp_path / "fleet.csv", "--json")
    report = json.loads(result.stdout.splitlines()[-1])
    assert report["unobserved"] == [3, 4, *range(6, 15)]
    assert (report["critical"], report["critical_pmus"]) == (["current 1→5"], ["PMU 1"])


def test_inspect_counts_a_real_concentrators_frames(gridtwin, reference_data):
    result = gridtwin("inspect", reference_data / "c37118" / "4in1PMU_TCP.device.bin", "--json")
    report = json.loads(result.stdout.splitlines()[-1])
    assert (report["data_frames"], report["rate_hz"], report["longest_gap_s"]) == (1342, 50, 3.56)
    assert [pmu["remark"] for pmu in report["pmus"]] == [""] + ["sends only zeros"] * 3


def test_a_draft_prefers_the_positive_sequence_and_never_overwrites(reference_data, tmp_path):
    source, draft = reference_data / "c37118" / "1PMU_TCP.device.bin", tmp_path / "fleet.csv"
    inspect(source, grid="ieee30", output=draft)
    assert draft.read_text().splitlines()[2:] == ["Blue PMU,241,50,,V1LPM,V,0.05,0.5,fill in bus"]
    with pytest.raises(InputError, match="exists"):
        inspect(source, output=draft)


def test_a_draft_suggests_buses_from_names_and_voltage_levels(ieee30):
    phases = [SeenPhasor(f"V{p}", False, 19e3 / TURN**n, "V") for n, p in enumerate("ABC")]
    feeders = [SeenPhasor(name, True, 90, "A") for name in ("I1", "I2", "I3", "I Bus 14")]
    rows = draft_rows(ieee30.network, [SeenPmu("HANCOCK_PMU1", 4, 30, phases + feeders)])
    # Hancock has buses 4, 12 and 13, at 132, 33 and 11 kV.
    assert [(row["bus"], row["signal"]) for row in rows[:3]] == [
        (12, "VA|VB|VC"),
        (12, "I1"),
        (12, "I2"),
    ]
    assert rows[1]["to_bus"] == "" and "4 Hancock 132 or 13" in rows[1]["note"]


def test_a_draft_finds_each_lines_breaker_and_leaves_out_neutrals(ieee30):
    sizes = {"I1 KUMIS": 90, "I1 ROANOKE": 80, "I1 OTHER": 70, "IN": 0.4, "I Neutral": 1, "3I0": 1}
    phasors = [SeenPhasor(name, True, size, "A") for name, size in sizes.items()]
    bits = ("TRIP KUMIS", "BRK ROANOKE", "CB Kumis status")
    rows = draft_rows(ieee30.network, [SeenPmu("PMU 2", 1, 60, phasors, bits)])
    assert {row["signal"]: row.get("breaker") for row in rows} == {
        "I1 KUMIS": "CB Kumis status",
        "I1 ROANOKE": "BRK ROANOKE",
        "I1 OTHER": None,
    }


@pytest.mark.parametrize("scale", [0.4, 1 / ROOT3, 0.9])
def test_a_sag_that_the_currents_bear_out_is_no_mistake(ieee30, measured, scale):
    assert findings(ieee30, measured * scale, {}) == {}


def test_voltages_that_are_low_alone_are_a_mistake(ieee30, measured):
    factors = {label: 1 / ROOT3 for label in labels(ieee30) if "voltage" in label}
    found = findings(ieee30, measured, factors)
    assert set(found) == set(factors) and all("√3 too small" in one.text for one in found.values())


def test_a_short_circuit_that_fills_the_recording_draws_no_finding(fleet_of):
    fleet = fleet_of("ieee30", "all")
    admittance, slack = fleet.network.admittance().toarray(), np.eye(30)[0]
    admittance += np.diag(fleet.network.buses.load_pu.conj() - 10j * np.eye(30)[9])
    admittance[0] = slack
    voltage = np.linalg.solve(admittance, 1.06 * slack)
    assert np.abs(voltage).min() < 0.4
    assert judge(fleet, [Snapshot(0, fleet.measure(voltage))]).findings == []


def test_a_draft_suggests_an_injection_only_for_a_current_that_is_named_like_one(ieee30):
    names = ("I GEN 1", "ILoad", "INJ2", "I Agenda")
    phasors = [SeenPhasor("V", False, 76e3, "V")]
    phasors += [SeenPhasor(name, True, 90, "A", Place.named(name)) for name in names]
    rows = draft_rows(ieee30.network, [SeenPmu("PMU 2", 1, 60, phasors, names)])[1:]
    assert [row["to_bus"] for row in rows] == ["injection"] * 3 + [""]
    assert "all the bus's generators" in rows[0]["note"]
    assert ["breaker" in row for row in rows] == [False] * 3 + [True]


@pytest.fixture(scope="module")
def injecting(ieee30):
    fleet = with_injections(ieee30, 2, 10)
    simulator = Simulator(fleet, load_scenario("default"), seed=3)
    return fleet, np.array([simulator.step().snapshot.phasors for _ in range(40)])


@pytest.mark.parametrize(
    ("factor", "kind"), [(0.55, "partial"), (1.8, "partial"), (-1, "mapping"), (1e3, "mapping")]
)
def test_a_part_of_an_injection_is_told_from_a_wrong_unit_or_polarity(injecting, factor, kind):
    assert findings(*injecting, {}) == {}
    found = findings(*injecting, {"injection at 2": factor})
    assert {label: one.kind for label, one in found.items()} == {"injection at 2": kind}
    assert found["injection at 2"].ratio == pytest.approx(factor, rel=0.1)


def test_without_data_an_injection_is_named_where_the_case_has_more_than_one_thing(tmp_path):
    # Bus 2 has a generator and a load, and bus 10 only a load.
    (tmp_path / "fleet.csv").write_text("bus,to_bus\n2,\n2,injection\n10,\n10,injection\n")
    assert check_fleet("ieee30", tmp_path / "fleet.csv").shared_injections == ["injection at 2"]
