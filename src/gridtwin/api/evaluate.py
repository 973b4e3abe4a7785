"""Comparing estimators on identical snapshots."""

from collections.abc import Sequence
from pathlib import Path

from gridtwin.benchmarks.calibration import CalibrationStudy, run_study
from gridtwin.benchmarks.comparison import Comparison
from gridtwin.benchmarks.evaluation import Evaluation, run_comparison
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.simulation.scenario import load_scenario
from gridtwin.textio.documents import beside, read_toml, validate
from gridtwin.training.dataset_reader import describe


def evaluate(
    grid: str | Path | None = None,
    estimators: Sequence[str] = (),
    *,
    fleet: str | Path = "default",
    scenario: str | Path = "default",
    snapshots: int = 600,
    rate_hz: int | None = None,
    seed: int | None = None,
    device: str = "auto",
    model: str | Path | None = None,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
    dataset: str | Path | None = None,
    details: bool = False,
) -> Evaluation:
    """Score estimators on a scenario or a dataset. With none named, the usual ones are scored.

    A dataset brings its grid and fleet. With `details`, `save` writes each bus's errors too.
    """
    loaded = load_scenario(scenario)
    site: dict[str, object] = {"grid": _anywhere(grid or ""), "fleet": _anywhere(fleet)}
    site |= {"rate_hz": rate_hz, "snapshots": snapshots}
    condition: dict[str, object] = {"label": Path(scenario).stem, "scenario": loaded}
    if dataset is not None:
        if (scenario, seed, rate_hz) != ("default", None, None) or (
            fleet != "default" and not grid
        ):
            raise InputError(
                "A dataset has its own scenario, seed, rate and fleet. Leave them out."
            )
        folder = Path(dataset).resolve()
        condition = {"label": folder.name, "dataset": str(folder)}
        site |= {"rate_hz": describe(folder)["rate_hz"], "dataset": None if grid else str(folder)}
    told = (
        case_tolerance_percent,
        instrument_tolerance_percent,
        calibration and _anywhere(calibration),
    )
    accuracy = accuracy_of(*told) if any(one is not None for one in told) else None
    values = {
        "seed": loaded.seed if seed is None else seed,
        "estimators": estimators,
        "model": model and _anywhere(model),
        "site": [site | {"accuracy": accuracy}],
        "condition": [condition],
    }
    return run_comparison(validate(Comparison, values, "Refused"), device, details)


def evaluate_recipe(recipe: str | Path, device: str = "auto", details: bool = False) -> Evaluation:
    """Run a comparison that a recipe, or an earlier run's manifest, describes."""
    recipe = Path(recipe)
    if (document := read_toml(recipe)).get("kind") == "calibration":
        study = validate(CalibrationStudy, document, recipe)
        sites = (
            one.model_copy(update={k: beside(recipe, getattr(one, k)) for k in ("grid", "fleet")})
            for one in study.site
        )
        changes = {"site": tuple(sites), "scenario": beside(recipe, study.scenario)}
        return run_study(study.model_copy(update=changes))
    values = validate(Comparison, document, recipe).model_dump(mode="json")
    values["estimators"] = [_with_weights(name, recipe) for name in values["estimators"]]
    for table in (*values["site"], *values["condition"]):
        table["dataset"] = table["dataset"] and str((recipe.parent / table["dataset"]).resolve())
    for site in values["site"]:
        site |= {key: _anywhere(beside(recipe, site[key])) for key in ("grid", "fleet")}
        if (accuracy := site["accuracy"]) and accuracy["calibration"]:
            accuracy["calibration"] = _anywhere(beside(recipe, accuracy["calibration"]))
    for condition in values["condition"]:
        if (plant := (condition["scenario"] or {}).get("plant")) and plant["dyr"]:
            plant["dyr"] = _anywhere(beside(recipe, plant["dyr"]))
    values["model"] = values["model"] and _anywhere(beside(recipe, values["model"]))
    return run_comparison(validate(Comparison, values, recipe), device, details)


def _with_weights(estimator: str, recipe: Path) -> str:
    kind, equals, weights = estimator.partition("=")
    return kind + equals + (weights and beside(recipe, weights))


def _anywhere(name: str | Path) -> str:
    """A built-in name as it is, and a file by a path that holds in any working directory."""
    return str(Path(name).resolve() if Path(name).is_file() else name)
