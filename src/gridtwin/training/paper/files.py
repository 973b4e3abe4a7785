"""An experiment's results as JSON, CSV and pictures."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gridtwin.textio.keeping import make_room
from gridtwin.training.paper import report
from gridtwin.training.paper.recipe import Experiment

RESULTS_VERSION = 1


def write_results(
    experiment: Experiment, results: list[report.CellResult], stem: Path, overwrite: bool
) -> list[Path]:
    make_room(stem, (".json", ".csv", ".png", "-buses.csv", "-buses.png"), overwrite)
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
