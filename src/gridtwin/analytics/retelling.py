"""Judging a stretch of a run a second time, without telling its events twice. No I/O.

After a restart the detectors read the last half minute again, to get their memory back. What they
find there has mostly been told, though perhaps with a start that differs by a few slots.
"""

from collections.abc import Iterable
from dataclasses import replace

from gridtwin.analytics.ledger import key_of
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS

_NEAR_NS = NANOSECONDS // 2
_FOUND_AGAIN_NS = 20 * NANOSECONDS
"""By then the detectors have found again what they are going to."""


class Retelling:
    def __init__(self, told: Iterable[GridEvent], start_ns: int) -> None:
        """`told` has the last word on each event, and the detectors read on from `start_ns`."""
        current = [one for one in told if one.end_ns is None or one.end_ns >= start_ns]
        self.holding = [replace(one, end_ns=None) for one in current if one.start_ns < start_ns]
        """What held at the start, for the detectors to go on with."""
        self._unclaimed = {one.id: one for one in current if one.start_ns >= start_ns}
        self._twins = {one.id: one for one in current if one.start_ns < start_ns}
        """What was told of an event, by the id that the detectors give it."""
        self._outlasting: dict[str, GridEvent] = {}
        times_ns = (max(one.start_ns, one.end_ns or 0) for one in current)
        self._settled_ns = max(times_ns, default=start_ns) + _FOUND_AGAIN_NS

    def news(self, events: Iterable[GridEvent]) -> list[GridEvent]:
        """Those that add to what was told, under the ids by which they were told."""
        news = []
        for event in events:
            twin = self._twins.get(event.id) or self._claim(event)
            self._outlasting.pop(event.id, None)
            if twin is None:
                news.append(event)
            elif twin.end_ns is None:
                end_ns = event.end_ns and max(event.end_ns, twin.start_ns)
                latest = replace(event, id=twin.id, start_ns=twin.start_ns, end_ns=end_ns)
                news += [latest] * (latest != twin)
                self._twins[event.id] = latest
            elif event.end_ns is None:
                self._outlasting[event.id] = event
        return news

    def settle(self, now_ns: int, *, final: bool = False) -> list[GridEvent]:
        """In the end the detectors are right about what holds, whatever was told."""
        if now_ns < self._settled_ns and not final:
            return []
        news = [
            replace(one, end_ns=max(now_ns, one.start_ns))
            for one in self._unclaimed.values()
            if one.end_ns is None
        ]
        self._unclaimed.clear()
        outlasting, self._outlasting = {} if final else self._outlasting, {}
        for event in outlasting.values():
            twin = self._twins[event.id]
            self._twins[event.id] = replace(event, id=twin.id, start_ns=twin.start_ns)
            news.append(self._twins[event.id])
        return news

    def _claim(self, event: GridEvent) -> GridEvent | None:
        alike = (one for one in self._unclaimed.values() if _are_one(one, event))
        twin = min(alike, key=lambda one: abs(one.start_ns - event.start_ns), default=None)
        if twin is not None:
            self._twins[event.id] = self._unclaimed.pop(twin.id)
        return twin


def _are_one(told: GridEvent, found: GridEvent) -> bool:
    apart = any(
        first.end_ns is not None and first.end_ns + _NEAR_NS < second.start_ns
        for first, second in ((told, found), (found, told))
    )
    return told.id == found.id or (key_of(told) == key_of(found) and not apart)
