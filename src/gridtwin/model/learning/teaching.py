"""Learning in step with a stream of snapshots, for the commands that have them all in hand."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.estimator import Estimator, EstimatorOptions
from gridtwin.model.guided.estimator import GuidedEstimator
from gridtwin.model.learning.learner import Learner
from gridtwin.phasors.estimates import State
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.slow import LearningCommand, SlowReadings, SlowRecord

log = logging.getLogger(__name__)


class Teacher:
    """Each snapshot gets the model that those before it gave."""

    def __init__(self, fleet: Fleet, calibrating: bool = True) -> None:
        self.learner = Learner(fleet, "")
        if not calibrating:
            self.learner.hear(LearningCommand(action="freeze"))
        self.model: LiveModel | None = None
        self._refusals: set[str] = set()

    def hear(self, record: SlowRecord) -> None:
        for refusal in set(self.learner.hear(record)) - self._refusals:
            log.warning("Passing over a slow input. %s", refusal)
            self._refusals.add(refusal)

    def through(
        self, timed: Iterable[tuple[int, Snapshot]], slow: Sequence[SlowReadings]
    ) -> Iterator[tuple[int, Snapshot]]:
        """Each snapshot comes with its time in nanoseconds. `slow` is in time order."""
        waiting = deque(slow)
        for time_ns, snapshot in timed:
            while waiting and (waiting[0].time_s or 0) * NANOSECONDS <= time_ns:
                self.hear(waiting.popleft())
            yield time_ns, self.taught(snapshot)
        if slow and len(waiting) == len(slow):
            log.warning("No SCADA value was used: all are dated after the last phasor.")

    def taught(self, snapshot: Snapshot) -> Snapshot:
        snapshot = snapshot.under(self.model)
        self.model = self.learner.add(snapshot) or self.model
        if job := self.learner.job():
            try:
                self.learner.take(job())
            except InputError as error:
                self.learner.take(None)
                log.warning("Nothing could be learnt so far. %s", error)
        return snapshot


class LearningEstimator(Estimator):
    """`guided`, as the live twin runs it."""

    stateful = True

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        self.teacher, self._guided = Teacher(fleet), GuidedEstimator(fleet, options)

    def estimate(self, snapshot: Snapshot) -> State:
        return self._guided.estimate(self.teacher.taught(snapshot))

    def remember(self, snapshot: Snapshot) -> None:
        self.teacher.taught(snapshot)
