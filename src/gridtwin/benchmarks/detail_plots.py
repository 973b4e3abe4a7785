"""A page of plots for each condition of a comparison."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gridtwin.benchmarks.details import LABELS, DetailedRow


def plot_details(rows: Sequence[DetailedRow], path: Path) -> None:
    pages = itertools.groupby(rows, lambda one: [one.row[name] for name in LABELS[:-1]])
    with PdfPages(path) as document:
        for (grid, pmus, *labels), page in pages:
            title = ", ".join(map(str, filter(None, [grid, f"{pmus} PMUs", *labels])))
            document.savefig(_page(title, page))


def _page(title: str, rows: Iterable[DetailedRow]) -> Figure:
    figure = Figure((13, 4.2), layout="constrained")
    magnitude, angle, detection = figure.subplots(1, 3)
    for one in rows:
        number, squares = one.detail.fleet.network.buses.number, np.square(one.detail.errors)
        with np.errstate(invalid="ignore"):
            rms = np.sqrt(np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0))
        for axes, values in zip((magnitude, angle), rms, strict=True):
            axes.plot(values, ".", label=one.row["estimator"])
        detected, false_alarms = one.detail.curve
        (line,) = detection.plot(false_alarms, detected)
        detection.plot(one.row["false_alarms"], one.row["recall"], "o", color=line.get_color())
    by_number = FuncFormatter(
        lambda row, _: str(number[int(row)]) if 0 <= row < len(number) else ""
    )
    for axes, what in ((magnitude, "magnitude (pu)"), (angle, "angle (°)")):
        axes.set(xlabel="Bus", ylabel=f"RMS error of the {what}", yscale="log")
        axes.xaxis.set(major_locator=MaxNLocator(6, integer=True), major_formatter=by_number)
    detection.set_xscale("symlog", linthresh=1e-4)
    detection.set(xlim=(-2e-5, 1), ylim=(-0.02, 1.02), ylabel="Share of the bad phasors detected")
    detection.set_xlabel("Share of the sound ones accused")
    detection.set_title("Lines: by the residual. Dots: its own verdict", size="medium")
    legend = figure.legend(*magnitude.get_legend_handles_labels(), loc="outside right upper")
    for text in (figure.suptitle(title), *legend.get_texts()):
        text.set_parse_math(False)
    return figure
