"""Which events are in force, as the slots go by."""

import heapq
import logging
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import IntArray, no_rows
from gridtwin.grid.fleet import Fleet
from gridtwin.simulation.events import (
    Event,
    LoadStep,
    Outlier,
    PmuEvent,
    RecloseLine,
    Restore,
    TripGenerator,
    TripLine,
)
from gridtwin.simulation.power_flow import Loading, PowerFlow, UnsolvableError
from gridtwin.simulation.targets import aimed, rows_of
from gridtwin.simulation.trajectory import Trajectory

RETRY_S = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Effect:
    event: Event
    rows: IntArray
    """See `rows_of`."""
    last_step: float


class Timeline:
    """Steps count slots from the start of the run."""

    def __init__(self, fleet: Fleet, flow: PowerFlow, trajectory: Trajectory, seed: int) -> None:
        self._fleet, self._flow, self._trajectory, self._seed = fleet, flow, trajectory, seed
        self._due: list[tuple[int, int, int]] = []
        self.events: list[Event] = []
        self.effects: list[Effect] = []
        self.open_branches = no_rows()

    def schedule(self, event: Event) -> None:
        """Raises InputError if the event names something that the grid or fleet lacks."""
        rows_of(event, self._fleet)
        self.events.append(event)
        self._plan(len(self.events) - 1, 0)

    def start_now(self, event: Event, step: int) -> Event:
        """Start an event and record it. Raises InputError and alters nothing if it can't start."""
        event = event.model_copy(update={"at_s": step / self._fleet.rate_hz})
        event = self._start(event, len(self.events), step)
        self.events.append(event)
        self._plan(len(self.events) - 1, 1)
        return event

    def advance(self, step: int) -> None:
        if any(effect.last_step < step for effect in self.effects):
            try:
                self._adopt([effect for effect in self.effects if effect.last_step >= step], step)
            except UnsolvableError as error:
                log.warning("An event cannot end yet. %s", error)
                self.effects = [
                    self._prolonged(effect, step)
                    for effect in self.effects
                    if effect.last_step >= step or _on_grid(effect)
                ]
        while self._due and self._due[0][0] <= step:
            _, index, repeat = heapq.heappop(self._due)
            try:
                self._start(self.events[index], index, step)
            except UnsolvableError as error:
                log.warning("The scenario's %s is passed over. %s", self.events[index].kind, error)
            self._plan(index, repeat + 1)

    def _prolonged(self, effect: Effect, step: int) -> Effect:
        if effect.last_step >= step:
            return effect
        return Effect(effect.event, effect.rows, step + RETRY_S * self._fleet.rate_hz)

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
        lasts: float = 1 if isinstance(event, Outlier) else np.inf
        if event.for_s is not None:
            lasts = max(round(event.for_s * self._fleet.rate_hz), 1)
        new = Effect(event, rows_of(event, self._fleet), step + lasts - 1)
        effects = [effect for effect in self.effects if not self._ends(new, effect)]
        self._adopt(effects if isinstance(event, Restore | RecloseLine) else [*effects, new], step)
        return event

    def _ends(self, new: Effect, old: Effect) -> bool:
        if isinstance(new.event, Restore):
            pmus = (
                self._fleet.channels.pmu[old.rows] if isinstance(old.event, Outlier) else old.rows
            )
            return isinstance(old.event, PmuEvent) and bool(np.isin(pmus, new.rows).all())
        if isinstance(new.event, RecloseLine):
            return isinstance(old.event, TripLine) and old.rows[0] in new.rows
        return new.event.kind == old.event.kind and np.array_equal(new.rows, old.rows)

    def _adopt(self, effects: list[Effect], step: int) -> None:
        if list(filter(_on_grid, effects)) != list(filter(_on_grid, self.effects)):
            load = np.ones(len(self._fleet.network.buses))
            for effect in effects:
                if isinstance(effect.event, LoadStep):
                    load[effect.rows] *= effect.event.factor
            change = Loading(
                load=load,
                open_branches=_rows_of_kind(effects, TripLine),
                stopped_generators=_rows_of_kind(effects, TripGenerator),
            )
            self._trajectory.change(step / self._fleet.rate_hz, change)
            self.open_branches = change.open_branches
        self.effects = effects


def _on_grid(effect: Effect) -> bool:
    return isinstance(effect.event, TripLine | TripGenerator | LoadStep)


def _rows_of_kind(effects: list[Effect], kind: type) -> IntArray:
    rows = [effect.rows for effect in effects if isinstance(effect.event, kind)]
    return np.unique(np.concatenate([no_rows(), *rows]))
