"""Estimating the snapshots that aligners close, in batches and with no I/O."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby

from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.model_shelf import ModelShelf
from gridtwin.phasors.results import Rejected, Result
from gridtwin.processors.align.aligner import MAX_RUNS, Aligned, Closed
from gridtwin.troubles import Troubles

GIVE_UP_S = 5
"""Of the stream. Where every snapshot fails for so long, the estimator is at fault, not they."""
_BATCH_NS = NANOSECONDS // 25
"""No result leaves before its batch is done, so a slow estimator gets small batches."""
_log = logging.getLogger(__name__)


class Pipeline:
    """Collects the events of any number of aligners, and estimates their snapshots in batches."""

    def __init__(
        self,
        new_panel: Callable[[], Panel],
        max_batch: int,
        clock_ns: Callable[[], int],
        troubles: Troubles | None = None,
    ) -> None:
        """One panel serves all runs, unless it is stateful: then each run gets its own."""
        self._new_panel = new_panel
        self._first = new_panel()
        self.models = ModelShelf()
        """Whoever has live models puts a shelf of them here."""
        self._panels: dict[str, Panel] = {}
        self.names = self._first.names
        self.in_order = self._first.stateful
        self._max_batch = max_batch
        self._batch = 1
        self._clock_ns = clock_ns
        self._closed: list[tuple[Closed, int]] = []
        self._rejected: list[Rejected] = []
        self._published_ns = 0
        self._troubles = troubles or Troubles()
        self._check_alone: Panel | None = None
        self._failures_in_a_row = 0
        self.failures = 0
        """Snapshots on which an estimator raised."""

    @property
    def full(self) -> bool:
        return len(self._closed) + len(self._rejected) >= self._batch

    def add(self, events: Sequence[Aligned]) -> None:
        for event in events:
            if isinstance(event, Closed):
                self._closed.append((event, self._clock_ns()))
            else:
                self._rejected.append(event)
                words = f"Set a record aside ({event.reason}): {event.message}"
                self._troubles.note(event.reason, words)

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
                snapshots = [s.under(self.models.at(panel.fleet, run, s.slot)) for s in snapshots]
                estimates += self._try(panel, run, snapshots)
                each_ns = max((self._clock_ns() - started_ns) // len(snapshots), 1)
                self._batch = min(max(_BATCH_NS // each_ns, 1), self._max_batch)
        return estimates

    def _try(self, panel: Panel, run: str, snapshots: list[Snapshot]) -> list[Estimate]:
        """A batch that fails is tried one by one, so a stateful panel is never given a batch."""
        if len(snapshots) > 1 and not self.in_order:
            with suppress(Exception):
                estimates = panel.estimate(snapshots)
                self._failures_in_a_row = 0
                return estimates
        return [self._try_one(panel, run, snapshot) for snapshot in snapshots]

    def _try_one(self, panel: Panel, run: str, snapshot: Snapshot) -> Estimate:
        try:
            (estimate,) = panel.estimate([snapshot])
            self._failures_in_a_row = 0
        except Exception as error:
            self.failures += 1
            self._failures_in_a_row += 1
            if self._failures_in_a_row > GIVE_UP_S * panel.fleet.rate_hz:
                _log.error("Giving up: %d snapshots in a row have failed", self._failures_in_a_row)
                raise
            words = (
                f"An estimator failed on slot {snapshot.slot} of run {run}, which has only the "
                f"state and the check of wls: {type(error).__name__}: {error!s:.300}"
            )
            if self._failures_in_a_row == 1:
                _log.error("%s", words, exc_info=self.failures == 1)
            self._troubles.note("estimator", words)
            self._check_alone = self._check_alone or Panel(panel.fleet, ["wls"])
            (estimate,) = self._check_alone.estimate([snapshot])
        return estimate

    def _panel_of(self, run: str) -> Panel:
        if not self.in_order:
            return self._first
        unused = not self._panels
        panel = self._panels.pop(run, None) or (self._first if unused else self._new_panel())
        self._panels[run] = panel
        if len(self._panels) > MAX_RUNS:
            del self._panels[next(iter(self._panels))]
        return panel
