"""Comparing estimators on identical snapshots."""

from collections.abc import Sequence
from pathlib import Path

from gridtwin.benchmarks.calibration import CalibrationStudy, run_study
from gridtwin.benchmarks.comparison import Comparison
from gridtwin.benchmarks.evaluation import Evaluation, run_comparison
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.simulation.scenario import load_scenario
from gridtwin.textio.documents import beside, read_toml, validate


def evaluate(
    grid: str | Path,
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
) -> Evaluation:
    """Run a scenario and score estimators on it. With none named, the usual ones are scored."""
    loaded = load_scenario(scenario)
    site = {"grid": _anywhere(grid), "fleet": _anywhere(fleet), "rate_hz": rate_hz}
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
        "site": [site | {"snapshots": snapshots, "accuracy": accuracy}],
        "condition": [{"label": Path(scenario).stem, "scenario": loaded}],
    }
    return run_comparison(validate(Comparison, values, "Refused"), device)


def evaluate_recipe(recipe: str | Path, device: str = "auto") -> Evaluation:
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
    for site in values["site"]:
        site |= {key: _anywhere(beside(recipe, site[key])) for key in ("grid", "fleet")}
        if (accuracy := site["accuracy"]) and accuracy["calibration"]:
            accuracy["calibration"] = _anywhere(beside(recipe, accuracy["calibration"]))
    for condition in values["condition"]:
        if (plant := (condition["scenario"] or {}).get("plant")) and plant["dyr"]:
            plant["dyr"] = _anywhere(beside(recipe, plant["dyr"]))
    values["model"] = values["model"] and _anywhere(beside(recipe, values["model"]))
    return run_comparison(validate(Comparison, values, recipe), device)


def _anywhere(name: str | Path) -> str:
    """A built-in name as it is, and a file by a path that holds in any working directory."""
    return str(Path(name).resolve() if Path(name).is_file() else name)
