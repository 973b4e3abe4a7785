"""The page's side of breaking the grid: asking a simulator, and saying what it did."""

import asyncio
import functools
import secrets
import tomllib
from collections.abc import Callable, Iterable

from gridtwin.dashboard.inflow import Inflow
from gridtwin.producers.changes import in_words
from gridtwin.transport.control import EventTable, Report, Request

ANSWER_S = 15.0
_REACHABLE_S = 5.0
_RUNS_KEPT = 8


class Controls:
    """Lives on the server's event loop. `send` must not block."""

    def __init__(self, inflow: Inflow, send: Callable[[Request], None]) -> None:
        self._inflow, self._send = inflow, send
        self._reports: dict[str, tuple[Report, float]] = {}
        self._waiting: dict[str | None, asyncio.Future[Report]] = {}

    def report(self, run: str) -> Report | None:
        """The latest of that run's simulator, which may since have stopped."""
        return self._reports[run][0] if run in self._reports else None

    def reachable(self, run: str) -> bool:
        return (
            run in self._reports and self._inflow.clock_s() - self._reports[run][1] < _REACHABLE_S
        )

    async def ask(self, run: str, event: EventTable) -> str | None:
        """Returns why the event did not happen, or None if it did."""
        if not self.reachable(run):
            return "No simulator is feeding this run, so there is nothing to change."
        request = Request(run=run, id=secrets.token_hex(8), event=event)
        answer = self._waiting[request.id] = asyncio.Future[Report]()
        try:
            self._send(request)
            return (await asyncio.wait_for(answer, ANSWER_S)).refusal
        except TimeoutError:
            return "The simulator has not answered. It may still act when the request reaches it."
        finally:
            del self._waiting[request.id]

    def take(self, reports: Iterable[Report]) -> None:
        for report in reports:
            self._reports.pop(report.run, None)
            self._reports[report.run] = report, self._inflow.clock_s()
            if len(self._reports) > _RUNS_KEPT:
                del self._reports[next(iter(self._reports))]
            if (answer := self._waiting.get(report.answers)) and not answer.done():
                answer.set_result(report)


def undoing(event: EventTable) -> EventTable | None:
    """The event that ends this one, if there is one."""
    place: EventTable = {key: event[key] for key in ("bus", "to_bus", "circuit") if key in event}
    match event.get("kind"):
        case "trip_line":
            return {"kind": "reclose_line", **place}
        case "load_step":
            return {"kind": "load_step", **place, "factor": 1.0}
        case "noise":
            return {"kind": "noise", "scale": 1.0}
        case "forced_oscillation":
            return {"kind": "forced_oscillation", **place, "amplitude": 0.0}
        case "split":
            return {"kind": "rejoin"}
        case "trip_generator" | "short_circuit":
            return None
    return {"kind": "restore", **place, "fault": event.get("kind")}


@functools.lru_cache(_RUNS_KEPT)
def swings(scenario: str) -> bool:
    """Whether the run is on the dynamic plant, which has events of its own."""
    try:
        plant = tomllib.loads(scenario).get("plant")
    except tomllib.TOMLDecodeError:
        return False
    return isinstance(plant, dict) and plant.get("kind") == "dynamic"


def changes_in_force(report: Report) -> list[dict[str, object]]:
    """Those that do something: a load step is undone by another of factor 1, which stays."""
    return [
        {"text": in_words(event), "undo": undoing(event)}
        for event in report.in_force
        if event.get("factor", event.get("scale")) != 1 and event.get("amplitude") != 0
    ]
