"""From a dataset to a network of one's own, scored and live."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from grids import with_injections

import gridtwin as api
from gridtwin.api.dataset import START_S
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.wiring import default_wiring
from gridtwin.training.dataset_reader import StoredDataset

EXAMPLE = Path(__file__).parents[2] / "examples" / "sage.py"
SCENARIO = """
faults = { outliers = 0.05, dropouts = 0.2 }
events = [{ kind = "trip_line", bus = 2, to_bus = 6, at_s = 0.1, for_s = 0.1 }]
"""


@pytest.fixture(scope="module")
def run(ieee30, tmp_path_factory):
    """A dataset, its fleet, and the simulator's own steps."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "s.toml").write_text(SCENARIO)
    write_fleet_file(folder / "f.csv", rows_of(default_wiring(with_injections(ieee30, 2, 10))))
    api.make_dataset(
        "ieee30", folder, fleet=folder / "f.csv", scenario=folder / "s.toml", snapshots=20
    )
    fleet = api.load_dataset(folder).fleet
    simulator = api.Simulator(fleet, api.load_scenario(folder / "s.toml"), None, 60 * START_S)
    return folder, fleet, [simulator.step() for _ in range(20)]


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    return api.make_dataset("ieee30", tmp_path_factory.mktemp("training"), snapshots=200, rate_hz=1)


def test_a_live_snapshot_gives_the_graph_of_the_dataset(run):
    folder, fleet, steps = run
    for stored, step in zip(api.load_dataset(folder), steps, strict=True):
        del stored["phasor"].y, stored["bus"].y
        torch.testing.assert_close(api.to_graph(step.snapshot, fleet).to_dict(), stored.to_dict())


def test_a_dataset_gives_back_its_snapshots_with_breakers_and_frequency(run, ieee30):
    folder, fleet, steps = run
    assert any(len(step.snapshot.open_branches) for step in steps)
    for sample, step in zip(StoredDataset(folder).samples(fleet), steps, strict=True):
        for name in ("slot", "phasors", "open_branches", "missing_pmus", "frequency_hz"):
            np.testing.assert_allclose(getattr(sample.snapshot, name), getattr(step.snapshot, name))
        assert sample.bad.tolist() == step.bad.tolist()
        assert sample.truth.open_branches.tolist() == step.truth.open_branches.tolist()
    with pytest.raises(api.InputError, match="not measured by these 10 PMUs"):
        next(StoredDataset(folder).samples(ieee30))


@pytest.mark.parametrize("angle", [0.4, 3.0, -2.5])
def test_the_common_angle_comes_out_and_goes_back(run, angle):
    folder, fleet, steps = run
    labelled, snapshot = api.load_dataset(folder)[3], steps[3].snapshot
    before = labelled["phasor"].x.clone()
    plain, back = api.without_common_angle(labelled, fleet)
    assert back(plain["bus"].y) == pytest.approx(steps[3].truth.voltage_pu, abs=1e-6)
    assert labelled["phasor"].x.equal(before)
    turned = api.to_graph(replace(snapshot, phasors=snapshot.phasors * np.exp(1j * angle)), fleet)
    same, back = api.without_common_angle(turned, fleet)
    torch.testing.assert_close(same["phasor"].x, plain["phasor"].x)
    truth = steps[3].truth.voltage_pu * np.exp(1j * angle)
    assert back(plain["bus"].y) == pytest.approx(truth, abs=1e-5)
    silent = api.to_graph(replace(snapshot, phasors=snapshot.phasors * np.nan), fleet)
    assert np.isnan(api.without_common_angle(silent, fleet)[1](plain["bus"].y)).all()


def test_the_example_is_trained_beats_the_constant_and_runs_live(
    training, gridtwin, tmp_path, monkeypatch
):
    assert len(EXAMPLE.read_text().splitlines()) < 80
    shutil.copy(EXAMPLE, tmp_path)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("sage.py")["train"](training, "sage.pt")
    api.make_dataset("ieee30", "test", snapshots=60, rate_hz=1, seed=1)
    name = "sage:Sage=sage.pt"
    mse = {row["estimator"]: row["mse"] for row in api.evaluate(None, [name], dataset="test").rows}
    assert mse[name] < 0.5 * mse["constant"]
    flags = "--no-browser", "--port", 0, "--duration", 1, "--rate", 10, "--json"
    report = json.loads(gridtwin("demo", "--estimator", name, *flags).stdout.splitlines()[-1])
    assert report["estimates"] == 10 and report["mse"][name] < 1e-4


def test_gat_learns_from_a_dataset_and_two_models_are_scored_side_by_side(training, tmp_path):
    models = [tmp_path / "short.safetensors", tmp_path / "long.safetensors"]
    for model, steps in zip(models, (2, 60), strict=True):
        api.train(output=model, dataset=training, steps=steps, device="cpu")
    rows = api.evaluate(None, [f"gat={one}" for one in models], dataset=training, snapshots=30).rows
    assert rows[1]["mse"] < 0.5 * rows[0]["mse"]


def test_details_add_up_to_the_scores_and_earlier_results_are_kept(run, tmp_path):
    evaluation = api.evaluate(None, ["robust"], dataset=run[0], details=True)
    evaluation.save(tmp_path)
    score, errors = evaluation.rows[0], pd.read_parquet(tmp_path / "evaluation.errors.parquet")
    assert len(errors) == 20 * 30 and score["false_alarms"] < 0.05 < score["recall"]
    rms = errors[["vm_pu", "va_deg"]].pow(2).mean() ** 0.5
    assert rms.tolist() == pytest.approx([score["vm_rmse_pu"], score["va_rmse_deg"]], rel=1e-4)
    assert rms.vm_pu**2 + np.radians(rms.va_deg) ** 2 == pytest.approx(2 * score["mse"], rel=0.1)
    curve = pd.read_csv(tmp_path / "evaluation.detection.csv").query("3 < threshold_sigmas < 10")
    assert (
        curve.detected.is_monotonic_decreasing and (curve.detected > 5 * curve.false_alarms).all()
    )
    first = (tmp_path / "evaluation.json").read_text()
    api.evaluate_recipe(tmp_path / "evaluation.manifest.toml").save(tmp_path)
    assert (tmp_path / "evaluation-1.json").read_text() == first
    assert [path.name for path in tmp_path.glob("*.pdf")] == ["evaluation-1.pdf"]
    again = json.loads((tmp_path / "evaluation.json").read_text())["rows"][0]
    assert again["mse"] == score["mse"]
    evaluation.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("evaluation-2*"))
