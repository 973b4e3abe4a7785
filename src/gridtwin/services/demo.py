"""The whole twin in one process: the test-bed's core, joined by queues, with SQLite for a store."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

from gridtwin.analytics.run_watch import Output
from gridtwin.errors import GridtwinError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.model_shelf import ModelShelf
from gridtwin.phasors.results import Rejected, Result
from gridtwin.processors.driver import Driver
from gridtwin.processors.scores import Scores
from gridtwin.producers.packing import Outgoing
from gridtwin.producers.source import Source, until
from gridtwin.services.demo_watch import DemoWatch
from gridtwin.services.pipeline import build_pipeline
from gridtwin.services.produce import new_publisher
from gridtwin.services.settings import Settings
from gridtwin.services.webhook import Webhook, posting_from_memory
from gridtwin.storage.sqlite import SqliteStore
from gridtwin.transport.queues import BoundedQueue
from gridtwin.troubles import Troubles

_STORE_EVERY_S = 0.05
_IDLE_RECORDS = 4


class Demo:
    """Its counts may be read from any thread while it runs.

    Listeners are called on the threads that do the work, so they must only hand their argument on.
    A slot's truth reaches them before its result.
    """

    def __init__(
        self,
        settings: Settings,
        fleet: Fleet,
        source: Source,
        run: str,
        troubles: Troubles | None = None,
    ) -> None:
        self.troubles = troubles or Troubles()
        self.unstored = 0
        """Results that the store could not take."""
        self.fleet = fleet
        self.run_name = run
        self.result_listeners: list[Callable[[Result], None]] = []
        self.truth_listeners: list[Callable[[Truth], None]] = []
        self.watch_listeners: list[Callable[[Output], None]] = []
        self.scores = Scores()
        self.models = ModelShelf()
        self.watch = DemoWatch(settings, fleet, run, self.tell, self.models.add, self.troubles)
        url = settings.watch.webhook_url
        self.webhook = None if url is None else Webhook(url, self.troubles)
        self._source = source
        pipeline = build_pipeline(settings.estimation, fleet, self.troubles)
        pipeline.models = self.models
        self._driver = Driver(fleet, settings.aligner, 1, pipeline, self._share)
        self._driver.adopt(0)
        self.summary = self._driver.summary
        self._publisher = new_publisher(settings, fleet, run, partitions=1)
        self._records: BoundedQueue[Outgoing | Truth] = BoundedQueue()
        self._to_store: BoundedQueue[Result | Truth | Output] = BoundedQueue()
        self.store = SqliteStore(fleet, settings.storage, time.time_ns)
        self.store.claim(run)

    @property
    def snapshots(self) -> int:
        return self._driver.snapshots

    @property
    def frames_sent(self) -> int:
        return self._publisher.frames_sent

    @property
    def backlog(self) -> int:
        """Records that wait for the aligner."""
        return len(self._records)

    def run(self, stop: threading.Event | None = None) -> dict[str, object]:
        """Run until the source ends or `stop` is set, finish what was sent, and report."""
        with closing(self.store), ExitStack() as stack:
            if self.webhook:
                post = stack.enter_context(posting_from_memory(self.webhook, self.troubles))
                self.watch_listeners.append(post)
            threads = stack.enter_context(ThreadPoolExecutor(3, "demo"))
            stages = [threads.submit(stage) for stage in (self._estimate, self._watch, self._keep)]
            self._publish(stop or threading.Event())
            for stage in stages:
                stage.result()
        return self.report()

    def tell(self, output: Output) -> None:
        """Store what `watch` or the simulator has to say, and hand it on. From any thread."""
        for listener in self.watch_listeners:
            listener(output)
        self._to_store.put(output)

    def report(self) -> dict[str, object]:
        return {
            "run": self.run_name,
            "grid": self.fleet.network.name,
            "rate_hz": self.fleet.rate_hz,
            "snapshots": self.snapshots,
            **self.summary.as_dict(),
            "frames": {"sent": self.frames_sent, **self.summary.frames.as_dict()},
            "mse": self.scores.mse,
            "events": dict(self.watch.watching.events),
            "learnt": (model := self.models.at(self.fleet, self.run_name)) and model.progress.state,
            "unstored": self.unstored,
            "store": str(self.store.path),
        }

    def _publish(self, stop: threading.Event) -> None:
        with closing(self._records), closing(self._source):
            for arrival in until(lambda: stop.is_set() or self._records.closed, self._source):
                self.watch.slow.extend(arrival.slow)
                if arrival.truth:
                    self._records.put(arrival.truth)
                for record in self._publisher.publish(arrival):
                    self._records.put(record)

    def _estimate(self) -> None:
        driver = self._driver
        with closing(self._records), closing(self.watch.results):
            for batch in self._records.batches():
                for item in batch:
                    if isinstance(item, Truth):
                        self._share_truth(item)
                    else:
                        driver.read(0, driver.aligners[0].next_offset, 0, item.value, item.given_up)
                driver.flush()
                if self._to_store.closed:
                    return
            driver.finish()

    def _watch(self) -> None:
        with closing(self._to_store):
            self.watch.follow(lambda: self.backlog > _IDLE_RECORDS)

    def _share_truth(self, truth: Truth) -> None:
        self.scores.add_truth(truth)
        for listener in self.truth_listeners:
            listener(truth)
        self._to_store.put(truth)

    def _share(self, _rejected: Sequence[Rejected], results: Sequence[Result]) -> None:
        # Rejections are logged and counted; only the test-bed keeps their bytes.
        for result in results:
            if result.estimate:
                self.scores.add_estimate(result.estimate)
            for listener in self.result_listeners:
                listener(result)
            self._to_store.put(result)
            self.watch.results.put(result)

    def _keep(self) -> None:
        with closing(self._to_store):
            for batch in self._to_store.batches():
                results = [item for item in batch if isinstance(item, Result)]
                truths = [(self.run_name, item) for item in batch if isinstance(item, Truth)]
                watched = [item for item in batch if not isinstance(item, Result | Truth)]
                try:
                    self.store.write(results, truths, watched)
                except GridtwinError as error:
                    self.unstored += len(results)
                    words = f"{error} The twin goes on; {self.unstored:,} results are not stored."
                    self.troubles.note("store", words)
                time.sleep(_STORE_EVERY_S)
