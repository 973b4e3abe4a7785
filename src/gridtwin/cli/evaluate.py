import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from gridtwin.cli._shared import (
    ESTIMATOR_HELP,
    FLEET_HELP,
    GRID_HELP,
    CalibrationOption,
    CaseToleranceOption,
    DeviceOption,
    InstrumentToleranceOption,
    JsonOption,
    ModelOption,
    print_json,
)
from gridtwin.cli._tables import print_table
from gridtwin.errors import InputError

COLUMNS = {
    "Estimator": ("estimator", ""),
    "MSE": ("mse", ".2e"),
    "× oracle": ("oracle_ratio", ",.2f"),
    "RMS × told wls": ("told_wls_ratio", ",.2f"),
    "Answered": ("answered", ".1%"),
    "Precision": ("precision", ".1%"),
    "Recall": ("recall", ".1%"),
    "In 95%": ("covered_observed", ".1%"),
    "ms": ("ms", ".2f"),
}
CALIBRATION_COLUMNS = {
    "MSE": {
        name.replace("_", " "): (f"{name}_mse", ".2e")
        for name in ("wls", "told_wls", "guided", "declared", "calibrated")
    },
    "Healthy phasors distrusted, and buses within 1.96 σ": {
        f"{name} {what}": (f"{name}_{what}", ".1%")
        for name in ("guided", "declared", "calibrated")
        for what in ("distrusted", "covered")
    },
    "Parameters, and the planted errors": {
        "Within 1.96 σ": ("parameters_covered", ".1%"),
        "Draws with a false suspect": ("false_suspects", ".0%"),
        **{
            f"{name} {fate}": (f"{name.lower()}_{fate}", "d")
            for name in ("CT", "x")
            for fate in ("named", "undecidable", "missed")
        },
    },
}


def _heading(row: dict[str, Any]) -> str:
    labels = ", ".join(filter(None, (row["condition"], row["variant"], row["period"])))
    return f"{row['grid']}, {row['pmus']} PMUs, {labels}: {row['snapshots']} snapshots"


def command(
    recipe: Annotated[
        Path | None, typer.Argument(help="A recipe or a manifest, in place of the other options.")
    ] = None,
    grid: Annotated[str | None, typer.Option(help=GRID_HELP)] = None,
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    scenario: Annotated[str | None, typer.Option(help="A shipped name or a file.")] = None,
    dataset: Annotated[
        Path | None, typer.Option(help="A folder from `dataset`, in place of a scenario.")
    ] = None,
    estimator: Annotated[list[str] | None, typer.Option(help=ESTIMATOR_HELP)] = None,
    snapshots: Annotated[int | None, typer.Option(min=1, help="600, or a whole dataset.")] = None,
    rate: Annotated[int | None, typer.Option(min=1, help="Snapshots a simulated second.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the scenario's.")] = None,
    model: ModelOption = None,
    case_tolerance: CaseToleranceOption = None,
    instrument_tolerance: InstrumentToleranceOption = None,
    calibration: CalibrationOption = None,
    device: DeviceOption = "auto",
    output: Annotated[Path, typer.Option(help="The folder for results and manifest.")] = Path(
        "results"
    ),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Drop earlier results, in place of renaming them.")
    ] = False,
    details: Annotated[
        bool | None,
        typer.Option(help="Write each bus's errors and plots. By default, only without a recipe."),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Score estimators on identical snapshots, beside an oracle and a constant."""
    given: dict[str, Any] = {"grid": grid, "fleet": fleet, "scenario": scenario, "seed": seed}
    given |= {"estimators": estimator, "snapshots": snapshots, "rate_hz": rate, "model": model}
    given |= {"case_tolerance_percent": case_tolerance, "calibration": calibration}
    given |= {"instrument_tolerance_percent": instrument_tolerance, "dataset": dataset}
    given = {name: value for name, value in given.items() if value is not None}
    if recipe is not None and given:
        raise InputError(f"{recipe} sets the whole run. Leave out {next(iter(given))}, or edit it.")
    from gridtwin.api.evaluate import evaluate, evaluate_recipe
    from gridtwin.textio.documents import read_toml
    from gridtwin.training.dataset_reader import describe

    if recipe is not None and read_toml(recipe).get("kind") == "paper":
        from gridtwin.api.reproduce import reproduce

        reproduction = reproduce(recipe, output, device, overwrite)
        print(f"{reproduction.title}\n\n{reproduction.markdown}")
        rows = reproduction.rows
    else:
        if recipe is None:
            usual = {"snapshots": describe(dataset)["snapshots"]} if dataset else {"grid": "ieee30"}
            evaluation = evaluate(**usual | given, device=device, details=details is not False)
            name = "evaluation"
        else:
            evaluation = evaluate_recipe(recipe, device, bool(details))
            name = recipe.name.split(".")[0]
        rows = evaluation.rows
        if "draws" in rows[0]:
            for title, columns in CALIBRATION_COLUMNS.items():
                print_table(title, {"Grid": ("grid", ""), "PMUs": ("pmus", "d"), **columns}, rows)
        else:
            for title, scores in itertools.groupby(rows, _heading):
                print_table(title, COLUMNS, scores)
        evaluation.save(output, name, overwrite)
        if evaluation.details:
            print(f"The plots are in {output / name}.pdf")
        print(f"Repeat this run with: gridtwin evaluate {output / name}.manifest.toml")
    if json:
        print_json({"rows": rows})
