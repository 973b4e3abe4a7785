"""An experiment's results as rows, a Markdown table and plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.paper.recipe import Cell
from gridtwin.training.paper.scores import MethodScore

TRAINED = "trained"
_ZERO = 1e-20
"""Below this an error is rounding: the labels scored against themselves."""


@dataclass(frozen=True, eq=False)
class CellResult:
    cell: Cell
    recipe: GatRecipe
    buses: Sequence[int]
    scores: Mapping[str, MethodScore]
    """By method. A cell that was not run has none for `TRAINED`."""


def rows(results: Sequence[CellResult]) -> list[dict[str, Any]]:
    """One for each cell and method, with None for what does not apply or was not run."""
    table = []
    for result in results:
        cell, recipe = result.cell, result.recipe
        for method in dict.fromkeys([TRAINED, *result.scores]):
            score, ran = result.scores.get(method), method == TRAINED and bool(cell.seeds)
            row: dict[str, Any] = {"cell": cell.label, "method": method}
            row["paper"] = cell.paper.get(method)
            for name in ("against_wls", "low", "high", "against_truth", "answered"):
                row[name] = _rounded(getattr(score, name)) if score else None
            budget = {
                "seeds": list(cell.seeds),
                "by_seed": [_rounded(value) for value in score.by_seed] if score else None,
                "samples": recipe.data.samples,
                "steps": recipe.optimiser.steps,
                "batch": recipe.optimiser.batch,
            }
            row |= budget if ran else dict.fromkeys(budget)
            table.append(row | {"test_samples": cell.test_samples})
    return table


def bus_rows(results: Sequence[CellResult]) -> list[dict[str, Any]]:
    return [
        {"cell": result.cell.label, "method": method, "bus": bus, "against_wls": _rounded(error)}
        for result in results
        if result.cell.by_bus
        for method, score in result.scores.items()
        for bus, error in zip(result.buses, score.by_bus, strict=True)
    ]


def markdown(results: Sequence[CellResult]) -> str:
    lines = [
        "| Cell | Method | Against WLS | 95% interval | The paper's | Against the true state "
        "| Seeds × steps × batch |",
        "|---|---|---|---|---|---|---|",
    ]
    for row in rows(results):
        first, measured = row["method"] == TRAINED, row["answered"] is not None
        partly = f" ({row['answered']:.0%} of buses)" if measured and row["answered"] < 1 else ""
        cells = [
            " ".join(row["cell"].split()).replace("|", "\\|") if first else "",
            row["method"] + partly,
            _figure(row["against_wls"]) if measured else "not run",
            f"{_figure(row['low'])} to {_figure(row['high'])}" if row["high"] else "",
            _figure(row["paper"]),
            _figure(row["against_truth"]),
            f"{len(row['seeds'])} × {row['steps']:,} × {row['batch']}" if row["seeds"] else "",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def plot(title: str, results: Sequence[CellResult]) -> Figure:
    """Every cell's errors, against the labels with their intervals and against the true state."""
    figure = Figure(figsize=(10, 1.7 + 0.55 * len(results)), layout="constrained")
    labels, truth = figure.subplots(1, 2, sharey=True)
    methods = list(dict.fromkeys([TRAINED, *(name for r in results for name in r.scores)]))
    for index, method in enumerate(methods):
        colour = f"C{index}"
        labels.plot([], [], "o", color=colour, label=_literal(method))
        for place, result in enumerate(results):
            y = place + 0.7 * ((index + 0.5) / len(methods) - 0.5)
            if method in result.cell.paper:
                labels.plot(result.cell.paper[method], y, "x", color=colour)
            if score := result.scores.get(method):
                truth.plot(score.against_truth, y, "o", color=colour, markersize=4)
                if score.against_wls > _ZERO:
                    labels.plot(score.against_wls, y, "o", color=colour, markersize=4)
                    labels.plot([score.low, score.high], [y, y], color=colour)
    labels.plot([], [], "x", color="black", label="the paper's")
    names = [r.cell.label + ("" if r.cell.seeds else " (not run)") for r in results]
    labels.set_yticks(range(len(results)), map(_literal, names))
    labels.set_ylim(len(results) - 0.5, -0.5)
    for axes, reference in ((labels, "WLS"), (truth, "the true state")):
        axes.set(xscale="log", xlabel=f"MSE against {reference} (pu²)")
        axes.set_yticks([place + 0.5 for place in range(len(results) - 1)], minor=True)
        axes.grid(axis="x", alpha=0.3)
        axes.grid(axis="y", which="minor", alpha=0.6)
    figure.suptitle(_literal(title))
    figure.legend(loc="outside lower center", ncols=len(methods) + 1, frameon=False)
    return figure


def plot_buses(results: Sequence[CellResult]) -> Figure:
    """One panel for each cell that asks for its errors bus by bus."""
    chosen = [result for result in results if result.cell.by_bus]
    figure = Figure(figsize=(10, 3.2 * len(chosen)), layout="constrained")
    for axes, result in zip(figure.subplots(len(chosen), squeeze=False)[:, 0], chosen, strict=True):
        for method, score in result.scores.items():
            errors = [error if error > _ZERO else math.nan for error in score.by_bus]
            axes.plot(result.buses, errors, "o", markersize=4, label=_literal(method))
        for bus in result.cell.lost:
            axes.axvline(bus, color="grey", linestyle="--", linewidth=0.8)
        axes.set(yscale="log", xlabel="Bus", ylabel="MSE against WLS (pu²)")
        axes.set_title(_literal(result.cell.label))
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    return figure


def _literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _rounded(value: float) -> float | None:
    if not math.isfinite(value):
        return None
    return float(f"{value:.4g}") if value > _ZERO else 0.0


def _figure(value: float | None) -> str:
    if not value:
        return "" if value is None else "0"
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"
