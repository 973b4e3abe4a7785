"""Running calibrations beside a stream, one at a time and within a share of one core."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from gridtwin.model.learning.learner import Done, Job

BUSY_SHARE = 0.25


class Fitter:
    def __init__(self) -> None:
        self._free_at_s = 0.0

    def start(self, due: Callable[[], Job | None]) -> "Future[Done] | None":
        if time.monotonic() < self._free_at_s or (job := due()) is None:
            return None
        future: Future[Done] = Future()
        self._free_at_s = float("inf")
        # A daemon, because nobody wants to wait for a large grid's fit in order to stop.
        threading.Thread(target=self._run, args=(job, future), name="fit", daemon=True).start()
        return future

    def _run(self, job: Job, future: "Future[Done]") -> None:
        started_s = time.thread_time()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        spent_s = time.thread_time() - started_s
        self._free_at_s = time.monotonic() + spent_s * (1 / BUSY_SHARE - 1)
