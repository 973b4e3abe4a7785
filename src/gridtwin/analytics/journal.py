"""The event list: things that held for a while, and things that happened once."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from gridtwin.phasors.frames import NANOSECONDS

_KEPT = 1000

Kind = Literal["silent", "distrusted", "open", "check", "blind", "note", "operator", "refused"]


@dataclass(frozen=True)
class Entry:
    kind: Kind
    text: str
    start_ns: int
    bus: int | None = None
    """The row of the bus to look at."""
    rows: tuple[int, ...] = ()
    """The PMU that is silent, or the channels that are distrusted."""
    end_ns: int | None = None
    """None while it holds. The same as the start if it happened once."""

    def words(self, now_ns: int) -> str:
        if self.end_ns == self.start_ns:
            return self.text
        return f"{self.text} for {duration((self.end_ns or now_ns) - self.start_ns)}"


def duration(span_ns: int) -> str:
    seconds = max(round(span_ns / NANOSECONDS), 1)
    if seconds < 120:
        return f"{seconds} s"
    return f"{seconds // 60} min" if seconds < 7200 else f"{seconds // 3600} h"


class Journal:
    def __init__(self) -> None:
        self._holding: dict[Hashable, Entry] = {}
        self._past: deque[Entry] = deque(maxlen=_KEPT)

    def note(self, kind: Kind, text: str, time_ns: int, bus: int | None = None) -> None:
        self._past.append(Entry(kind, text, time_ns, bus, end_ns=time_ns))

    def hold(self, kind: Kind, entries: Mapping[Hashable, Entry], time_ns: int) -> None:
        """Say all that is of this kind now. What was so before keeps its start; the rest ends."""
        for key, entry in list(self._holding.items()):
            if entry.kind == kind and key not in entries:
                del self._holding[key]
                self._past.append(replace(entry, end_ns=max(time_ns, entry.start_ns + 1)))
        for key, entry in entries.items():
            before = self._holding.get(key, entry)
            self._holding[key] = replace(entry, start_ns=before.start_ns)

    def as_of(self, time_ns: int) -> list[Entry]:
        """As the list stood then: what held comes first, and each part has its newest first."""
        entries = [
            entry if (entry.end_ns or 0) <= time_ns else replace(entry, end_ns=None)
            for entry in (*self._past, *self._holding.values())
            if entry.start_ns <= time_ns
        ]
        return sorted(entries, key=lambda entry: (entry.end_ns is None, entry.start_ns))[::-1]
