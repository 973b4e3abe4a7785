import csv
import json
from pathlib import Path

import numpy as np
import pytest

from gridtwin.api.reproduce import reproduce
from gridtwin.errors import InputError
from gridtwin.textio.documents import read_toml, validate
from gridtwin.training.gat import trainer
from gridtwin.training.gat.examples import Examples
from gridtwin.training.paper.recipe import Experiment
from gridtwin.training.paper.scores import score

MODEL = Path(__file__).parents[2] / "model"
PAGE = MODEL.parent / "docs" / "paper.md"
HEAD = """
kind = "paper"
title = "A small run, for $5 or ^$"
train.data = { samples = 50, operating_points = 10, validation = 10 }
train.optimiser = { steps = 3, batch = 2 }
"""
CELLS = """
[[cell]]
label = "lost"
seeds = [0, 1]
test_samples = 50
lost = [15, 18]
by_bus = true
baselines = ["wls"]
paper.trained = 3.45e-3

[[cell]]
label = "=1e-3"
seeds = []
test_samples = 300
train = { data.variance = 1e-3, network.centre = "phasor" }
baselines = ["wls-approx", "common-phasor", "local-linear"]

[[cell]]
label = "outlier"
test_samples = 300
stray_variance = 0.016
baselines = ["wls"]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "small.toml").write_text(HEAD + CELLS)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return reproduce(folder / "small.toml", folder / "out", "cpu")


@pytest.fixture(scope="module")
def rows(result):
    return {(row["cell"], row["method"]): row for row in result.rows}


def test_a_cell_stands_beside_the_paper_and_the_constant_with_its_budget(rows):
    trained = rows["lost", "trained"]
    assert (trained["paper"], trained["seeds"], trained["steps"]) == (3.45e-3, [0, 1], 3)
    assert trained["by_seed"][0] != trained["by_seed"][1]
    assert trained["low"] < trained["against_wls"] < trained["high"]
    assert rows["lost", "constant"]["against_truth"] > 0
    assert rows["lost", "wls"]["answered"] == 27 / 30


def test_the_baselines_score_what_independent_dense_solves_do(rows):
    assert rows["=1e-3", "wls-approx"]["against_wls"] == pytest.approx(1.9e-6, rel=0.25)
    assert rows["outlier", "wls"]["against_wls"] == pytest.approx(5e-5, rel=0.5)
    ladder = [
        rows["=1e-3", m]["against_wls"] for m in ("constant", "common-phasor", "local-linear")
    ]
    assert ladder == pytest.approx([1.5e-4, 4.8e-5, 1.5e-6], rel=0.3)


def test_a_cell_without_seeds_is_marked_as_not_run(result, rows):
    assert rows["=1e-3", "trained"]["against_wls"] is None
    assert "| =1e-3 | trained | not run |" in result.markdown


def test_the_files_hold_the_rows_and_keep_labels_as_text(folder, result):
    endings = [".json", ".csv", ".png", "-buses.csv", "-buses.png"]
    assert result.files == [folder / "out" / f"small{ending}" for ending in endings]
    assert json.loads(result.files[0].read_text())["rows"] == result.rows
    with result.files[1].open() as file:
        assert {row["cell"] for row in csv.DictReader(file)} == {"lost", "'=1e-3", "outlier"}
    with result.files[3].open() as file:
        blank = [row["bus"] for row in csv.DictReader(file) if not row["against_wls"]]
    assert blank == ["18", "19", "23"]


def test_cells_share_models_and_a_second_run_trains_nothing(folder, result, monkeypatch):
    assert len(list((folder / "out" / "cache").glob("*.safetensors"))) == 2
    monkeypatch.delattr(trainer, "train_gat")
    (folder / "again.toml").write_text(HEAD + CELLS[: CELLS.index('[[cell]]\nlabel = "=')])
    assert reproduce(folder / "again.toml", folder / "out", "cpu").rows == result.rows[:3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lost = [3]", "bus 3's PMU, but it has none"),
        ('baselines = ["wsl"]', "'wsl' is not one of"),
        ("train.data.varianse = 1", "cell 'last'.*Did you mean 'variance'"),
    ],
)
def test_a_mistake_in_the_last_cell_is_found_before_the_first_trains(tmp_path, line, message):
    (tmp_path / "bad.toml").write_text(f'{HEAD}{CELLS}[[cell]]\nlabel = "last"\n{line}')
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path / "bad.toml", tmp_path / "out", "cpu")
    assert not (tmp_path / "out").exists()


def test_the_interval_is_that_of_a_mean_of_chi_squares():
    errors = np.random.default_rng(0).normal(size=(2500, 2)).view(complex)
    test = Examples([], np.ones((2500, 1)), np.zeros((2500, 1)), np.zeros((2500, 0), bool))
    found = score([errors], test)
    # Half of a chi-square with two degrees of freedom has mean 1 and variance 1.
    assert found.against_wls == pytest.approx(1, rel=0.06)
    assert found.high - found.low == pytest.approx(2 * 1.96 / 50, rel=0.15)
    assert found.against_truth == pytest.approx(1.5, rel=0.06)


@pytest.mark.parametrize("name", ["variances", "lost-pmus", "outliers", "sizes", "augmentation"])
def test_every_cell_of_the_papers_recipes_is_a_valid_training_and_stands_in_the_docs(name):
    path = MODEL / f"paper-{name}.toml"
    experiment = validate(Experiment, read_toml(path), path)
    for cell in experiment.cell:
        assert experiment.recipe(cell, path).data.labels == "wls"
        assert f"| {cell.label} | trained |" in PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize("file", sorted(MODEL.glob("results/paper-*.json")), ids=lambda f: f.stem)
def test_the_published_results_are_of_todays_recipes_and_are_the_ones_in_the_docs(file):
    path, published = MODEL / f"{file.stem}.toml", json.loads(file.read_text())
    assert Experiment(**published["experiment"]) == validate(Experiment, read_toml(path), path)
    for row in published["rows"]:
        if row["against_wls"]:
            figure = f"{row['against_wls']:.2e}".replace("e-0", "e-").replace("e+0", "e")
            assert f"| {figure} |" in PAGE.read_text(encoding="utf-8")
