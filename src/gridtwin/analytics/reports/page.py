"""A report as one HTML page that needs nothing else: no script, no font, no network."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from gridtwin.analytics.reports.plots import COLOURS, mode_plots, overview
from gridtwin.analytics.reports.report import Report, damping_words
from gridtwin.phasors.events import iso_time

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin-bottom: .2rem }
h2 { font-size: 1.15rem; margin-top: 2rem }
h3 { font-size: 1rem; margin-bottom: 0 }
img { width: 100% }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem .9rem .3rem 0;
         border-bottom: 1px solid #dde3e9 }
th:not(:last-child), td:not(:last-child) { white-space: nowrap }
.note { color: #5b6b7a }
""" + "".join(
    f".{name} td:nth-child(3) {{ color: {c}; font-weight: 600 }}" for name, c in COLOURS.items()
)


def as_html(report: Report) -> str:
    events = (
        (
            event.severity,
            (iso_time(event.start_ns)[11:-1], report.lasted(event), event.severity, event.text),
        )
        for event in report.events
    )
    modes = (
        (
            "",
            (
                f"{mode.frequency_hz:.3f} Hz",
                damping_words(mode),
                mode.origin,
                f"{report.seconds(mode.start_ns):,.0f} to {report.seconds(mode.end_ns):,.0f} s",
                mode.sources[0].place if mode.sources else "",
            ),
        )
        for mode in report.modes
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(report.subject)}</title><style>{_STYLE}</style>",
        f"<h1>{escape(report.subject)}</h1><p>{escape(report.summary)}</p>",
        *(f'<p class="note">{escape(note)}</p>' for note in report.notes),
        _image(overview(report), "Events, voltages and frequency over time"),
        _table("Events", ("Start (UTC)", "Lasted", "Severity", "What happened"), events),
        _table("Modes", ("Frequency", "Damping", "Seen as", "When", "Likely source"), modes),
    ]
    for mode, svg in mode_plots(report):
        start_s = report.seconds(mode.start_ns)
        title = f"{mode.frequency_hz:.2f} Hz, {mode.origin}, from {start_s:,.0f} s"
        parts += f"<h3>{title}</h3>", _image(svg, title)
    outages = (("", (outage["text"],)) for outage in report.worst_outages)
    parts.append(_table("Worst single outages", ("From the last state",), outages))
    return "\n".join([*parts, "</html>\n"])


def _image(svg: bytes, words: str) -> str:
    return f'<img alt="{words}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'


def _table(title: str, headings: Sequence[str], rows: Iterable[tuple[str, Sequence[str]]]) -> str:
    body = "".join(
        f'<tr class="{style}">{"".join(f"<td>{escape(cell)}</td>" for cell in cells)}</tr>\n'
        for style, cells in rows
    )
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    return f"<h2>{title}</h2><table><tr>{head}</tr>\n{body}</table>" if body else ""
