"""One run's events as the page lists them. They come from the stream and from the store."""

import math
from collections.abc import Iterable
from dataclasses import replace

from gridtwin.analytics.run_watch import HEALTH_EVERY_NS
from gridtwin.phasors.events import GridEvent

KEPT = 20_000
RANK = {"info": 0, "warning": 1, "alarm": 2}
OF_MEASURING = {"pmu_wrong": 1, "unobserved": 2, "pmu_silent": 3}
"""These follow the grid's events in this order. A large fleet always has some silent PMUs."""
UNWATCHED_NS = 3 * HEALTH_EVERY_NS
"""`watch` has stopped, or is far behind, if it has said nothing of the PMUs for so long."""


class EventLog:
    def __init__(self) -> None:
        self.events: dict[str, GridEvent] = {}
        self.read_s = -math.inf
        """When the store was last asked."""
        self._watched_ns: tuple[int, int] | None = None

    def add(self, events: Iterable[GridEvent], *, stored: bool = False) -> None:
        """The store lags behind the stream, so its word counts only where it knows more."""
        for event in events:
            known = self.events.get(event.id)
            if not stored or known is None or (known.end_ns is None and event.end_ns is not None):
                self.events[event.id] = event
        if len(self.events) > KEPT:
            newest = sorted(self.events.values(), key=lambda e: (e.end_ns is None, e.start_ns))
            self.events = {event.id: event for event in newest[-KEPT * 9 // 10 :]}

    def note_watched(self, time_ns: int) -> None:
        """`watch` has judged the run up to then."""
        goes_on = self._watched_ns and self._watched_ns[0] <= time_ns and self.watched(time_ns)
        first_ns, last_ns = self._watched_ns if self._watched_ns and goes_on else (time_ns, 0)
        self._watched_ns = first_ns, max(last_ns, time_ns)

    def watched(self, time_ns: int) -> bool:
        span_ns = self._watched_ns
        return span_ns is not None and span_ns[0] <= time_ns < span_ns[1] + UNWATCHED_NS

    def as_of(self, time_ns: int | None) -> list[GridEvent]:
        """As the list stood then, or stands now: what holds, worst first; then the newest."""
        events = list(self.events.values())
        if time_ns is not None:
            events = [
                event if (event.end_ns or 0) <= time_ns else replace(event, end_ns=None)
                for event in events
                if event.start_ns <= time_ns
            ]
        return sorted(events, key=_prominence, reverse=True)


def gravity(event: GridEvent) -> tuple[int, int]:
    return RANK[event.severity], -OF_MEASURING.get(event.kind, 0)


def _prominence(event: GridEvent) -> tuple[int, int, int]:
    return *(gravity(event) if event.end_ns is None else (-1, 0)), event.start_ns
