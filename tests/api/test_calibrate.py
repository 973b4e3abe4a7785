"""From a recording to a calibration, and from that to better states, as a user goes."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fields import field, steps

import gridtwin
from gridtwin import InputError, Simulator, check_fleet, estimate_table, load_grid
from gridtwin.fleet.accuracy import Accuracy

WRONG = {
    "branch": [{"bus": 6, "to_bus": 8, "x": 1.3}],
    "channel": [{"bus": 2, "to_bus": 4, "ratio": 1.03}],
}


def write_table(path, fleet, samples, factors=1):
    places = pd.DataFrame([fleet.place(row).cells for row in range(len(fleet.channels))])
    table = pd.concat([places] * len(samples), ignore_index=True)
    phasors = np.ravel([one.snapshot.phasors * factors for one in samples])
    slots = np.repeat([one.snapshot.slot for one in samples], len(places))
    table["time"] = 1.7e12 + 100 * slots
    table["magnitude_pu"], table["angle_deg"] = np.abs(phasors), np.angle(phasors, deg=True)
    table.astype({"time": int}).to_csv(path, index=False)


@pytest.fixture(scope="module")
def made(fleet_of, gridtwin, tmp_path_factory):
    folder, fleet = tmp_path_factory.mktemp("field"), replace(fleet_of("ieee30", "all"), rate_hz=10)
    simulator = Simulator(fleet, field(errors=WRONG, load={"period_s": 34}), 2)
    write_table(folder / "first.csv", fleet, steps(simulator, 30))
    later = steps(simulator, 12)
    write_table(folder / "later.csv", fleet, later)
    run = gridtwin(
        *("calibrate", "--grid", "ieee30", "--fleet", "all", "--input", "first.csv", "--json"),
        *("--output", "cal.toml", "--case-output", "better case.m"),
        cwd=folder,
    )
    assert run.returncode == 0, run.stderr
    return folder, simulator, later, run.stdout


def test_the_command_names_the_suspects_and_gives_each_value_with_its_sigma(made):
    _, simulator, _, printed = made
    report = json.loads(printed.splitlines()[-1])
    assert ". The current 2→4 reads" in printed and ". x of line 6–8 is" in printed
    assert sorted((one["parameter"], one["bus"], one["to_bus"]) for one in report["suspects"]) == [
        ("ratio", 2, 4),
        ("x", 6, 8),
    ]
    # Bus 2 and bus 4 have loads, so only its twin checks that CT.
    assert "or else the ratio of the CT of the current 4→2 is wrong" in printed
    x = report["branches"][simulator.fleet.network.branch_row(6, 8)]["x"]
    assert (
        x["declared"] == pytest.approx(0.042) and abs(x["value"] - 0.0546) < 4 * x["sigma"] < 0.002
    )
    noise = report["channels"][0]["noise_magnitude_pu"]
    assert noise["declared"] == pytest.approx(1e-5**0.5) and noise["value"] == pytest.approx(
        2.1e-4, 0.2
    )


def test_the_corrected_case_has_the_calibrations_admittances(made):
    folder, simulator, _, _ = made
    calibrated = Accuracy(calibration=folder / "cal.toml").of(simulator.fleet).best_network
    written = load_grid(folder / "better case.m")
    assert written.branches.two_port == pytest.approx(calibrated.branches.two_port, rel=1e-6)
    assert written.buses.name == calibrated.buses.name
    for name in ("load_pu", "shunt_pu", "voltage_pu", "base_kv"):
        assert getattr(written.buses, name) == pytest.approx(getattr(calibrated.buses, name))
    assert written.generators.power_pu == pytest.approx(calibrated.generators.power_pu)


@pytest.mark.parametrize("how", ["calibration", "learn"])
def test_estimates_are_better_with_a_calibration_or_with_learning(made, tmp_path, how):
    folder, _, later, _ = made

    def error(**options):
        output = tmp_path / "states.csv"
        estimate_table("ieee30", folder / "later.csv", output, fleet="all", **options)
        states = pd.read_csv(output, comment="#")[-30 * 20 :]
        voltage = states["vm_pu"] * np.exp(1j * np.radians(states["va_deg"]))
        return np.mean(
            np.abs(voltage - np.ravel([one.truth.voltage_pu for one in later[-20:]])) ** 2
        )

    assert error(**{how: how == "learn" or folder / "cal.toml"}) < error() / 3


def test_check_blames_the_line_and_the_one_ct_and_nothing_once_calibrated(made):
    folder = made[0]
    found = check_fleet("ieee30", "all", folder / "first.csv")
    assert [(one.channel, one.kind) for one in found.findings] == [("current 2→4", "residual")]
    assert [text[:16] for text in found.suspect_branches] == ["x of line 6–8 is"]
    mended = check_fleet("ieee30", "all", folder / "later.csv", calibration=folder / "cal.toml")
    assert mended.findings == [] == mended.suspect_branches


def test_a_mapping_mistake_is_left_out_and_named(made, tmp_path):
    _, simulator, later, _ = made
    factors = np.ones(len(simulator.fleet.channels))
    factors[1] = -1
    write_table(tmp_path / "reversed.csv", simulator.fleet, later, factors)
    report = gridtwin.calibrate("ieee30", tmp_path / "reversed.csv", fleet="all")
    assert report.notes[0] == "Left out the current 1→2: turned by 180°: reverse its polarity."
    assert not report.channels[1]["decided"]


def test_an_edit_counts_and_another_grid_or_fleet_is_refused_by_name(made, fleet_of, tmp_path):
    folder, simulator, _, _ = made
    text = (folder / "cal.toml").read_text("utf-8")
    edited = tmp_path / "edited.toml"
    edited.write_text(re.sub(r"\bx = [\d.]+", "x = 0.07", text, count=1), "utf-8")
    network = Accuracy(calibration=edited).of(simulator.fleet).best_network
    assert (1 / network.branches.series_pu[0]).imag == pytest.approx(0.07)
    with pytest.raises(InputError, match="calibrates grid ieee30, and this is ieee57"):
        Accuracy(calibration=edited).of(fleet_of("ieee57"))
    with pytest.raises(InputError, match="another fleet, which also has the voltage at 3 of PMU 3"):
        Accuracy(calibration=edited).of(fleet_of("ieee30"))
    edited.write_text(text.replace("version = 1", "version = 2"), "utf-8")
    with pytest.raises(InputError, match="version 2"):
        Accuracy(calibration=edited).of(simulator.fleet)


def test_no_input_is_overwritten(made):
    with pytest.raises(InputError, match="input too"):
        case = made[0] / "better case.m"
        gridtwin.calibrate(case, made[0] / "first.csv", case_output=case)


def test_evaluate_refuses_a_memory_on_independent_snapshots(tmp_path):
    (tmp_path / "r.toml").write_text(
        'estimators = ["learning"]\nsite = [{grid = "ieee14"}]\ncondition = [{label = "apart"}]\n'
    )
    with pytest.raises(InputError, match=r"learning remembers earlier snapshots.*'apart'"):
        gridtwin.evaluate_recipe(tmp_path / "r.toml")


def test_the_study_scores_each_draw_beside_its_baselines(tmp_path):
    (tmp_path / "r.toml").write_text(
        'kind = "calibration"\ndraws = 2\nlearn_s = 20\nscore_s = 2\n'
        'site = [{grid = "ieee14", fleet = "all", rate_hz = 5, snapshots = 10}]\n'
    )
    (row,) = gridtwin.evaluate_recipe(tmp_path / "r.toml").rows
    assert row["calibrated_mse"] < row["told_wls_mse"] < row["wls_mse"]
    assert row["ct_named"] + row["ct_undecidable"] == 2
