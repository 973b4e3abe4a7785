"""Working a running simulator from other threads."""

from collections import deque
from collections.abc import Callable

from gridtwin.errors import InputError
from gridtwin.simulation.scenario import parse_event
from gridtwin.simulation.simulator import Simulator
from gridtwin.transport.control import RESTART, EventTable, Report, Request

MAX_EVENTS = 1000
"""Of one run. Every report carries them all."""
_WAITING = 64
_REPORT_EVERY_S = 1.0


class Remote:
    """Any thread may submit. `tell` is called on the simulating thread, and must not block."""

    def __init__(self, run: str, tell: Callable[[Report], None]) -> None:
        self._run, self._tell = run, tell
        self._requests: deque[Request] = deque(maxlen=_WAITING)
        self._due_s = 0.0
        self._applied = 0
        self._news: EventTable | None = None

    def submit(self, request: Request) -> None:
        if request.run == self._run:
            self._requests.append(request)

    def mention(self, trouble: str) -> None:
        """On the simulating thread: let the next report that is due say that the grid was lost."""
        self._news = {"kind": RESTART, "reason": trouble}

    def serve(self, simulator: Simulator, time_s: float) -> None:
        """Between two steps, take the next request or else report if that is due.

        One at a time, so that a flood of power flows cannot starve the stream.
        """
        if self._requests:
            request = self._requests.popleft()
            try:
                event, refusal = self._apply(simulator, request.event), None
            except InputError as error:
                event, refusal = request.event, str(error).removeprefix("Refused: event.")
            report = self._report(simulator)
            answer = {"answers": request.id, "event": event, "refusal": refusal}
            self._tell(report.model_copy(update=answer))
        elif time_s >= self._due_s:
            self._due_s = time_s + _REPORT_EVERY_S
            news, self._news = self._news, None
            self._tell(self._report(simulator).model_copy(update={"event": news}))

    def _apply(self, simulator: Simulator, table: EventTable) -> EventTable:
        if self._applied >= MAX_EVENTS:
            raise InputError(f"This run has had its {MAX_EVENTS} changes. Start a new one.")
        event = simulator.apply(parse_event(table))
        self._applied += 1
        return event.model_dump(exclude_none=True)

    def _report(self, simulator: Simulator) -> Report:
        return Report(
            run=self._run,
            in_force=[event.model_dump(exclude_none=True) for event in simulator.in_force],
            scenario=simulator.scenario.to_toml(),
        )
