from pathlib import Path

import numpy as np
import pytest

from gridtwin.grid.cases import load_grid
from gridtwin.model.guided.weights import SHIPPED, load_model
from gridtwin.textio.documents import read_toml, validate
from gridtwin.training.guided import trainer
from gridtwin.training.guided.episodes import make_stages
from gridtwin.training.guided.recipe import GuidedRecipe

RECIPE = Path(__file__).parents[2] / "model" / "guided.toml"
TINY = """
estimator = "guided"
grids = ["ieee14"]
points_per_grid = 3
fleets_per_grid = 4
steps = 6
batch = 4
[[operation]]
[[corruption]]
outliers = 0.1
"""


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    return tmp_path / "tiny.toml"


def test_the_shipped_model_was_made_by_the_shipped_recipe_on_no_grid_that_judges_it():
    recipe = validate(GuidedRecipe, read_toml(RECIPE), RECIPE)
    assert load_model(SHIPPED).recipe == recipe.model_dump(mode="json")
    comparisons = [read_toml(path) for path in RECIPE.parent.glob("compare-*.toml")]
    judges = {site["grid"] for comparison in comparisons for site in comparison["site"]}
    trained = {load_grid(grid).fingerprint for grid in recipe.grids}
    assert judges and not trained & {load_grid(grid).fingerprint for grid in judges}


def test_training_lowers_the_loss(tiny):
    recipe = validate(GuidedRecipe, read_toml(tiny) | {"steps": 80, "learning_rate": 0.02}, tiny)
    stages = make_stages(recipe, "ieee14", np.random.default_rng(0))
    learner = trainer.Trainer(recipe, "cpu")
    losses = [learner.step(stages)[0] for _ in range(recipe.steps)]
    assert np.mean(losses[-15:]) < 0.6 * np.mean(losses[:15])


def test_an_interrupted_run_resumes_to_the_same_model(tiny, tmp_path, monkeypatch):
    whole = trainer.train_guided(tiny, tmp_path / "whole.safetensors", "cpu")
    step, taken = trainer.Trainer.step, []

    def interrupted_once(self, stages):
        taken.append(self.steps)
        if len(taken) == 5:
            raise KeyboardInterrupt
        return step(self, stages)

    monkeypatch.setattr(trainer, "CHECKPOINT_STEPS", 3)
    monkeypatch.setattr(trainer.Trainer, "step", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        trainer.train_guided(tiny, tmp_path / "resumed.safetensors", "cpu")
    trainer.train_guided(tiny, tmp_path / "resumed.safetensors", "cpu")
    assert taken == [0, 1, 2, 3, 4, 3, 4, 5]
    for name, values in load_model(tmp_path / "resumed.safetensors").parameters.items():
        np.testing.assert_allclose(values, whole.parameters[name], atol=1e-5)
