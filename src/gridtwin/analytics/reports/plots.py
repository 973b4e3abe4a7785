"""A report's plots, as SVG. Their text is drawn as shapes, so users' names stay text."""

import io
from collections.abc import Iterator

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridtwin.analytics.oscillations.modes import Mode
from gridtwin.analytics.reports.report import Report

COLOURS = {"alarm": "#c62828", "warning": "#b26a00", "info": "#5b6b7a"}
MOST_MARKED, MOST_MODES_DRAWN = 400, 6
_INK, _OTHER_SIDE = "#1f5fa8", "#d9822b"
_WIDTH, _LABEL = 10.5, 28
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "svg.hashsalt": "gridtwin",
}


def overview(report: Report) -> bytes:
    """Events above the traces, on one axis of time."""
    traces = [trace for trace in report.traces if len(trace.points)]
    marked = sorted(report.events, key=lambda one: list(COLOURS).index(one.severity))[:MOST_MARKED]
    kinds = sorted({event.kind for event in marked})
    heights = [0.3 + 0.22 * len(kinds)] * bool(kinds) + [1.5] * len(traces) or [1.0]
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((_WIDTH, sum(heights) + 0.6), layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[
            :, 0
        ]
        for event in marked:
            span_s = report.seconds(event.start_ns), report.seconds(event.end_ns or report.end_ns)
            row, colour = kinds.index(event.kind), COLOURS[event.severity]
            axes[0].plot(span_s, (row, row), color=colour, lw=7, solid_capstyle="butt", alpha=0.7)
            axes[0].plot(span_s[0], row, "|", color=colour, ms=10, mew=2)
        if kinds:
            axes[0].set_yticks(range(len(kinds)), [kind.replace("_", " ") for kind in kinds])
            axes[0].set_ylim(len(kinds) - 0.4, -0.6)
        for plot, trace in zip(axes[bool(kinds) :], traces, strict=False):
            time_ns, low, high = trace.points.T
            plot.fill_between(report.seconds(time_ns), low, high, color=_INK, alpha=0.15, lw=0)
            plot.plot(report.seconds(time_ns), np.stack([low, high], axis=1), color=_INK, lw=0.8)
            plot.set_title(trace.label)
        axes[-1].set_xlabel("Seconds from the start")
        return _svg(figure)


def mode_plots(report: Report) -> Iterator[tuple[Mode, bytes]]:
    """Those that are sustained come first, and then the largest."""
    drawn = [mode for mode in report.modes if mode.shape or mode.waveform]
    drawn.sort(key=lambda mode: (mode.origin != "sustained", -np.nan_to_num(mode.amplitude_mw)))
    for mode in drawn[:MOST_MODES_DRAWN]:
        panels = [_swing] * bool(mode.waveform) + [_shape] * bool(mode.shape)
        panels += [_sources] * bool(mode.sources)
        with rc_context(_STYLE):  # type: ignore[arg-type]
            figure = Figure((_WIDTH, 2.7), layout="constrained")
            for plot, draw in zip(
                figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
            ):
                draw(plot, mode)
            svg = _svg(figure)
        yield mode, svg


def _swing(plot: Axes, mode: Mode) -> None:
    time_s, power_mw = np.transpose(mode.waveform)
    plot.plot(time_s, power_mw, color=_INK, lw=0.9)
    plot.set(title=f"MW at {mode.place:.{_LABEL}}", xlabel="Seconds")


def _shape(plot: Axes, mode: Mode) -> None:
    along = [one.amplitude * np.cos(np.radians(one.angle_deg)) for one in mode.shape]
    _bars(plot, [one.place for one in mode.shape], along, "Shape: who swings against whom")


def _sources(plot: Axes, mode: Mode) -> None:
    flow = [one.energy_flow for one in mode.sources]
    labels = [one.place.removeprefix("the generator at ") for one in mode.sources]
    _bars(plot, labels, flow, "Energy flowing out (MW rad/s)")


def _bars(plot: Axes, labels: list[str], values: list[float], title: str) -> None:
    plot.barh(
        range(len(values)), values, color=[_INK if one > 0 else _OTHER_SIDE for one in values]
    )
    plot.set_yticks(range(len(values)), [label[-_LABEL:] for label in labels])
    plot.invert_yaxis()
    plot.set_title(title)


def _svg(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(
        file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
    )
    return file.getvalue()
