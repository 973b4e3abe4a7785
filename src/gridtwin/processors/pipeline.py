"""Estimating the snapshots that aligners close, in batches and with no I/O."""

import logging
from collections.abc import Callable, Sequence
from itertools import groupby

from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.results import Rejected, Result
from gridtwin.phasors.wire import Reason
from gridtwin.processors.align.aligner import MAX_RUNS, Aligned, Closed

_WARN_EVERY_NS = 30 * NANOSECONDS
_BATCH_NS = NANOSECONDS // 10
"""No result leaves before its batch is done, so a slow estimator gets small batches."""
_log = logging.getLogger(__name__)


class Pipeline:
    """Collects the events of any number of aligners, and estimates their snapshots in batches."""

    def __init__(
        self, new_panel: Callable[[], Panel], max_batch: int, clock_ns: Callable[[], int]
    ) -> None:
        """One panel serves all runs, unless it is stateful: then each run gets its own."""
        self._new_panel = new_panel
        self._first = new_panel()
        self._panels: dict[str, Panel] = {}
        self.names = self._first.names
        self.in_order = self._first.stateful
        self._max_batch = max_batch
        self._batch = 1
        self._clock_ns = clock_ns
        self._closed: list[tuple[Closed, int]] = []
        self._rejected: list[Rejected] = []
        self._published_ns = 0
        self._warned_ns: dict[Reason, int] = {}

    @property
    def full(self) -> bool:
        return len(self._closed) + len(self._rejected) >= self._batch

    def add(self, events: Sequence[Aligned]) -> None:
        for event in events:
            if isinstance(event, Closed):
                self._closed.append((event, self._clock_ns()))
            else:
                self._rejected.append(event)
                self._warn(event)

    def take_rejected(self) -> list[Rejected]:
        rejected, self._rejected = self._rejected, []
        return rejected

    def take_results(self) -> list[Result]:
        """Estimate what has closed, in the order in which it closed."""
        results = []
        while self._closed:
            batch, self._closed = self._closed[: self._batch], self._closed[self._batch :]
            estimates = iter(self._estimate([event for event, _ in batch]))
            for event, closed_ns in batch:
                self._published_ns = max(self._published_ns + 1, self._clock_ns())
                estimate = next(estimates) if event.snapshot else None
                results.append(Result(event.receipt, estimate, closed_ns, self._published_ns))
        return results

    def _estimate(self, batch: Sequence[Closed]) -> list[Estimate]:
        estimates: list[Estimate] = []
        for run, events in groupby(batch, lambda event: event.receipt.run):
            if snapshots := [event.snapshot for event in events if event.snapshot]:
                panel, started_ns = self._panel_of(run), self._clock_ns()
                estimates += panel.estimate(snapshots)
                each_ns = max((self._clock_ns() - started_ns) // len(snapshots), 1)
                self._batch = min(max(_BATCH_NS // each_ns, 1), self._max_batch)
        return estimates

    def _panel_of(self, run: str) -> Panel:
        if not self.in_order:
            return self._first
        unused = not self._panels
        panel = self._panels.pop(run, None) or (self._first if unused else self._new_panel())
        self._panels[run] = panel
        if len(self._panels) > MAX_RUNS:
            del self._panels[next(iter(self._panels))]
        return panel

    def _warn(self, rejected: Rejected) -> None:
        now_ns = self._clock_ns()
        if now_ns >= self._warned_ns.get(rejected.reason, -_WARN_EVERY_NS) + _WARN_EVERY_NS:
            self._warned_ns[rejected.reason] = now_ns
            _log.warning("Set a record aside (%s): %s", rejected.reason, rejected.message)
