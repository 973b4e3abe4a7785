"""Files that the release wrote or read mean what they meant then."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from release import services, surface
from release.surface import RUN, SAMPLES, TABLES, differences, frozen, lost_keys

import gridtwin
from gridtwin.services.settings import load_settings, setting_names


def test_fleets_keep_their_channels_and_fingerprints():
    assert differences(surface.fleets(), frozen("fleets")) == []


def test_a_scenario_gives_the_same_frames():
    # Power flows stop at a tolerance, and currents magnify what that leaves.
    assert differences(surface.scenario_frames(), frozen("frames"), 1e-6) == []


def test_a_dataset_gives_the_same_graphs_and_its_scenario_the_same_dataset(tmp_path):
    assert differences(surface.graphs(), frozen("graphs"), 1e-6) == []
    scenario = SAMPLES / "dataset" / "scenario.toml"
    gridtwin.make_dataset("ieee14", tmp_path, scenario=scenario, snapshots=4, rate_hz=1)
    for table in ("branches", "measurements", "outages", "states"):
        now, then = (pd.read_parquet(at / f"{table}.parquet") for at in (tmp_path, scenario.parent))
        pd.testing.assert_frame_equal(now[then.columns], then, atol=1e-6)


def test_a_gat_model_gives_the_same_voltages():
    assert differences(surface.gat_voltages(), frozen("gat"), 1e-4) == []


def test_a_guided_model_sees_through_an_outlier(ieee30):
    options = gridtwin.EstimatorOptions("cpu", SAMPLES / "guided.safetensors")
    guided = gridtwin.load_estimator("guided", ieee30, options)
    step = gridtwin.Simulator(ieee30, gridtwin.load_scenario("clean"), seed=1).step()
    step.snapshot.phasors[20] *= 1.2
    state = guided.estimate(step.snapshot)
    assert state.distrusted.tolist() == [20]
    # A single voltage phasor errs by 0.0045 pu, RMS.
    assert np.abs(state.voltage_pu - step.truth.voltage_pu).max() < 0.004


def test_a_manifest_repeats_its_results():
    then = json.loads((SAMPLES / "evaluation.json").read_text())["rows"]
    evaluation = gridtwin.evaluate_recipe(SAMPLES / "evaluation.manifest.toml", "cpu")
    now = {row["estimator"]: surface.plain(row) for row in evaluation.rows}
    for row in then:
        name = row["estimator"]
        assert row.keys() <= now[name].keys()
        if name in ("wls", "constant", "case"):
            exact = {key: row[key] for key in ("mse", "answered", "snapshots", "pmus")}
            assert {key: now[name][key] for key in exact} == pytest.approx(exact, rel=1e-4)
        else:
            # These may improve.
            assert now[name]["mse"] < 1.25 * row["mse"]
    manifest = tomllib.loads((SAMPLES / "evaluation.manifest.toml").read_text())
    manifest["made_with"] = {"site 1": manifest["made_with"]["site 1"]}
    assert differences(tomllib.loads(evaluation.manifest), manifest) == []


def test_a_recording_gives_the_estimates_that_were_stored_of_it(tmp_path):
    states = tmp_path / "states.csv"
    gridtwin.estimate_table("ieee30", SAMPLES / "recording.csv", states, estimator="wls")
    stored = pd.read_csv(SAMPLES / "exported/bus.csv").query("estimator == 'wls'")
    # The recording also has the frames that came late, of which the first instant has none.
    now, then = (rows[["bus", "vm_pu", "va_deg"]][:30] for rows in (pd.read_csv(states), stored))
    np.testing.assert_allclose(now, then, atol=1e-4)


@pytest.mark.parametrize("table", TABLES)
def test_a_sqlite_store_exports_whole_and_stays_as_it_is(table, tmp_path):
    store = SAMPLES / "gridtwin.sqlite"
    before = store.read_bytes()
    output = tmp_path / "table.csv"
    surface.run("export", "--store", store, "--run", RUN, "--table", table, "--output", output)
    then = pd.read_csv(SAMPLES / "exported" / f"{table}.csv")
    # Added columns come last, so that a script that counts columns goes on working.
    pd.testing.assert_frame_equal(
        pd.read_csv(output).iloc[:, : then.shape[1]], then, check_exact=True
    )
    assert len(then) and store.read_bytes() == before


def test_settings_keep_their_names_and_values():
    assert set(frozen("names")["settings"]) <= set(setting_names())
    settings = load_settings(SAMPLES / "settings.toml").model_dump(mode="json")
    assert differences(settings, frozen("settings")) == []


def test_a_demo_takes_the_settings_shows_the_store_adds_to_it_and_serves_every_name(tmp_path):
    seen = services.visit_demo(tmp_path)
    assert differences(seen["history"], frozen("history")) == []
    assert seen["routes"] == dict.fromkeys(services.ROUTES, 200)
    assert seen["control"] == (200, '{"refusal":null}')
    assert seen["metrics"] >= set(frozen("names")["metrics"]["demo"])
    assert not lost_keys("demo", seen["report"]) | lost_keys("/healthz", seen["health"])

    store, output = tmp_path / "store", tmp_path / "table.csv"
    runs = surface.run("export", "--list", "--store", store)["runs"]
    assert {one["run"] for one in runs} == {RUN, "lab", "later"}
    for table in TABLES:
        surface.run("export", "--store", store, "--run", RUN, "--table", table, "--output", output)
        then = pd.read_csv(SAMPLES / "exported" / f"{table}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(output)[then.columns], then, check_exact=True)
