"""Why a run brings no estimates: its source has ended, its PMUs are silent, or neither.

A broker or workers that are away say nothing about the PMUs. So time counts as silence only once
the workers have got through all the frames that there were by then.
"""

from gridtwin.analytics.run_watch import Output
from gridtwin.analytics.watching import Watching
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.transport.runs import Runs
from gridtwin.transport.tail import Backlogs

_QUIET_NS = NANOSECONDS // 2
_LOOK_NS = NANOSECONDS // 2
_LONGEST_SPAN_NS = 2 * NANOSECONDS


class QuietRuns:
    def __init__(self, watching: Watching, runs: Runs, backlogs: Backlogs) -> None:
        self._watching, self._runs, self._backlogs = watching, runs, backlogs
        self._looked_ns = self._silent_until_ns = 0
        self._awaited: tuple[int, int] | None = None
        """A time, and how many records the frames topic had had by then."""
        self._left_over = {run for run, _ in watching.holding()}

    def look(self, now_ns: int) -> list[Output]:
        """Call it when every estimate has been read."""
        watches = self._watching.runs.values()
        quiet = {watch.run for watch in watches if now_ns - watch.heard_ns > _QUIET_NS}
        if not (quiet or self._left_over) or now_ns - self._looked_ns < _LOOK_NS:
            return []
        self._looked_ns = now_ns
        progress = self._backlogs.progress("process", "frames")
        if progress is None:
            self._awaited = None
            return []
        awaited, (done, published) = self._awaited, progress
        if awaited is not None and done < awaited[1]:
            return []
        self._awaited = now_ns, published
        if awaited is None or now_ns - awaited[0] > _LONGEST_SPAN_NS:
            self._silent_until_ns = now_ns
            return []
        span_ns, self._silent_until_ns = (self._silent_until_ns, awaited[0]), awaited[0]
        left_over, self._left_over = self._left_over - {watch.run for watch in watches}, set()
        return self._ended(quiet | left_over) + self._watching.pass_silence(*span_ns)

    def _ended(self, names: set[str]) -> list[Output]:
        self._runs.refresh()
        reached = {one.run: one.ordered.newest_slot for one in self._watching.runs.values()}
        outputs = []
        for run in sorted(names):
            # One that was killed has no last slot, and another may have taken its place.
            ended = [stint for stint in self._runs.stints(run) if stint.last_slot is not None]
            last = max(ended, key=lambda stint: stint.last_slot or 0, default=None)
            fleet = last and self._runs.fleet(bytes.fromhex(last.fleet))
            if last and fleet and (last.last_slot or 0) >= reached.get(run, 0) - fleet.rate_hz:
                end_ns = slot_time_ns((last.last_slot or 0) + 1, fleet.rate_hz)
                outputs += self._watching.end(run, end_ns)
        return outputs
