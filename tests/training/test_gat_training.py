import json
from pathlib import Path

import numpy as np
import pytest
import torch

from gridtwin.api.train import train
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import fleet_at
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.gat.estimator import GatEstimator
from gridtwin.model.gat.weights import SHIPPED, load_model
from gridtwin.phasors.estimates import mean_squared_error
from gridtwin.simulation.samples import Corruption
from gridtwin.textio.documents import read_toml, validate
from gridtwin.training.gat.examples import draw_examples
from gridtwin.training.gat.recipe import GatRecipe, Stray, TrainingData
from gridtwin.training.gat.trainer import train_gat
from gridtwin.training.soap import Soap

RECIPES = Path(__file__).parents[2] / "model"
SMALL = {"samples": 300, "operating_points": 30, "validation": 20}
PAPER = {"labels": "wls", "noise": (1,), "corruption": (Corruption(),), "operating_points": 2}


def test_the_command_trains_a_model_that_beats_the_constant(gridtwin, fleet_of, tmp_path):
    recipe, output = tmp_path / "recipe.toml", tmp_path / "new" / "gat.safetensors"
    recipe.write_text(
        'estimator = "gat"\ngrid = "ieee57"\noptimiser.steps = 9999\n'
        "data = { samples = 500, operating_points = 60, validation = 30, corruption = [{}] }"
    )
    result = gridtwin(
        "train", recipe, "--output", output, "--grid", "ieee14", "--steps", 80, "--json"
    )
    assert result.returncode == 0, result.stderr
    assert "step 1 of 80" in result.stderr
    summary = json.loads(result.stdout.splitlines()[-1])
    assert summary["validation_mse"] < summary["constant_mse"] / 10
    assert [path.name for path in output.parent.iterdir()] == [output.name]

    fleet = fleet_of("ieee14")
    test = draw_examples(
        fleet, TrainingData(corruption=(Corruption(),)), 30, np.random.default_rng(5)
    )
    states = GatEstimator(fleet, EstimatorOptions("cpu", output)).estimate_batch(test.snapshots)
    error = mean_squared_error(np.array([state.voltage_pu for state in states]), test.truth_pu)
    assert error < mean_squared_error(test.truth_pu.mean(axis=0), test.truth_pu) / 10


def test_an_interrupted_run_resumes_to_the_very_same_model(fleet_of, tmp_path, caplog):
    fleet, recipe = fleet_of("ieee14"), GatRecipe(data=SMALL, optimiser={"steps": 24, "batch": 2})

    def interrupt(step, _):
        if step == 15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_gat(fleet, recipe, tmp_path / "broken", report=interrupt)
    with pytest.raises(InputError, match="other settings"):
        train_gat(fleet, recipe.model_copy(update={"seed": 1}), tmp_path / "broken")
    steps = []
    caplog.set_level("INFO", "gridtwin")
    train_gat(fleet, recipe, tmp_path / "broken", report=lambda step, _: steps.append(step))
    assert "Resuming" in caplog.text and "Making" not in caplog.text
    train_gat(fleet, recipe, tmp_path / "whole")
    assert steps == list(range(15, 25))
    assert (tmp_path / "broken").read_bytes() == (tmp_path / "whole").read_bytes()


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_training_on_a_gpu_learns(fleet_of, tmp_path):
    recipe = GatRecipe(data=SMALL | {"corruption": [{}]}, optimiser={"steps": 80})
    trained = train_gat(fleet_of("ieee14"), recipe, tmp_path / "model", "cuda")
    assert trained.validation_mse < trained.constant_mse / 5


def test_the_shipped_model_was_trained_by_its_recipe_which_is_the_default():
    path = RECIPES / "gat-ieee30.toml"
    recipe = validate(GatRecipe, read_toml(path), path)
    assert GatRecipe(**load_model(SHIPPED / "ieee30.safetensors").recipe) == recipe
    assert recipe == GatRecipe(data={"samples": 100_000})


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (None, {}, "Name a recipe file, a grid"),
        (None, {"grid": "ieee14", "samples": 10**9}, "too many to hold in memory"),
        (None, {"grid": "ieee14", "steps": 0}, "optimiser.steps is 0"),
        (None, {"grid": "ieee14", "output": "case.m"}, "ends in .safetensors"),
        ('kind = "paper"', {}, "not a training recipe"),
        ('estimator = "gat"\nversion = 2', {}, "version 2"),
        ('estimator = "gat"\noptimiser.step = 5', {}, "Did you mean 'steps'"),
        ('estimator = "gat"\ndata.labels = "wls"', {}, "WLS labels need sound measurements"),
        ('estimator = "guided"', {"steps": 5}, "--steps is for gat alone"),
        ('estimator = "guided"', {}, "grids is missing"),
    ],
)
def test_a_wrong_request_is_refused_before_training(
    tmp_path, monkeypatch, text, arguments, message
):
    monkeypatch.chdir(tmp_path)
    Path("recipe.toml").write_text(text or "")
    with pytest.raises(InputError, match=message):
        train(text and "recipe.toml", **{"output": "model.safetensors"} | arguments)


def test_wls_labels_need_a_fleet_that_observes_the_grid(ieee30, tmp_path):
    recipe = GatRecipe(data=SMALL | PAPER)
    with pytest.raises(InputError, match="observes the whole grid"):
        train_gat(fleet_at(ieee30.network, np.array([0])), recipe, tmp_path / "model")


def test_a_stray_phasor_has_its_variance_and_leaves_the_label_alone(ieee30):
    data = TrainingData(**PAPER, stray=Stray(share=0.5, variance=1e-3))
    examples = draw_examples(ieee30, data, 800, np.random.default_rng(0))
    assert examples.bad.sum(axis=1).max() == 1
    assert examples.bad.sum() == pytest.approx(400, abs=45)
    measured = np.array([snapshot.phasors for snapshot in examples.snapshots])
    voltages = np.broadcast_to(ieee30.is_voltage, measured.shape)
    angle = np.angle(measured / ieee30.measure(examples.truth_pu))
    assert angle[voltages & examples.bad].var() == pytest.approx(1e-3, rel=0.4)
    assert angle[voltages & ~examples.bad].var() == pytest.approx(1e-5, rel=0.1)
    hit = (voltages & examples.bad).any(axis=1)
    assert mean_squared_error(examples.label_pu[hit], examples.truth_pu[hit]) < 2.5e-6


def test_soap_solves_a_badly_conditioned_regression_that_adam_does_not():
    rng = np.random.default_rng(0)
    mixing = np.logspace(0, -3, 12)[:, None] * np.linalg.qr(rng.normal(size=(12, 12)))[0]
    x = torch.tensor(rng.normal(size=(200, 12)) @ mixing, dtype=torch.float32)
    y = x @ torch.tensor(rng.normal(size=(12, 4)), dtype=torch.float32)
    ours, theirs = torch.zeros(12, 4, requires_grad=True), torch.zeros(12, 4, requires_grad=True)
    soap, adam = Soap([ours]), torch.optim.Adam([theirs], betas=(0.95, 0.99))
    for step in range(1, 301):
        losses = [(x @ weights - y).square().mean() for weights in (ours, theirs)]
        sum(losses).backward()
        adam.param_groups[0]["lr"] = rate = 0.1 * (1 - step / 301)
        soap.step(step, rate)
        adam.step()
        adam.zero_grad()
    assert losses[0] < losses[1] / 100
