"""The driving loop: records in; results and rejections out. No I/O.

The Faust worker and the demo differ only in where records come from and where `emit` sends them.
"""

from collections.abc import Callable, Sequence

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.results import Receipt, Rejected, Result
from gridtwin.processors.align.aligner import Aligned, Aligner, Closed
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.processors.pipeline import Pipeline
from gridtwin.processors.summary import Summary


class Driver:
    """One thread drives it. Any may read `aligners`, `snapshots` and `summary`."""

    def __init__(
        self,
        fleet: Fleet,
        settings: AlignerSettings,
        partitions: int,
        pipeline: Pipeline,
        emit: Callable[[Sequence[Rejected], Sequence[Result]], None],
        summary: Summary | None = None,
    ) -> None:
        self.aligners: dict[int, Aligner] = {}
        """By partition. It is replaced, never changed, for the sake of those who read it."""
        self.snapshots = 0
        """Closed so far, whether estimated yet or not."""
        self.summary = summary or Summary()
        self._fleet, self._settings, self._partitions = fleet, settings, partitions
        self._pipeline, self._emit = pipeline, emit

    def adopt(self, partition: int, committed: int = 0, history: Sequence[Receipt] = ()) -> None:
        """Start on a partition, or go on from another's committed offset and last receipts."""
        aligner = Aligner(
            self._fleet,
            self._settings,
            partition,
            self._partitions,
            in_order=self._pipeline.in_order,
            committed=committed,
            history=history,
        )
        self.aligners = self.aligners | {partition: aligner}

    def estimate_with(self, pipeline: Pipeline) -> None:
        self.flush()
        self._pipeline = pipeline

    def release(self) -> None:
        """Emit what is closed, and leave what is open to each partition's next owner."""
        self.flush()
        self.aligners = {}

    def read(
        self,
        partition: int,
        offset: int,
        broker_ns: int,
        data: bytes,
        given_up: bytes | None = None,
    ) -> None:
        self._take(self.aligners[partition].read(offset, broker_ns, data, given_up))

    def pass_time(self, partition: int, elapsed_ns: int) -> None:
        """This much time has passed in which the partition had nothing to read."""
        self._take(self.aligners[partition].pass_time(elapsed_ns))

    def flush(self) -> None:
        """Estimate and emit all that has closed. Call it whenever no record waits."""
        rejected, results = self._pipeline.take_rejected(), self._pipeline.take_results()
        for result in results:
            self.summary.add(result)
        # Last, because it wakes a thread that needs the interpreter.
        if rejected or results:
            self._emit(rejected, results)

    def finish(self) -> None:
        """No more records will come: close and emit everything."""
        for aligner in self.aligners.values():
            self._take(aligner.finish())
        self.flush()

    def _take(self, events: Sequence[Aligned]) -> None:
        if events:
            self.snapshots += sum(isinstance(e, Closed) and e.snapshot is not None for e in events)
            self._pipeline.add(events)
            if self._pipeline.full:
                self.flush()
