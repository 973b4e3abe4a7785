"""The stream on its way to the page. Whoever feeds it pays for one append, and never waits."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from gridtwin.analytics.run_watch import Output, RunEvent
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.event_log import KEPT, EventLog
from gridtwin.dashboard.monitor import Monitor
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.model_shelf import ModelShelf
from gridtwin.phasors.pmu_health import PmuHealth
from gridtwin.phasors.results import Result
from gridtwin.phasors.slow import SlowRecord
from gridtwin.transport.control import Report

_INBOX_ITEMS = 8192
_INBOX_BUSES = 4_000_000
_RUNS_KEPT, _LOGS_KEPT = 3, 16
_YIELD_S = 1.5
"""The page stays with its run until that has been quiet for so long."""


class Inflow:
    """Any thread may `put`. All else belongs to the thread that calls `drain`."""

    def __init__(self, fleet: Fleet, reference: Reference, clock_s: Callable[[], float]) -> None:
        self.fleet, self.reference, self.clock_s = fleet, reference, clock_s
        self.monitors: dict[str, Monitor] = {}
        self.current: str | None = None
        self.backlog: Callable[[], Mapping[str, int]] = dict
        """Records that wait, by the service that they wait for."""
        self.problem: str | None = None
        """Why nothing may be coming, where the feeder knows."""
        self.troubles: Callable[[], str | None] = lambda: None
        """Why services say that they are not healthy."""
        self.models = ModelShelf()
        self.send_slow: Callable[[SlowRecord], None] = lambda _: None
        self.listeners: tuple[Callable[[Result | RunEvent | int], None], ...] = ()
        """Told of each estimate and event, and of how many records the feeder skipped."""
        items = min(_INBOX_ITEMS, _INBOX_BUSES // len(fleet.network.buses))
        self._inbox: deque[Result | tuple[str, Truth]] = deque(maxlen=items)
        self._reports: deque[Report] = deque(maxlen=256)
        self._watched: deque[Output] = deque(maxlen=KEPT)
        self._logs: dict[str, EventLog] = {}

    def put(self, item: Result | tuple[str, Truth]) -> None:
        self._inbox.append(item)
        if isinstance(item, Result) and item.estimate:
            self.announce(item)

    def announce(self, item: Result | RunEvent | int) -> None:
        for listener in self.listeners:
            listener(item)

    def put_report(self, report: Report) -> None:
        self._reports.append(report)

    def put_watched(self, output: Output) -> None:
        self._watched.append(output)
        if isinstance(output, RunEvent):
            self.announce(output)

    def log(self, run: str) -> EventLog:
        """Those of the runs last heard of, or asked for, are kept."""
        log = self._logs[run] = self._logs.pop(run) if run in self._logs else EventLog()
        if len(self._logs) > _LOGS_KEPT:
            del self._logs[next(name for name in self._logs if name not in self.monitors)]
        return log

    def drain(self) -> list[Report]:
        """Take in all that was put, and hand on the simulators' reports."""
        now_s, results = self.clock_s(), defaultdict(list)
        for _ in range(len(self._inbox)):
            item = self._inbox.popleft()
            if isinstance(item, Result):
                results[item.receipt.run].append(item)
            elif item[0] in self.monitors:
                self.monitors[item[0]].add_truth(item[1])
        for _ in range(len(self._watched)):
            output = self._watched.popleft()
            if isinstance(output, RunEvent):
                self.log(output.run).add([output.event])
            elif isinstance(output, PmuHealth):
                self.log(output.run).note_watched(output.time_ns)
        for run, batch in results.items():
            if run not in self.monitors or self.monitors[run].has_restarted(batch, now_s):
                self._open(run, now_s)
            self.monitors[run].add(batch, now_s)
        if self.age_s(self.current) > max(_YIELD_S, 2 / self.fleet.rate_hz):
            shown = (run for run, monitor in self.monitors.items() if monitor.moments)
            self.current = min(shown, key=self.age_s, default=None)
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def age_s(self, run: str | None) -> float:
        """Since the run's newest estimate came."""
        monitor = self.monitors.get(run or "")
        return self.clock_s() - monitor.advanced_s if monitor and monitor.moments else math.inf

    def _open(self, run: str, now_s: float) -> None:
        if run not in self.monitors and len(self.monitors) >= _RUNS_KEPT:
            del self.monitors[max(self.monitors, key=self.age_s)]
        self.monitors[run] = Monitor(self.fleet, self.reference, now_s)
