"""The senses of time on a partition: how far its log has come, and what the PMUs call now."""

from collections.abc import Mapping
from typing import NamedTuple

from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.records import ANONYMOUS, FramesRecord

_VOICE_LIFE_NS = 30 * NANOSECONDS


class LogClock:
    """The time up to which every live publisher's records have been read.

    Wall time plays a part only through `pass_time`, which the caller feeds while the partition is
    drained. A backlog or a dead broker therefore ages nothing.
    """

    def __init__(self, timeout_ns: int, stamps: Mapping[int, int]) -> None:
        self.stamps = dict(stamps)
        self._timeout_ns = timeout_ns
        self._latest_ns = max(stamps.values(), default=0)
        self._quiet_ns: dict[int, int] = {}
        """By publisher. No entry means that it was heard since time last passed."""

    @property
    def log_ns(self) -> int:
        """By the records alone."""
        return min(self.stamps.values(), default=self._latest_ns)

    @property
    def now_ns(self) -> int:
        return self.log_ns + (0 if self.stamps else self._quiet_ns.get(ANONYMOUS, 0))

    def hear(self, publisher: int, stamp_ns: int) -> None:
        # Not the greatest stamp: one from a wrong clock would end every later wait at once.
        self._latest_ns = stamp_ns
        self._quiet_ns.pop(ANONYMOUS, None)
        if publisher != ANONYMOUS:
            self.stamps[publisher] = stamp_ns
            self._quiet_ns.pop(publisher, None)

    def forget(self, publisher: int) -> None:
        self.stamps.pop(publisher, None)
        self._quiet_ns.pop(publisher, None)

    def pass_time(self, elapsed_ns: int) -> None:
        for publisher in (ANONYMOUS, *self.stamps):
            quiet_ns = self._quiet_ns.get(publisher, -elapsed_ns) + elapsed_ns
            self._quiet_ns[publisher] = quiet_ns
            if publisher != ANONYMOUS and quiet_ns >= self._timeout_ns:
                self.forget(publisher)


class _Voice(NamedTuple):
    offset_s: float
    """Its PMUs' time less the log's."""
    voters: int
    stamp_ns: int


class Consensus:
    """The time that most PMUs of a run report, against which one bad clock shows.

    It is kept as an offset from the log's time, so that it stays right between the few slots that
    one partition sees, and so that a recording from years ago is as good as a live feed.
    """

    def __init__(self, pmus: int, rate_hz: int) -> None:
        self._pmus = pmus
        self._rate_hz = rate_hz
        self._voices: dict[int, _Voice] = {}
        self._voters = 0
        self.minority_since_ns: int | None = None
        """Since when at most half of the fleet has been heard; None while more is."""

    def hear(self, record: FramesRecord, stamp_ns: int) -> None:
        frames = record.frames
        if record.voters:
            speaker, slot, voters = record.sender.publisher, record.median_slot, record.voters
        else:
            # Without a median the record speaks for its own PMUs, under a key no publisher has.
            speaker, slot, voters = -1 - int(frames.pmus[0]), frames.slot, len(frames.pmus)
        self._forget(speaker)
        self._voices[speaker] = _Voice(self._offset_s(slot, stamp_ns), voters, stamp_ns)
        self._voters += voters
        while (oldest := next(iter(self._voices))) != speaker:
            # More voters than PMUs: a newer voice, of a restarted publisher, speaks for the same.
            replaced = self._voters > self._pmus
            if not replaced and stamp_ns - self._voices[oldest].stamp_ns <= _VOICE_LIFE_NS:
                break
            self._forget(oldest)
        if 2 * self._voters > self._pmus:
            self.minority_since_ns = None
        elif self.minority_since_ns is None:
            self.minority_since_ns = stamp_ns

    def lead_s(self, slot: int, stamp_ns: int) -> float:
        """How far a slot lies ahead of what most PMUs report at this time of the log."""
        middle, below = [], 0
        for voice in sorted(self._voices.values()):
            if 2 * below <= self._voters <= 2 * (below + voice.voters):
                middle.append(voice.offset_s)
            below += voice.voters
        own_s = self._offset_s(slot, stamp_ns)
        # An even split goes to the half that is nearer to the log's own time.
        return own_s - min(middle, key=abs, default=own_s)

    def _forget(self, speaker: int) -> None:
        if voice := self._voices.pop(speaker, None):
            self._voters -= voice.voters

    def _offset_s(self, slot: int, stamp_ns: int) -> float:
        return slot / self._rate_hz - stamp_ns / NANOSECONDS


class Frontier:
    """The latest slot believed, where snapshots close in order and so none can be taken back.

    A consensus is of those who speak, and one wrong clock is a consensus while the rest are silent.
    To leap past the frontier therefore takes over half of the most PMUs that a snapshot has had.
    """

    def __init__(self, pmus: int, rate_hz: int, first_leeway_s: float) -> None:
        self._pmus = pmus
        self._rate_hz = rate_hz
        self._first_leeway_s = first_leeway_s
        self._slot = self._stamp_ns = self._most_pmus = 0

    def advance(self, slot: int, stamp_ns: int, pmus: int) -> None:
        self._most_pmus = max(self._most_pmus, pmus)
        if slot > self._slot:
            self._slot, self._stamp_ns = slot, stamp_ns

    def leap_s(self, slot: int, stamp_ns: int, pmus: int) -> float:
        """How much further a slot has moved on than the log has; 0 if enough PMUs report it."""
        if 2 * pmus > (self._most_pmus or self._pmus):
            return 0
        leap_s = (slot - self._slot) / self._rate_hz - max(stamp_ns - self._stamp_ns, 0) / 1e9
        # Before the first slot only the log's own time is known, and a host's clock is rough.
        return leap_s if self._most_pmus or leap_s > self._first_leeway_s else 0
