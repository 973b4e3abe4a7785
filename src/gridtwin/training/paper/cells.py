"""Training and scoring one cell of an experiment, with its models kept in a cache."""

import hashlib
import json
from pathlib import Path

from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.model.gat.weights import FORMAT_VERSION, GatModel, load_model
from gridtwin.model.registry import estimator_class
from gridtwin.textio.documents import beside
from gridtwin.training.gat.examples import Examples
from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.paper import answers, report
from gridtwin.training.paper.recipe import Cell, Experiment
from gridtwin.training.paper.scores import score
from gridtwin.training.progress import training_progress


def plan_cell(experiment: Experiment, cell: Cell, source: Path) -> tuple[Cell, GatRecipe, Fleet]:
    recipe = experiment.recipe(cell, source)
    grid, pmus = (beside(source, name) for name in (recipe.grid, recipe.fleet))
    fleet = load_fleet(load_grid(grid), pmus)
    answers.lost_channels(fleet, cell)
    for name in set(cell.baselines) - set(answers.REGRESSIONS):
        estimator_class(name)
    return cell, recipe, fleet


def run_cell(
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
