import json
from pathlib import Path

import numpy as np
import pytest
from grids import samples

from gridtwin.api.evaluate import evaluate, evaluate_recipe
from gridtwin.benchmarks.comparison import Comparison
from gridtwin.benchmarks.scoring import score_estimators
from gridtwin.errors import InputError
from gridtwin.model.estimator import Estimator
from gridtwin.phasors.estimates import State
from gridtwin.textio.documents import read_toml, validate

RECIPES = sorted((Path(__file__).parents[2] / "model").glob("compare-*.toml"))


def test_scores_are_what_a_known_answer_must_get(ieee30):
    drawn = samples(ieee30, 20, outliers=0.1)

    class Known(Estimator):
        """Off by 0.1 at ten buses and silent at ten; names one bad and one good phasor."""

        def estimate(self, snapshot):
            sample = drawn[snapshot.slot]
            voltage = sample.truth.voltage_pu + np.repeat([0.1, 0, np.nan], 10)
            named = np.r_[np.flatnonzero(sample.bad)[:1], np.flatnonzero(~sample.bad)[0]]
            return State(voltage, np.repeat([0, 0, 2], 10), np.full(30, 0.05), named)

    score, oracle, *fixed = score_estimators(ieee30, {"known": Known(ieee30)}, drawn)
    assert score.mse == pytest.approx(0.1**2 / 2 / 2)
    assert score.oracle_ratio == pytest.approx(score.mse / oracle.mse)
    assert (score.answered, score.covered_observed) == pytest.approx((2 / 3, 0.5))
    caught = sum(sample.bad.any() for sample in drawn)
    assert score.precision == pytest.approx(caught / (caught + 20))
    assert score.recall == pytest.approx(caught / sum(sample.bad.sum() for sample in drawn))
    assert oracle.mse_interval[0] < oracle.mse < oracle.mse_interval[1]
    assert [baseline.estimator for baseline in fixed] == ["constant", "case"]


def test_under_the_default_scenario_both_networks_are_closer_to_the_truth_than_wls():
    rows = evaluate("ieee30", snapshots=900, rate_hz=15).rows
    mse = {row["estimator"]: row["mse"] for row in rows}
    assert mse["guided"] < mse["gat"] < min(mse["wls"], mse["constant"])


def test_the_manifest_repeats_the_run_and_tells_of_a_changed_grid(tmp_path, caplog):
    first = evaluate("ieee14", ["guided", "wls"], scenario="storm", snapshots=60, seed=7)
    first.save(tmp_path)
    manifest = tmp_path / "evaluation.manifest.toml"
    saved = json.loads((tmp_path / "evaluation.json").read_text())["rows"]
    assert [row["mse"] for row in evaluate_recipe(manifest).rows] == [row["mse"] for row in saved]
    assert "The manifest had" not in caplog.text
    manifest.write_text(first.manifest.replace("ieee14", "ieee57"))
    evaluate_recipe(manifest)
    assert "The manifest had site 1" in caplog.text


def test_the_shipped_recipes_are_valid():
    assert RECIPES
    for recipe in RECIPES:
        assert validate(Comparison, read_toml(recipe), recipe).site


def test_a_recipe_with_two_sources_of_snapshots_is_refused(tmp_path):
    text = "[[site]]\ngrid='ieee14'\n[[condition]]\nlabel='x'\nscenario={}\ncorruption={lost=0.1}"
    (tmp_path / "both.toml").write_text(text)
    with pytest.raises(InputError, match="only one"):
        evaluate_recipe(tmp_path / "both.toml")


PERIODS = """
estimators = ["wls"]
site = [{ grid = "ieee14", rate_hz = 10, snapshots = 20 }]
variant = [{ label = "half", scale = [0.5, 0.5] }, { label = "bad", outliers = 0.3 }, {}]
[[condition]]
label = "noise"
runs = 2
periods = { before = [0, 0.5], during = [1, END] }
scenario.events = [{ kind = "noise", scale = 10, at_s = 1 }]
"""


def test_periods_and_variants_are_scored_apart(tmp_path):
    (tmp_path / "recipe.toml").write_text(PERIODS.replace("END", "2"))
    rows = evaluate_recipe(tmp_path / "recipe.toml").rows
    wls = {(row["variant"], row["period"]): row for row in rows if row["estimator"] == "wls"}
    assert [row["snapshots"] for row in wls.values()] == [10, 20] * 3
    assert 50 < wls["", "during"]["mse"] / wls["", "before"]["mse"] < 200
    assert wls["half", "before"]["mse"] == pytest.approx(wls["", "before"]["mse"] / 4, rel=0.1)
    assert wls["", "before"]["told_wls_ratio"] == 1 < wls["bad", "before"]["told_wls_ratio"] / 10


def test_a_period_without_a_snapshot_is_refused(tmp_path):
    (tmp_path / "recipe.toml").write_text(PERIODS.replace("END", "1"))
    with pytest.raises(InputError, match="No snapshot falls in period 'during'"):
        evaluate_recipe(tmp_path / "recipe.toml")
