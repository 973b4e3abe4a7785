"""Which events are in force, as the slots go by."""

import heapq
import logging
from dataclasses import replace

import numpy as np

from gridtwin.arrays import no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.simulation.effects import Effect, conditions_of
from gridtwin.simulation.events import (
    DynamicEvent,
    Event,
    Outlier,
    PmuEvent,
    RecloseLine,
    Rejoin,
    Restore,
    ShortCircuit,
    Split,
    TripLine,
)
from gridtwin.simulation.plants.plant import Plant
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.targets import aimed, rows_of

RETRY_S = 10

log = logging.getLogger(__name__)


class Timeline:
    """Steps count slots from the start of the run."""

    def __init__(self, fleet: Fleet, flow: PowerFlow, plant: Plant, scenario: Scenario) -> None:
        """Raises InputError if an event needs something that the grid, fleet or plant lacks."""
        self._fleet, self._flow, self._plant, self._seed = fleet, flow, plant, scenario.seed
        self._steady = scenario.plant.kind == "steady"
        self._due: list[tuple[int, int, int]] = []
        self.events: list[Event] = []
        self.effects: list[Effect] = []
        self.open_branches = no_rows()
        for event in scenario.events:
            self._check_plant(event)
            rows_of(event, fleet)
            self.events.append(event)
            self._plan(len(self.events) - 1, 0)

    def start_now(self, event: Event, step: int) -> Event:
        """Start an event and record it. Raises InputError and alters nothing if it can't start."""
        self._check_plant(event)
        event = event.model_copy(update={"at_s": step / self._fleet.rate_hz})
        event = self._start(event, len(self.events), step)
        self.events.append(event)
        self._plan(len(self.events) - 1, 1)
        return event

    def advance(self, step: int) -> None:
        if any(effect.last_step < step for effect in self.effects):
            lasting = [effect for effect in self.effects if effect.last_step >= step]
            for effect in self.effects:
                if effect.last_step < step and (trip := _clearing(effect.event)):
                    lasting = self._with(trip, step, lasting)
            try:
                self._adopt(lasting, step)
            except UnsolvableError as error:
                log.warning("An event cannot end yet. %s", error)
                self.effects = [
                    self._prolonged(effect, step)
                    for effect in self.effects
                    if effect.last_step >= step or effect.on_grid
                ]
        while self._due and self._due[0][0] <= step:
            _, index, repeat = heapq.heappop(self._due)
            try:
                self._start(self.events[index], index, step)
            except UnsolvableError as error:
                log.warning("The scenario's %s is passed over. %s", self.events[index].kind, error)
            self._plan(index, repeat + 1)

    def calm_steps(self, step: int, most: int) -> int:
        """For how many steps, from the one just advanced to, no effect begins or ends."""
        ends = (effect.last_step + 1 for effect in self.effects)
        return int(max(min([step + most, *ends, *(due for due, _, _ in self._due[:1])]) - step, 1))

    def _check_plant(self, event: Event) -> None:
        if self._steady and isinstance(event, DynamicEvent):
            raise InputError(
                f"{event.kind} needs the dynamic plant. Run the scenario swing, or write "
                'kind = "dynamic" under [plant] in your own.'
            )

    def _prolonged(self, effect: Effect, step: int) -> Effect:
        if effect.last_step >= step:
            return effect
        return replace(effect, last_step=step + RETRY_S * self._fleet.rate_hz)

    def _plan(self, index: int, repeat: int) -> None:
        event, rate_hz = self.events[index], self._fleet.rate_hz
        if repeat == 0 or event.every_s is not None:
            period = max((event.every_s or 0) * rate_hz, 1)
            heapq.heappush(
                self._due, (round(event.at_s * rate_hz + repeat * period), index, repeat)
            )

    def _start(self, event: Event, index: int, step: int) -> Event:
        rng = np.random.default_rng([self._seed, index, step])
        event = aimed(event, self._fleet, self._flow, rng)
        self._adopt(self._with(event, step, self.effects), step)
        return event

    def _with(self, event: Event, step: int, effects: list[Effect]) -> list[Effect]:
        """What is in force once the event has started."""
        lasts: float = 1 if isinstance(event, Outlier) else np.inf
        if event.for_s is not None:
            lasts = max(round(event.for_s * self._fleet.rate_hz), 1)
        rows = rows_of(event, self._fleet)
        new = Effect(event, rows, step / self._fleet.rate_hz, step + lasts - 1)
        kept = [effect for effect in effects if not self._ends(new, effect)]
        return kept if isinstance(event, Restore | RecloseLine | Rejoin) else [*kept, new]

    def _ends(self, new: Effect, old: Effect) -> bool:
        if isinstance(new.event, Restore):
            pmus = (
                self._fleet.channels.pmu[old.rows] if isinstance(old.event, Outlier) else old.rows
            )
            meant = isinstance(old.event, PmuEvent) and new.event.ends(old.event)
            return meant and bool(np.isin(pmus, new.rows).all())
        if isinstance(new.event, RecloseLine):
            return isinstance(old.event, TripLine) and old.rows[0] in new.rows
        if isinstance(new.event, Rejoin):
            return isinstance(old.event, Split)
        if isinstance(new.event, ShortCircuit):
            # Each one lasts until its own clearing. A branch has room for one.
            on_lines = (
                isinstance(old.event, ShortCircuit) and old.event.on_line and new.event.on_line
            )
            return on_lines and old.rows[0] == new.rows[0]
        return new.event.kind == old.event.kind and np.array_equal(new.rows, old.rows)

    def _adopt(self, effects: list[Effect], step: int) -> None:
        if [one for one in effects if one.on_grid] != [one for one in self.effects if one.on_grid]:
            conditions = conditions_of(effects, self._fleet.network)
            self._plant.apply(step / self._fleet.rate_hz, conditions)
            self.open_branches = conditions.open_branches
        self.effects = effects


def _clearing(event: Event) -> TripLine | None:
    """The trip with which an event ends, if it is a short circuit that has one."""
    if not (isinstance(event, ShortCircuit) and event.trip):
        return None
    return TripLine(
        bus=event.bus,
        to_bus=event.to_bus,
        circuit=event.circuit,
        at_s=min(event.at_s + event.for_s, 1e9),
        for_s=event.reclose_s,
    )
