"""The whole twin in one process: the test-bed's core, joined by queues, with SQLite for a store."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Generic, TypeVar

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.results import Result
from gridtwin.processors.align.aligner import Aligned, Aligner, Closed
from gridtwin.processors.scores import Scores
from gridtwin.processors.summary import Summary
from gridtwin.producers.source import Source
from gridtwin.services.pipeline import build_pipeline
from gridtwin.services.produce import new_publisher
from gridtwin.services.settings import Settings
from gridtwin.storage.sqlite import SqliteStore

_QUEUE_ITEMS = 2048
_POLL_S = 0.1
_STORE_EVERY_S = 0.05
_Item = TypeVar("_Item")


class _Channel(Generic[_Item]):
    """A bounded queue between two threads. Either closes it when it ends, however that happens."""

    def __init__(self) -> None:
        self._queue: queue.Queue[_Item] = queue.Queue(_QUEUE_ITEMS)
        self.closed = False

    def __len__(self) -> int:
        return self._queue.qsize()

    def put(self, item: _Item) -> None:
        while not self.closed:
            try:
                return self._queue.put(item, timeout=_POLL_S)
            except queue.Full:
                continue

    def batches(self) -> Iterator[list[_Item]]:
        while not self.closed or len(self):
            try:
                first = self._queue.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            yield [first, *(self._queue.get() for _ in range(len(self)))]

    def close(self) -> None:
        self.closed = True


class Demo:
    """Its counts may be read from any thread while it runs.

    Listeners are called on the estimating thread, so they must only hand their argument on.
    A slot's truth reaches them before its result.
    """

    def __init__(self, settings: Settings, fleet: Fleet, source: Source, run: str) -> None:
        self.fleet = fleet
        self.run_name = run
        self.result_listeners: list[Callable[[Result], None]] = []
        self.truth_listeners: list[Callable[[Truth], None]] = []
        self.snapshots = 0
        self.summary = Summary()
        self.scores = Scores()
        self._source = source
        self._pipeline = build_pipeline(settings.estimation, fleet)
        self._publisher = new_publisher(settings, fleet, run, partitions=1)
        self._aligner = Aligner(fleet, settings.aligner, in_order=self._pipeline.in_order)
        self._records: _Channel[bytes | Truth] = _Channel()
        self._to_store: _Channel[Result | Truth] = _Channel()
        self.store = SqliteStore(fleet, settings.storage, time.time_ns)

    @property
    def frames_sent(self) -> int:
        return self._publisher.frames_sent

    @property
    def backlog(self) -> int:
        """Records that wait for the aligner."""
        return len(self._records)

    def run(self, stop: threading.Event | None = None) -> dict[str, object]:
        """Run until the source ends or `stop` is set, finish what was sent, and report."""
        with closing(self.store), ThreadPoolExecutor(2, "demo") as threads:
            stages = threads.submit(self._estimate), threads.submit(self._keep)
            self._publish(stop or threading.Event())
            for stage in stages:
                stage.result()
        return self.report()

    def report(self) -> dict[str, object]:
        return {
            "run": self.run_name,
            "grid": self.fleet.network.name,
            "rate_hz": self.fleet.rate_hz,
            "snapshots": self.snapshots,
            **self.summary.as_dict(),
            "frames": {"sent": self.frames_sent, **self.summary.frames.as_dict()},
            "mse": self.scores.mse,
            "store": str(self.store.path),
        }

    def _publish(self, stop: threading.Event) -> None:
        with closing(self._records), closing(self._source):
            for arrival in self._source:
                if arrival.truth:
                    self._records.put(arrival.truth)
                for record in self._publisher.publish(arrival):
                    self._records.put(record.value)
                if stop.is_set() or self._records.closed:
                    break

    def _estimate(self) -> None:
        with closing(self._records), closing(self._to_store):
            for batch in self._records.batches():
                for item in batch:
                    if isinstance(item, Truth):
                        self._share_truth(item)
                    else:
                        self._take(self._aligner.read(self._aligner.next_offset, 0, item))
                self._share_results()
                if self._to_store.closed:
                    return
            self._take(self._aligner.finish())
            self._share_results()

    def _take(self, events: Sequence[Aligned]) -> None:
        self.snapshots += sum(isinstance(e, Closed) and e.snapshot is not None for e in events)
        self._pipeline.add(events)
        if self._pipeline.full:
            self._share_results()

    def _share_truth(self, truth: Truth) -> None:
        self.scores.add_truth(truth)
        for listener in self.truth_listeners:
            listener(truth)
        self._to_store.put(truth)

    def _share_results(self) -> None:
        # Rejections are logged and counted; only the test-bed keeps their bytes.
        self._pipeline.take_rejected()
        for result in self._pipeline.take_results():
            self.summary.add(result)
            if result.estimate:
                self.scores.add_estimate(result.estimate)
            for listener in self.result_listeners:
                listener(result)
            self._to_store.put(result)

    def _keep(self) -> None:
        with closing(self._to_store):
            for batch in self._to_store.batches():
                self.store.write(
                    [item for item in batch if isinstance(item, Result)],
                    [(self.run_name, item) for item in batch if isinstance(item, Truth)],
                )
                time.sleep(_STORE_EVERY_S)
