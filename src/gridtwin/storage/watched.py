"""Events and PMU health as rows of either store, and events back from those rows."""

import json
import math
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.pmu_health import COUNTS, PmuHealth
from gridtwin.storage.reading import END_NS, Row, StoreReader
from gridtwin.storage.tables import EVENT, NO_ROW, PMU_HEALTH, Rows
from gridtwin.textio.strict_json import strict_json

Watched = tuple[str, GridEvent] | PmuHealth
"""An event with its run, or the health of a run's PMUs."""
_PLACE = ("bus", "to_bus", "circuit")


def watched_rows(items: Iterable[Watched]) -> Rows:
    """A later word on an event rewrites its row."""
    events, health = {}, list[tuple[Any, ...]]()
    for item in items:
        if isinstance(item, PmuHealth):
            delays = (math.nan if delay is None else delay for delay in item.delay_ms)
            counts = (getattr(item, name) for name in COUNTS)
            columns = item.pmu, item.state, *counts, delays, range(len(item.pmu))
            health += zip(repeat(item.time_ns), repeat(item.run), *columns)
        else:
            events[item[0], item[1].id] = _event_row(*item)
    return {EVENT: list(events.values()), PMU_HEALTH: health}


def stored_events(store: StoreReader, run: str, until_ns: int = END_NS) -> Iterator[GridEvent]:
    """Those that began by then, in the order of their starts."""
    for page in store.pages(EVENT, run, 0, until_ns, {}):
        yield from map(_event, page)


def _event_row(run: str, event: GridEvent) -> tuple[Any, ...]:
    """Every field has a value, because InfluxDB keeps the old one where a rewrite has none."""
    place = (getattr(event, name) for name in _PLACE)
    return (
        event.start_ns,
        run,
        # Without its time, or InfluxDB would keep a series for each event.
        event.id.removesuffix(f":{event.start_ns}") or event.id,
        event.id,
        event.kind,
        event.severity,
        int(event.end_ns is None),
        event.start_ns if event.end_ns is None else event.end_ns,
        event.text,
        *(NO_ROW if number is None else number for number in place),
        event.pmu or "",
        " ".join(map(str, event.buses)),
        strict_json(dict(event.values)),
    )


def _event(row: Row) -> GridEvent:
    return GridEvent(
        row["id"],
        row["kind"],
        row["severity"],
        row["time_ns"],
        None if row["holds"] else row["end_ns"],
        row["text"],
        pmu=row["pmu"] or None,
        buses=tuple(map(int, row["buses"].split())),
        values=json.loads(row["figures"]),
        **{name: None if row[name] == NO_ROW else row[name] for name in _PLACE},
    )
