"""The slow path: every run's results in, and what is to be published out. No I/O and no clock.

The `watch` service and the demo differ only in where results come from and where outputs go.
Times are those at which results were published, and never fall.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from gridtwin.analytics.learning import Learning
from gridtwin.analytics.ordered import OrderedReader, capacity_for
from gridtwin.analytics.run_watch import Output, RunEvent, RunWatch
from gridtwin.analytics.settings import WatchSettings
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.results import Result
from gridtwin.phasors.slow import SlowRecord
from gridtwin.troubles import Troubles

MAX_RUNS = 16
_RUNS_REMEMBERED = 64
_OUTPUTS_REMEMBERED = 20_000
_GRACE_NS = NANOSECONDS // 10
_GONE_NS = 2 * NANOSECONDS


class Watching:
    """One thread drives it. Any may read `runs` and its counts."""

    def __init__(
        self,
        settings: WatchSettings,
        partitions: int,
        wait_ns: int,
        troubles: Troubles,
        learning: Learning | None = None,
    ) -> None:
        """`wait_ns` is the aligner's."""
        self.runs: dict[tuple[str, bytes], RunWatch] = {}
        """By name and fleet. It is replaced, never changed, for the sake of those who read it."""
        self.estimates = self.late = 0
        self.events = Counter({"info": 0, "warning": 0, "alarm": 0})
        """Those that began, by severity."""
        self._settings, self._partitions, self._troubles = settings, partitions, troubles
        self.learning = learning
        self._grace_ns = wait_ns + _GRACE_NS
        self._said: dict[str, dict[object, Output]] = {}
        """By run, the last word on each event, and the last output of each other type."""

    @property
    def waiting_since_ns(self) -> int | None:
        """Every result from before this time has been judged. None if all have."""
        times_ns = (watch.ordered.waiting_since_ns for watch in self.runs.values())
        return min((time_ns for time_ns in times_ns if time_ns is not None), default=None)

    def recall(self, outputs: Iterable[Output]) -> None:
        """Before any result: what was published before a restart, in its order."""
        for output in outputs:
            self._remember(output)

    def holding(self) -> list[RunEvent]:
        outputs = (one for said in self._said.values() for one in said.values())
        return [one for one in outputs if isinstance(one, RunEvent) and one.event.end_ns is None]

    def add(self, fleet: Fleet, result: Result, now_ns: int) -> list[Output]:
        key = result.receipt.run, fleet.fingerprint
        watch, outputs = self.runs.get(key), []
        if watch and (watch.fleet is not fleet or watch.ordered.has_gone_back(now_ns)):
            watch, outputs = None, self._drop(key)
        if watch is None:
            if result.estimate is None:
                return outputs
            if len(self.runs) >= MAX_RUNS:
                outputs += self.end(min(self.runs.values(), key=lambda one: one.heard_ns).run)
            for run in self._succeeded(fleet, result.estimate.snapshot.slot, now_ns):
                outputs += self.end(run)
            watch = self._begin(key[0], fleet)
        late = watch.ordered.late
        outputs += self._say(watch.add(result, now_ns))
        self.estimates += result.estimate is not None
        if watch.ordered.late > late:
            self.late += 1
            words = f"{self.late:,} estimates came too late, or twice, and were not judged."
            self._troubles.note("late", words)
        return outputs

    def hear(self, record: SlowRecord) -> None:
        if self.learning:
            self.learning.hear(record)
        else:
            self._troubles.note("slow", "Slow inputs are passed over, because learning is off.")

    def pass_time(self, now_ns: int) -> list[Output]:
        return self._say([one for watch in self.runs.values() for one in watch.pass_time(now_ns)])

    def pass_silence(self, start_ns: int, end_ns: int) -> list[Output]:
        """Every frame that came in this span has been estimated, and its result added."""
        watches = self.runs.values()
        return self._say([one for w in watches for one in w.pass_silence(start_ns, end_ns)])

    def end(self, run: str, end_ns: int = 0) -> list[Output]:
        """The run is over, after its newest slot or at `end_ns`. What still holds ends with it."""
        watches = {key: watch for key, watch in self.runs.items() if key[0] == run}
        outputs = [one for key in watches for one in self._drop(key)]
        end_ns = max([end_ns, *(watch.next_ns for watch in watches.values())])
        for name, event in self.holding():
            if name == run:
                values = {**event.values, "ended_with_run": 1.0}
                ended = replace(event, end_ns=max(end_ns, event.start_ns), values=values)
                outputs += self._say([RunEvent(run, ended)])
        return outputs

    def _succeeded(self, fleet: Fleet, slot: int, now_ns: int) -> list[str]:
        """The runs that a new one goes on from, as when a source that was killed starts again."""
        return [
            watch.run
            for (_, fingerprint), watch in self.runs.items()
            if fingerprint == fleet.fingerprint
            and now_ns - watch.heard_ns > _GONE_NS
            and slot - watch.ordered.newest_slot > _GONE_NS * fleet.rate_hz // NANOSECONDS
        ]

    def _begin(self, run: str, fleet: Fleet) -> RunWatch:
        ordered = OrderedReader(self._partitions, self._grace_ns, capacity_for(fleet))
        earlier = [one for one in self._said.get(run, {}).values() if _fits(one, fleet)]
        watch = RunWatch(
            run, fleet, self._settings, ordered, earlier, self._troubles, self.learning
        )
        self.runs = self.runs | {(run, fleet.fingerprint): watch}
        return watch

    def _drop(self, key: tuple[str, bytes]) -> list[Output]:
        outputs = self._say(self.runs[key].finish())
        if self.learning:
            self.learning.end(key[0], self.runs[key].fleet)
        self.runs = {other: watch for other, watch in self.runs.items() if other != key}
        return outputs

    def _say(self, outputs: list[Output]) -> list[Output]:
        for output in outputs:
            if self._remember(output) and isinstance(output, RunEvent):
                self.events[output.event.severity] += 1
        return outputs

    def _remember(self, output: Output) -> bool:
        """Whether it is the first word on its subject."""
        said = self._said[output.run] = self._said.pop(output.run, {})
        if len(self._said) > _RUNS_REMEMBERED:
            del self._said[next(iter(self._said))]
        key = output.event.id if isinstance(output, RunEvent) else type(output)
        first = said.pop(key, None) is None
        said[key] = output
        if len(said) > _OUTPUTS_REMEMBERED:
            ended = (k for k, one in said.items() if isinstance(one, RunEvent) and one.event.end_ns)
            said.pop(next(ended, None), None)
        return first


def _fits(output: Output, fleet: Fleet) -> bool:
    """Others' publishers may use one name for runs of two grids."""
    event = output.event if isinstance(output, RunEvent) else None
    try:
        if event and event.bus is not None and event.to_bus is not None:
            fleet.network.branch_row(event.bus, event.to_bus, event.circuit or 1)
        elif event and event.bus is not None:
            fleet.network.bus_row(event.bus)
    except InputError:
        return False
    return True
