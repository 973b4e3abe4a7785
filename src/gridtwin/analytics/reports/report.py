"""The record of a report, and its forms as text and as JSON."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gridtwin.analytics.oscillations.modes import Mode
from gridtwin.arrays import FloatArray
from gridtwin.phasors.events import GridEvent, iso_time
from gridtwin.phasors.frames import NANOSECONDS

REPORT_VERSION = 1
_MOST_POINTS = 1500
_SOURCES_IN_TEXT = 5


class Trace:
    """The least and the most of one quantity over time, in a bounded number of points."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._points: list[list[float]] = []
        self._stride, self._count = 1, 0

    def add(self, time_ns: int, low: float, high: float) -> None:
        if not (math.isfinite(low) and math.isfinite(high)):
            return
        if self._count % self._stride:
            last = self._points[-1]
            last[1:] = min(last[1], low), max(last[2], high)
        else:
            if len(self._points) == _MOST_POINTS:
                pairs = zip(self._points[::2], self._points[1::2], strict=True)
                self._points = [[a[0], min(a[1], b[1]), max(a[2], b[2])] for a, b in pairs]
                self._stride *= 2
            self._points.append([time_ns, low, high])
        self._count += 1

    @property
    def points(self) -> FloatArray:
        """Shape (points, 3): the time in nanoseconds, the least and the most."""
        return np.reshape(self._points, (-1, 3))


@dataclass(frozen=True, eq=False)
class Report:
    subject: str
    start_ns: int
    end_ns: int
    events: list[GridEvent]
    """By their start. One that still held at the end has no end."""
    modes: list[Mode]
    worst_outages: list[dict[str, Any]] = field(default_factory=list)
    """From the last state, each with `bus`, `to_bus`, `circuit`, `text` and `severity`."""
    notes: list[str] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        modes = [
            {name: one for name, one in asdict(mode).items() if name not in ("waveform", "matters")}
            | {"start": iso_time(mode.start_ns), "end": iso_time(mode.end_ns)}
            for mode in self.modes
        ]
        return {
            "version": REPORT_VERSION,
            "subject": self.subject,
            "start": iso_time(self.start_ns),
            "end": iso_time(self.end_ns),
            "events": [event.as_json() for event in self.events],
            "modes": modes,
            "worst_outages": self.worst_outages,
            "notes": self.notes,
        }

    def as_text(self) -> str:
        return "\n".join(self._lines())

    @property
    def summary(self) -> str:
        alarms = sum(event.severity == "alarm" for event in self.events)
        found = _counted(len(self.events), "event") if self.events else "No event"
        found += f", of which {_counted(alarms, 'alarm')}," if alarms else ""
        span_s = self.seconds(self.end_ns)
        return f"{found} in {span_s:,.1f} s from {iso_time(self.start_ns)}."

    def seconds(self, time_ns: float) -> float:
        return (time_ns - self.start_ns) / NANOSECONDS

    def lasted(self, event: GridEvent) -> str:
        if event.end_ns is None:
            return "to the end"
        span_s = (event.end_ns - event.start_ns) / NANOSECONDS
        return f"{span_s:,.2f} s" if span_s else ""

    def _lines(self) -> Iterator[str]:
        yield from (f"{self.subject}: {self.summary}", *self.notes)
        if self.events:
            yield f"\n{'At (s)':>9}  {'Lasted':>10}  Severity  Event"
        for event in self.events:
            at_s = self.seconds(event.start_ns)
            yield f"{at_s:9,.2f}  {self.lasted(event):>10}  {event.severity:8}  {event.text}"
        if self.modes:
            yield f"\n{'From (s)':>9}  {'To (s)':>10}  {'Hz':>6}  {'Damping':>13}  Seen as"
        for mode in self.modes:
            span = f"{self.seconds(mode.start_ns):9,.1f}  {self.seconds(mode.end_ns):10,.1f}"
            yield f"{span}  {mode.frequency_hz:6.3f}  {damping_words(mode):>13}  {mode.origin}"
            for rank, source in enumerate(mode.sources[:_SOURCES_IN_TEXT], 1):
                way = "out" if source.energy_flow > 0 else "in"
                flow = f"{abs(source.energy_flow):.3g} MW rad/s {way}"
                yield f"{'':23}{rank}. {source.place}: energy flow of {flow}"
        if self.worst_outages:
            yield "\nThe worst single outages, from the last state:"
        yield from (f"  {outage['text']}" for outage in self.worst_outages)


def latest(events: Iterable[GridEvent]) -> list[GridEvent]:
    """The last version of each, in the order of their starts."""
    return sorted({event.id: event for event in events}.values(), key=lambda one: one.start_ns)


def damping_words(mode: Mode) -> str:
    if math.isnan(mode.damping_sigma):
        return "none" if mode.origin == "sustained" else f"{mode.damping_ratio:.1%}"
    return f"{mode.damping_ratio:.1%} ± {100 * mode.damping_sigma:.1f}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
