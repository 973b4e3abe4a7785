"""Running one of the paper's experiments."""

import csv
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridtwin.api.train import beside, training_progress
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.model.device import choose_device
from gridtwin.model.gat.weights import FORMAT_VERSION, GatModel, load_model
from gridtwin.model.registry import estimator_class
from gridtwin.textio.documents import read_toml, validate
from gridtwin.training.gat.examples import Examples
from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.paper import answers, report
from gridtwin.training.paper.recipe import Cell, Experiment
from gridtwin.training.paper.scores import score

RESULTS_VERSION = 1


@dataclass(frozen=True)
class Reproduction:
    title: str
    markdown: str
    rows: list[dict[str, Any]]
    files: list[Path]


def reproduce(
    recipe_path: str | Path, output_dir: str | Path, device: str = "auto"
) -> Reproduction:
    """Train and score each cell, and write tables and plots that are named after the recipe.

    Models stay in `output_dir`/cache, under a hash of how they were trained. So an interrupted
    run goes on where it was, and experiments share the models that they have in common.
    """
    recipe_path, device = Path(recipe_path), choose_device(device)
    experiment = validate(Experiment, read_toml(recipe_path), recipe_path)
    # Every cell is checked before the first one trains.
    plans = [_plan(experiment, cell, recipe_path) for cell in experiment.cell]
    try:
        cache = Path(output_dir) / "cache"
        cache.mkdir(parents=True, exist_ok=True)
        (cache / ".gitignore").write_text("*\n")
        tests: dict[str, Examples] = {}
        results = [_run(*plan, cache, device, tests) for plan in plans]
        files = _write(experiment, results, Path(output_dir) / recipe_path.stem)
    except OSError as error:
        raise InputError(f"Cannot write to {output_dir}: {error.strerror}.") from error
    return Reproduction(experiment.title, report.markdown(results), report.rows(results), files)


def _plan(experiment: Experiment, cell: Cell, source: Path) -> tuple[Cell, GatRecipe, Fleet]:
    recipe = experiment.recipe(cell, source)
    grid, pmus = (beside(source, name) for name in (recipe.grid, recipe.fleet))
    fleet = load_fleet(load_grid(grid), pmus)
    answers.lost_channels(fleet, cell)
    for name in set(cell.baselines) - set(answers.REGRESSIONS):
        estimator_class(name)
    return cell, recipe, fleet


def _run(
    cell: Cell,
    recipe: GatRecipe,
    fleet: Fleet,
    cache: Path,
    device: str,
    tests: dict[str, Examples],
) -> report.CellResult:
    recipes = [recipe.model_copy(update={"seed": seed}) for seed in cell.seeds]
    models = [_model(fleet, seeded, cell.label, cache, device) for seeded in recipes]
    # Cells that differ only in their training have the same test set, which is slow to draw.
    data = recipe.data.model_dump(exclude={"samples", "validation", "stray"})
    key = json.dumps(
        [recipe.grid, recipe.fleet, data, cell.test_samples, cell.lost, cell.stray_variance]
    )
    if key not in tests:
        tests[key] = answers.draw_test(fleet, recipe, cell)
    test = tests[key]
    found = {report.TRAINED: [answers.network_answers(fleet, m, test, device) for m in models]}
    found["constant"] = [answers.constant_answers(test)]
    for name in cell.baselines:
        found[name] = [answers.baseline_answers(name, fleet, recipe, test, device)]
    scores = {name: score(by_seed, test) for name, by_seed in found.items() if by_seed}
    return report.CellResult(cell, recipe, fleet.network.buses.number.tolist(), scores)


def _model(fleet: Fleet, recipe: GatRecipe, label: str, cache: Path, device: str) -> GatModel:
    run = FORMAT_VERSION, recipe.model_dump(), fleet.network.fingerprint, fleet.fingerprint.hex()
    path = cache / f"{hashlib.sha256(json.dumps(run).encode()).hexdigest()[:16]}.safetensors"
    if not path.exists():
        from gridtwin.training.gat.trainer import train_gat

        with training_progress(f"{label}, seed {recipe.seed}", recipe.optimiser.steps) as progress:
            train_gat(fleet, recipe, path, device, progress)
    return load_model(path)


def _write(experiment: Experiment, results: list[report.CellResult], stem: Path) -> list[Path]:
    files: list[Path] = []

    def file(ending: str) -> Path:
        files.append(stem.with_name(stem.name + ending))
        return files[-1]

    rows = report.rows(results)
    document = {"version": RESULTS_VERSION, "experiment": experiment.model_dump(), "rows": rows}
    file(".json").write_text(json.dumps(document, indent=1) + "\n")
    _write_csv(file(".csv"), rows)
    report.plot(experiment.title, results).savefig(file(".png"), dpi=90)
    if by_bus := report.bus_rows(results):
        _write_csv(file("-buses.csv"), by_bus)
        report.plot_buses(results).savefig(file("-buses.png"), dpi=90)
    return files


def _write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(map(_csv_field, row.values()) for row in rows)


def _csv_field(value: object) -> object:
    if isinstance(value, list):
        return " ".join(map(str, value))
    # A spreadsheet would run a label that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
