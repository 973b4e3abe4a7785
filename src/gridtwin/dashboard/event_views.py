"""Events as the page is sent them, with their places as rows."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from gridtwin.analytics.pmu_counts import pmu_states, pmus_of
from gridtwin.arrays import IntArray
from gridtwin.dashboard.event_log import gravity
from gridtwin.dashboard.views import View
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS

_SHOWN = 80
_MARKS = 400
_RELEASED_KINDS = {
    "pmu_silent": "silent",
    "pmu_wrong": "distrusted",
    "line_open": "open",
    "unobserved": "blind",
    "operator": "operator",
}
"""Programs written for version 0.1 know only these names."""


def list_view(network: Network, events: Sequence[GridEvent], now_ns: int) -> list[View]:
    return [
        {
            "id": event.id,
            "kind": _RELEASED_KINDS.get(event.kind, "note"),
            "event_kind": event.kind,
            "severity": event.severity,
            "text": _with_duration(event, now_ns),
            "time_ms": event.start_ns / 1e6,
            "end_ms": event.end_ns and event.end_ns / 1e6,
            "bus": next(iter(bus_rows(network, event)), None),
        }
        for event in events[:_SHOWN]
    ]


def marks_view(events: Iterable[GridEvent]) -> list[View]:
    """For the time slider: of the events that begin close together, the worst."""
    ordered = sorted(events, key=gravity)
    starts_ns = [event.start_ns for event in ordered] or [0]
    step_ns = (max(starts_ns) - min(starts_ns)) // _MARKS + 1
    worst = {event.start_ns // step_ns: event for event in ordered}
    return [
        {
            "kind": event.kind,
            "severity": event.severity,
            "text": event.text,
            "time_ms": event.start_ns / 1e6,
            "end_ms": event.end_ns and event.end_ns / 1e6,
        }
        for event in worst.values()
    ]


def lasting_view(fleet: Fleet, holding: Sequence[GridEvent], distrusted: IntArray) -> View:
    """What the diagram draws in full. `distrusted` are the channels of the instant shown."""
    network, states = fleet.network, np.array(pmu_states(fleet, holding))

    def of(kind: str) -> list[GridEvent]:
        return [event for event in holding if event.kind == kind]

    return {
        "silent": np.flatnonzero(states == "silent"),
        "distrusted": [row for one in of("pmu_wrong") for row in _channels(fleet, one, distrusted)],
        "blind": bool(of("unobserved")),
        "open": branch_rows(network, of("line_open")),
        "overloaded": branch_rows(network, of("overload")),
        "beyond": [row for event in of("voltage_limit") for row in bus_rows(network, event)],
    }


def bus_rows(network: Network, event: GridEvent) -> list[int]:
    """Its place first. A bus that this grid lacks is left out."""
    rows = []
    for number in dict.fromkeys([event.bus, *event.buses]):
        with suppress(InputError):
            rows += [] if number is None else [network.bus_row(number)]
    return rows


def branch_rows(network: Network, events: Iterable[GridEvent]) -> list[int]:
    rows = []
    for event in events:
        if event.bus is not None and event.to_bus is not None:
            with suppress(InputError):
                rows.append(network.branch_row(event.bus, event.to_bus, event.circuit or 1))
    return rows


def _channels(fleet: Fleet, event: GridEvent, distrusted: IntArray) -> list[int]:
    own = np.flatnonzero(np.isin(fleet.channels.pmu, pmus_of(fleet, event)))
    return list(np.intersect1d(own, distrusted).tolist() or own[:1].tolist())


def _with_duration(event: GridEvent, now_ns: int) -> str:
    words = event.text.removesuffix(".")
    return words + _lasted(event, now_ns) + event.text[len(words) :]


def _lasted(event: GridEvent, now_ns: int) -> str:
    span_s = ((event.end_ns or now_ns) - event.start_ns) / NANOSECONDS
    if event.end_ns is not None and span_s < 1:
        return ""
    seconds = max(round(span_s), 1)
    if seconds < 120:
        return f" ({seconds} s)"
    return f" ({seconds // 60} min)" if seconds < 7200 else f" ({seconds // 3600} h)"
