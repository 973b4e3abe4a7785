"""Every live run's learner: ordered snapshots and slow inputs in, models and memories out."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.learner import Done, Job, Learner
from gridtwin.model.learning.memory import Memory
from gridtwin.phasors.frames import Snapshot
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.slow import SlowRecord
from gridtwin.textio.text import first_few
from gridtwin.troubles import Troubles

_UNCLAIMED = 64
_log = logging.getLogger(__name__)


class Keeper(Protocol):
    """Where models and memories go, and where fits run."""

    def publish(self, fleet: Fleet, model: LiveModel) -> None: ...

    def keep(self, fleet: Fleet, memory: Memory) -> None: ...

    def recall(self, fleet: Fleet) -> Memory | None: ...


@dataclass
class _Run:
    fleet: Fleet
    learner: Learner
    fit: "Future[Done] | None" = None
    kept_changes: int = 0


class Learning:
    """One thread drives it."""

    def __init__(
        self,
        keeper: Keeper,
        start_fit: Callable[[Callable[[], Job | None]], "Future[Done] | None"],
        troubles: Troubles,
    ) -> None:
        """`start_fit` asks for a job if it has time for one, and runs it somewhere else."""
        self.counts = Counter({"models": 0, "fits": 0, "slow": 0, "refused": 0})
        self._keeper, self._start_fit, self._troubles = keeper, start_fit, troubles
        self._runs: dict[tuple[str, bytes], _Run] = {}
        self._unclaimed: deque[SlowRecord] = deque(maxlen=_UNCLAIMED)

    def add(
        self, name: str, fleet: Fleet, snapshot: Snapshot, disturbed: bool, found_open: IntArray
    ) -> LiveModel | None:
        """In slot order. Returns the model that it has published, if it has."""
        run = self._runs.get((name, fleet.fingerprint)) or self._begin(name, fleet)
        learner = run.learner
        try:
            if run.fit and run.fit.done():
                fit, run.fit = run.fit, None
                learner.take(None if fit.exception() else fit.result())
                self.counts["fits"] += 1
                fit.result()
            learner.found_open = found_open
            model = learner.add(snapshot, disturbed)
        except Exception as error:
            if self._troubles.current() is None:
                _log.exception("Learning from run %s", name)
            self._troubles.note("learning", f"Learning from run {name} failed: {error!r:.300}")
            return None
        if model is None:
            return None
        # The memory goes first, so that no worker has used what a restart would forget.
        if learner.changes != run.kept_changes:
            run.kept_changes = learner.changes
            self._keeper.keep(fleet, learner.memory)
        self._keeper.publish(fleet, model)
        self.counts["models"] += 1
        run.fit = run.fit or self._start_fit(learner.job)
        return model

    def hear(self, record: SlowRecord) -> None:
        self.counts["slow"] += 1
        runs = [run for (name, _), run in self._runs.items() if record.run in (None, name)]
        for run in runs:
            self._tell(run, record)
        if not runs:
            self._unclaimed.append(record)

    def end(self, name: str, fleet: Fleet) -> None:
        self._runs.pop((name, fleet.fingerprint), None)

    def _begin(self, name: str, fleet: Fleet) -> _Run:
        run = _Run(fleet, Learner(fleet, name, self._keeper.recall(fleet)))
        self._runs[name, fleet.fingerprint] = run
        for record in [one for one in self._unclaimed if one.run in (None, name)]:
            self._unclaimed.remove(record)
            self._tell(run, record)
        return run

    def _tell(self, run: _Run, record: SlowRecord) -> None:
        if refused := run.learner.hear(record):
            self.counts["refused"] += len(refused)
            self._troubles.note("slow", f"Passed over slow inputs: {first_few(refused, 2):.500}")
