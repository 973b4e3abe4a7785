"""The slow path in the demo: the same object as in `watch`, on a thread and a queue."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing

from gridtwin.analytics.learning import Learning
from gridtwin.analytics.rehearsal import rehearse
from gridtwin.analytics.run_watch import Output
from gridtwin.analytics.watching import Watching
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.results import Result
from gridtwin.phasors.slow import SlowRecord
from gridtwin.services.fitter import Fitter
from gridtwin.services.keepers import FileKeeper
from gridtwin.services.settings import Settings
from gridtwin.transport.queues import BoundedQueue
from gridtwin.troubles import Troubles

_GATHER_S = 0.05
_LONGEST_SPAN_NS = NANOSECONDS // 4
"""A longer one between two looks is a stall of this process, and says nothing of the PMUs."""
_BEHIND_S = 5


class DemoWatch:
    def __init__(
        self,
        settings: Settings,
        fleet: Fleet,
        run: str,
        tell: Callable[[Output], None],
        publish: Callable[[Fleet, LiveModel], None],
        troubles: Troubles,
    ) -> None:
        rehearse(fleet, settings.watch)
        self.watching = Watching(settings.watch, 1, settings.aligner.wait_ns, troubles)
        if settings.learning.enabled:
            keeper = FileKeeper(settings.storage.directory, publish, troubles)
            self.watching.learning = Learning(keeper, Fitter().start, troubles)
        self.slow: deque[SlowRecord] = deque()
        """Any thread may append to it."""
        self.results: BoundedQueue[Result] = BoundedQueue()
        self._fleet, self._run, self._tell, self._troubles = fleet, run, tell, troubles

    def follow(self, estimating: Callable[[], bool]) -> None:
        """Until the queue is closed. `estimating` says whether frames wait to be estimated."""
        watching, now_ns, looked_ns = self.watching, 0, time.monotonic_ns()
        with closing(self.results):
            for batch in self.results.batches(or_none=True):
                before_ns, looked_ns = looked_ns, time.monotonic_ns()
                while self.slow:
                    watching.hear(self.slow.popleft())
                for result in batch:
                    now_ns = max(now_ns, result.published_ns)
                    self._tell_all(watching.add(self._fleet, result, now_ns))
                if batch:
                    self._note_lateness(batch[-1])
                if not any(result.estimate for result in batch):
                    span_ns = min(looked_ns - before_ns, _LONGEST_SPAN_NS)
                    now_ns += 0 if batch else span_ns
                    self._tell_all(watching.pass_time(now_ns))
                    if not estimating():
                        self._tell_all(watching.pass_silence(now_ns - span_ns, now_ns))
                time.sleep(_GATHER_S)
            self._tell_all(watching.end(self._run))

    def _tell_all(self, outputs: list[Output]) -> None:
        for output in outputs:
            self._tell(output)

    def _note_lateness(self, result: Result) -> None:
        behind_s = (time.time_ns() - result.published_ns) / NANOSECONDS
        if behind_s > _BEHIND_S:
            words = f"Watching is {behind_s:.0f} s behind the estimates, so events come as late."
            self._troubles.note("watching", f"{words} If that lasts, lower the rate.")
        else:
            self._troubles.clear("watching")
