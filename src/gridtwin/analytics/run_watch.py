"""All that reads one run in slot order. No I/O and no clock."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gridtwin.analytics.learning import Learning
from gridtwin.analytics.ordered import OrderedReader
from gridtwin.analytics.pmu_counts import PmuCounts
from gridtwin.analytics.retelling import Retelling
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watcher import Watcher
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.pmu_health import PmuHealth
from gridtwin.phasors.results import Result
from gridtwin.troubles import Troubles

HEALTH_EVERY_NS = 5 * NANOSECONDS
_BATCH = 32
_log = logging.getLogger(__name__)


class RunEvent(NamedTuple):
    run: str
    event: GridEvent


Output = RunEvent | PmuHealth
"""What is to be published."""


class RunWatch:
    def __init__(
        self,
        run: str,
        fleet: Fleet,
        settings: WatchSettings,
        ordered: OrderedReader,
        earlier: Sequence[Output],
        troubles: Troubles,
        learning: Learning | None = None,
    ) -> None:
        """`earlier` has the last word on what was published of this run before."""
        self.run, self.fleet, self.ordered = run, fleet, ordered
        self.heard_ns = 0
        """When its latest estimate was published."""
        self._settings, self._troubles, self._learning = settings, troubles, learning
        self._told = [one.event for one in earlier if isinstance(one, RunEvent)]
        self._holding = {one.id: one for one in self._told if one.end_ns is None}
        self._judges: tuple[Watcher, Retelling] | None = None
        self._counts = PmuCounts(fleet)
        self._uncounted: list[Result] = []
        self._time_ns = self._counted_ns = self._silent_ns = 0
        for health in earlier:
            if isinstance(health, PmuHealth) and health.pmu == fleet.pmus.name:
                self._counts.go_on_from(health)
                self._counted_ns = health.time_ns

    @property
    def next_ns(self) -> int:
        """The time of the slot after the newest that came."""
        return slot_time_ns(self.ordered.newest_slot + 1, self.fleet.rate_hz)

    def add(self, result: Result, now_ns: int) -> list[Output]:
        if result.estimate:
            self.heard_ns, self._silent_ns = now_ns, 0
        return self._read(self.ordered.add(result, now_ns))

    def pass_time(self, now_ns: int) -> list[Output]:
        return self._read(self.ordered.pass_time(now_ns))

    def pass_silence(self, start_ns: int, end_ns: int) -> list[Output]:
        """Workers had nothing left to estimate in this span, so the PMUs sent nothing."""
        if self.heard_ns >= end_ns:
            return []
        self._silent_ns += end_ns - max(start_ns, self.heard_ns)
        outputs = self._read(self.ordered.finish()) if self._silent_ns >= NANOSECONDS else []
        if self._judges is None or self.ordered.waiting_since_ns is not None:
            return outputs
        return outputs + self._tell(self._judges[0].pass_time(self._time_ns + self._silent_ns))

    def finish(self) -> list[Output]:
        """No more results will come."""
        outputs = self._read(self.ordered.finish())
        if self._judges is not None:
            watcher, retelling = self._judges
            outputs += self._tell(watcher.finish())
            outputs += self._publish(retelling.settle(self._time_ns, final=True))
        return outputs + self._health() if self._time_ns > self._counted_ns else outputs

    def _read(self, results: Iterable[Result]) -> list[Output]:
        """Every reader of the ordered results is called from here."""
        outputs: list[Output] = []
        for result in results:
            if result.estimate:
                self._time_ns = slot_time_ns(result.estimate.snapshot.slot, self.fleet.rate_hz)
            if self._time_ns:
                outputs += self._judge(result)
                outputs += self._count(result)
                self._learn(result)
        return outputs

    def _judge(self, result: Result) -> list[Output]:
        watcher, retelling = self._judges = self._judges or self._new_judges()
        try:
            events = watcher.add(result)
        except Exception as error:
            if self._troubles.current() is None:
                _log.exception("Watching run %s", self.run)
            words = f"A snapshot of run {self.run} could not be judged: {error!r:.300}"
            self._troubles.note("judging", words)
            events = []
        return self._tell(events) + self._publish(retelling.settle(self._time_ns))

    def _learn(self, result: Result) -> None:
        if self._learning and self._judges and result.estimate:
            watcher, snapshot = self._judges[0], result.estimate.snapshot
            found = watcher.disturbed, watcher.open_branches
            if model := self._learning.add(self.run, self.fleet, snapshot, *found):
                watcher.use(model.calibration)

    def _new_judges(self) -> tuple[Watcher, Retelling]:
        retelling = Retelling(self._told, self._time_ns)
        try:
            return Watcher(self.fleet, self._settings, retelling.holding), retelling
        except InputError as error:
            # They name places of the service's own grid, and this run may be of another.
            self._troubles.note("limits", f"Run {self.run} goes without watch.limits. {error}")
            settings = self._settings.model_copy(update={"limits": ()})
            return Watcher(self.fleet, settings, retelling.holding), retelling

    def _tell(self, events: list[GridEvent]) -> list[Output]:
        return self._publish(self._judges[1].news(events)) if events and self._judges else []

    def _publish(self, events: list[GridEvent]) -> list[Output]:
        for event in events:
            self._holding[event.id] = event
            if event.end_ns is not None:
                del self._holding[event.id]
        return [RunEvent(self.run, event) for event in events]

    def _count(self, result: Result) -> list[Output]:
        counted = self._time_ns == self._counted_ns and result.estimate is not None
        if counted or self._time_ns < self._counted_ns:
            return []
        self._uncounted.append(result)
        if self._time_ns // HEALTH_EVERY_NS > self._counted_ns // HEALTH_EVERY_NS:
            return self._health()
        if len(self._uncounted) >= _BATCH:
            self._add_up()
        return []

    def _add_up(self) -> None:
        self._counts.add(self._uncounted)
        self._uncounted = []

    def _health(self) -> list[Output]:
        self._add_up()
        self._counted_ns = self._time_ns
        return [self._counts.health(self.run, self._time_ns, self._holding.values())]
