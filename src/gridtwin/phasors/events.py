"""What happened on the grid or to a PMU, and its JSON forms."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter
from pydantic_core import from_json

from gridtwin.phasors.wire import Reason, RecordError, check_run, validating
from gridtwin.textio.strict_json import strict_json

EVENT_VERSION = 1
KIND_PATTERN = r"^[a-z][a-z0-9_]{0,39}$"

Severity = Literal["info", "warning", "alarm"]
Whole = Annotated[int, Field(ge=0, lt=1 << 63)]


@dataclass(frozen=True)
class GridEvent:
    """Buses are the case's numbers. A later event with the same `id` replaces the earlier."""

    id: Annotated[str, Field(min_length=1, max_length=400)]
    """Unique in a run. It follows from kind, place and start, so a replay gives the same."""
    kind: Annotated[str, Field(pattern=KIND_PATTERN)]
    severity: Severity
    start_ns: Whole
    end_ns: Whole | None
    """None while it holds. The same as the start if it happened once."""
    text: Annotated[str, Field(max_length=2000)]
    bus: Whole | None = None
    to_bus: Whole | None = None
    circuit: Whole | None = None
    pmu: str | None = None
    buses: tuple[Whole, ...] = ()
    """All that it touches, where that is more than its place."""
    values: Mapping[str, float] = field(default_factory=dict)
    """Finite figures, each with its unit in its name."""

    __pydantic_config__ = ConfigDict(allow_inf_nan=False)

    def as_json(self) -> dict[str, Any]:
        """For reports and webhooks: with ISO 8601 times too, and no place that it does not have."""
        given = {
            name: value
            for name, value in _fields(self).items()
            if name == "end_ns" or value not in (None, ())
        }
        end = None if self.end_ns is None else iso_time(self.end_ns)
        return {"kind": self.kind, "start": iso_time(self.start_ns), "end": end} | given


_EVENT = TypeAdapter(GridEvent)


def event_id(kind: str, start_ns: int, *place: object) -> str:
    """Such as 'line_open:6-8-1:1700000000000000000'. Parts of the place may be None."""
    where = "-".join(str(part) for part in place if part is not None)
    return f"{kind}:{where[:300]}:{start_ns}"


def iso_time(time_ns: int) -> str:
    return str(np.datetime_as_string(np.datetime64(time_ns, "ns"), "ms", "UTC"))


def checked_event(values: Mapping[str, Any]) -> GridEvent:
    """An event from fields that nobody has vouched for. Those it does not know are passed over."""
    with validating("event"):
        return _EVENT.validate_python(values)


def encode_event(run: str, event: GridEvent) -> bytes:
    return strict_json({"version": EVENT_VERSION, "run": run} | _fields(event)).encode()


def decode_event(data: bytes) -> tuple[str, GridEvent]:
    """Any bytes either read in full or raise RecordError."""
    try:
        record = from_json(data, allow_inf_nan=False)
    except ValueError as error:
        raise RecordError(Reason.MALFORMED, f"The event is not JSON: {error}.") from None
    if not isinstance(record, dict) or not isinstance(record.get("run"), str):
        raise RecordError(Reason.MALFORMED, "The event names no run.")
    if record.get("version") != EVENT_VERSION:
        raise RecordError(
            Reason.VERSION,
            f"The event has version {record.get('version')!r:.20}. "
            f"This gridtwin reads version {EVENT_VERSION}.",
        )
    return check_run(record["run"]), checked_event(record)


def _fields(event: GridEvent) -> dict[str, Any]:
    given = {one.name: getattr(event, one.name) for one in fields(event)}
    return given | {"values": dict(event.values)}
