"""Running one of the paper's experiments."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridtwin.model.device import choose_device
from gridtwin.textio.documents import read_toml, validate
from gridtwin.textio.text import writing
from gridtwin.training.gat.examples import Examples
from gridtwin.training.paper import report
from gridtwin.training.paper.cells import plan_cell, run_cell
from gridtwin.training.paper.files import write_results
from gridtwin.training.paper.recipe import Experiment


@dataclass(frozen=True)
class Reproduction:
    title: str
    markdown: str
    rows: list[dict[str, Any]]
    files: list[Path]


def reproduce(
    recipe_path: str | Path, output_dir: str | Path, device: str = "auto", overwrite: bool = False
) -> Reproduction:
    """Train and score each cell, and write tables and plots that are named after the recipe.

    Models stay in `output_dir`/cache, under a hash of how they were trained. So an interrupted
    run goes on where it was, and experiments share the models that they have in common.
    """
    recipe_path, device = Path(recipe_path), choose_device(device)
    experiment = validate(Experiment, read_toml(recipe_path), recipe_path)
    # Every cell is checked before the first one trains.
    plans = [plan_cell(experiment, cell, recipe_path) for cell in experiment.cell]
    with writing(output_dir):
        cache = Path(output_dir) / "cache"
        cache.mkdir(parents=True, exist_ok=True)
        (cache / ".gitignore").write_text("*\n")
        tests: dict[str, Examples] = {}
        results = [run_cell(*plan, cache, device, tests) for plan in plans]
        files = write_results(experiment, results, Path(output_dir) / recipe_path.stem, overwrite)
    return Reproduction(experiment.title, report.markdown(results), report.rows(results), files)
