"""Training a network, from a recipe or for a grid."""

import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.model.device import choose_device
from gridtwin.textio.documents import beside, read_toml, validate
from gridtwin.textio.text import writing
from gridtwin.training.dataset_reader import dataset_fleet, describe
from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.progress import training_progress


@dataclass(frozen=True)
class TrainingSummary:
    estimator: str
    output: str
    steps: int
    seconds: float
    validation_mse: float = math.nan
    """Of `gat`, on samples that it was not trained on."""
    constant_mse: float = math.nan
    """Of always answering the mean, on the same samples."""


def train(
    recipe: str | Path | None = None,
    *,
    output: str | Path,
    grid: str | Path | None = None,
    fleet: str | Path | None = None,
    steps: int | None = None,
    samples: int | None = None,
    seed: int | None = None,
    device: str = "auto",
    dataset: str | Path | None = None,
) -> TrainingSummary:
    """Train by a recipe, or `gat` by the default one. The other arguments override a `gat` recipe.

    The same call resumes an interrupted run.
    """
    if recipe is None and grid is None and dataset is None:
        raise InputError("Name a recipe file, a grid with --grid, or a --dataset.")
    started, output, device = time.monotonic(), Path(output), choose_device(device)
    values = {} if recipe is None else read_toml(Path(recipe))
    given = {"grid": grid, "fleet": fleet, "steps": steps, "samples": samples, "seed": seed}
    given["dataset"] = dataset and str(dataset)
    given = {name: value for name, value in given.items() if value is not None}
    estimator = values.get("estimator", None if recipe else "gat")
    if estimator not in ("gat", "guided"):
        raise InputError(
            f'{recipe} is not a training recipe, which says estimator = "gat" or "guided".'
        )
    _check_output(output)
    if estimator == "guided" and recipe is not None:
        if given:
            raise InputError(f"--{next(iter(given))} is for gat alone. For guided, edit {recipe}.")
        from gridtwin.training.guided.trainer import train_guided

        steps = train_guided(Path(recipe), output, device).recipe["steps"]
        return TrainingSummary(estimator, str(output), steps or 0, time.monotonic() - started)

    settings = _gat_recipe(values, recipe, given)
    folder = settings.data.dataset and Path(settings.data.dataset)
    if folder and grid is None and fleet is None:
        pmus = dataset_fleet(folder)
        settings = settings.model_copy(update={"grid": pmus.network.name})
    else:
        rate_hz = describe(folder)["rate_hz"] if folder else None
        pmus = load_fleet(load_grid(settings.grid), settings.fleet, rate_hz)
    from gridtwin.training.gat.trainer import train_gat

    with training_progress("Training", settings.optimiser.steps) as report:
        trained = train_gat(pmus, settings, output, device, report)
    scores = trained.validation_mse, trained.constant_mse
    seconds = time.monotonic() - started
    return TrainingSummary(estimator, str(output), settings.optimiser.steps, seconds, *scores)


def _gat_recipe(
    values: dict[str, Any], path: str | Path | None, given: dict[str, Any]
) -> GatRecipe:
    values = validate(GatRecipe, values, path).model_dump()
    for name in ("grid", "fleet"):
        if name in given:
            values[name] = str(given[name])
        elif path is not None:
            values[name] = beside(Path(path), values[name])
    if path is not None and (folder := values["data"]["dataset"]):
        values["data"]["dataset"] = str(Path(path).parent / folder)
    for table, name in (
        (values["data"], "dataset"),
        (values["optimiser"], "steps"),
        (values["data"], "samples"),
        (values, "seed"),
    ):
        table[name] = given.get(name, table[name])
    return validate(GatRecipe, values, "Refused")


def _check_output(output: Path) -> None:
    """Find out now, and not after an hour of training."""
    if output.suffix != ".safetensors" or output.is_dir():
        raise InputError(f"The output is {output}. It must be a file that ends in .safetensors.")
    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=output.parent).close()
