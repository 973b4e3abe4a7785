"""From what detectors find at each instant to events, each with one start and one end."""

import math
from collections.abc import Iterable
from dataclasses import replace

from gridtwin.analytics.detector import Finding
from gridtwin.phasors.events import GridEvent, event_id
from gridtwin.phasors.frames import NANOSECONDS

REWORD_NS = 2 * NANOSECONDS
"""An event whose figures move is published anew no more often than this."""

Key = tuple[str, int | None, int | None, int | None, str | None]


def key_of(one: Finding | GridEvent) -> Key:
    """An oscillation is of the whole grid. Its bus is a likely source, and may be corrected."""
    if one.kind == "oscillation":
        return one.kind, None, None, None, None
    return one.kind, one.bus, one.to_bus, one.circuit, one.pmu


class Ledger:
    """Keeps the events of one detector. Each call returns those that began, changed or ended."""

    def __init__(self, lasts_s: float = 0.0, holding: Iterable[GridEvent] = ()) -> None:
        self._lasts_ns = round(lasts_s * NANOSECONDS)
        self._events = {key_of(event): event for event in holding}
        self._latest: dict[Key, Finding] = {}
        self._told_ns: dict[Key, int] = {}
        self._found_ns: dict[Key, int] = {}
        """When each finding that is not yet an event was first made."""
        self._gone_ns: dict[Key, int] = {}
        self._inherited = set(self._events)

    @property
    def holding(self) -> list[GridEvent]:
        return list(self._events.values())

    def update(self, findings: Iterable[Finding], now_ns: int, warm: bool) -> list[GridEvent]:
        """Until it is `warm`, a detector cannot be expected to have found inherited events."""
        found = {key_of(finding): finding for finding in findings}
        if not (found or self._events or self._found_ns):
            return []
        news: list[GridEvent] = []
        self._found_ns = {
            key: self._found_ns.get(key, now_ns) for key in found if key not in self._events
        }
        for key, finding in found.items():
            self._gone_ns.pop(key, None)
            self._inherited.discard(key)
            if key in self._events or self._is_due(finding, self._found_ns[key], now_ns):
                news += self._tell(key, finding, now_ns)
        for key in [key for key in self._events if key not in found]:
            gone_ns = self._gone_ns.setdefault(key, now_ns)
            if now_ns - gone_ns >= self._lasts_ns and (warm or key not in self._inherited):
                news.append(self._end(key, gone_ns))
        return news

    def close(self, now_ns: int) -> list[GridEvent]:
        """End whatever holds."""
        return [self._end(key, self._gone_ns.get(key, now_ns)) for key in list(self._events)]

    def flush(self) -> list[GridEvent]:
        """The events that hold, where their latest words are not yet published."""
        latest = {key: _worded(self._events[key], one) for key, one in self._latest.items()}
        news = [event for key, event in latest.items() if event != self._events[key]]
        self._events |= latest
        return news

    def _is_due(self, finding: Finding, found_ns: int, now_ns: int) -> bool:
        return finding.end_ns is not None or now_ns - found_ns >= self._lasts_ns

    def _tell(self, key: Key, finding: Finding, now_ns: int) -> list[GridEvent]:
        before = self._events.get(key)
        if before is not None and finding is self._latest.get(key):
            return []
        self._latest[key] = finding
        if before is None:
            found_ns = self._found_ns.pop(key)
            start_ns = found_ns if finding.start_ns is None else finding.start_ns
            name = event_id(finding.kind, start_ns, *key[1:])
            self._events[key] = GridEvent(name, finding.kind, "info", start_ns, None, "", *key[1:])
        if finding.end_ns is not None:
            return [self._end(key, finding.end_ns)]
        if before is not None and finding.severity == before.severity:
            recent = now_ns - self._told_ns.get(key, 0) < REWORD_NS
            if recent or (finding.text, finding.buses) == (before.text, before.buses):
                return []
        self._events[key], self._told_ns[key] = _worded(self._events[key], finding), now_ns
        return [self._events[key]]

    def _end(self, key: Key, end_ns: int) -> GridEvent:
        event = self._events.pop(key)
        if key in self._latest:
            event = _worded(event, self._latest.pop(key))
        self._gone_ns.pop(key, None)
        self._told_ns.pop(key, None)
        self._inherited.discard(key)
        return replace(event, end_ns=max(end_ns, event.start_ns))


def _worded(event: GridEvent, finding: Finding) -> GridEvent:
    values = {name: float(value) for name, value in finding.values.items() if math.isfinite(value)}
    return replace(
        event,
        bus=finding.bus,
        severity=finding.severity,
        text=finding.text,
        buses=finding.buses,
        values=values,
    )
