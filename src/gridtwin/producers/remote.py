"""Working a running simulator from other threads."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from gridtwin.errors import InputError
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.producers.changes import operator_event, simulator_event
from gridtwin.simulation.plants.plant import GridState
from gridtwin.simulation.scenario import parse_event
from gridtwin.simulation.simulator import Simulator
from gridtwin.transport.control import EventTable, Report, Request

MAX_EVENTS = 1000
"""Of one run. Every report carries them all."""
_WAITING = 64
_REPORT_EVERY_S = 1.0
_FROZEN = "The grid is frozen in its last state, since the power flow has no solution."


class Remote:
    """Any thread may submit. `tell` and `note` must not block."""

    def __init__(
        self, run: str, tell: Callable[[Report], None], note: Callable[[GridEvent], None]
    ) -> None:
        self.first_slot: int | None = None
        """The date of the simulator's slot 0. Requests wait until it is known."""
        self._run, self._tell, self._note = run, tell, note
        self._requests: deque[Request] = deque(maxlen=_WAITING)
        self._due_s = 0.0
        self._applied = 0
        self._frozen: GridEvent | None = None

    def submit(self, request: Request) -> None:
        if request.run == self._run:
            self._requests.append(request)

    def follow(self, state: GridState, time_ns: int) -> None:
        """From one thread: say where the plant could not do what was asked of it."""
        if state.trouble:
            self._note(simulator_event(state.trouble, time_ns, time_ns))
        if state.frozen and not self._frozen:
            self._frozen = simulator_event(_FROZEN, time_ns, None)
            self._note(self._frozen)
        elif self._frozen and not state.frozen:
            self._note(replace(self._frozen, end_ns=time_ns))
            self._frozen = None

    def serve(self, simulator: Simulator, time_s: float) -> None:
        """Between two steps, take the next request or else report if that is due.

        One at a time, so that a flood of power flows cannot starve the stream.
        """
        if self._requests and self.first_slot is not None:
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
            self._tell(self._report(simulator))

    def _apply(self, simulator: Simulator, table: EventTable) -> EventTable:
        if self._applied >= MAX_EVENTS:
            raise InputError(f"This run has had its {MAX_EVENTS} changes. Start a new one.")
        before = _in_force(simulator)
        event = simulator.apply(parse_event(table))
        self._applied += 1
        applied, rate_hz = event.model_dump(exclude_none=True), simulator.fleet.rate_hz
        if event.for_s or event.every_s or _in_force(simulator) != before:
            slot = (self.first_slot or 0) + round(event.at_s * rate_hz)
            self._note(operator_event(applied, slot_time_ns(slot, rate_hz), self._applied))
        return applied

    def _report(self, simulator: Simulator) -> Report:
        return Report(
            run=self._run,
            in_force=[event.model_dump(exclude_none=True) for event in simulator.in_force],
            scenario=simulator.scenario.to_toml(),
        )


def _in_force(simulator: Simulator) -> set[str]:
    return {event.model_dump_json(exclude={"at_s"}) for event in simulator.in_force}
