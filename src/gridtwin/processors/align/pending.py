"""A snapshot that is still collecting its frames."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import MISSING, Frames, Snapshot
from gridtwin.phasors.records import FramesRecord
from gridtwin.processors.align.run_state import RunState


class PendingSlot:
    def __init__(
        self, fleet: Fleet, run_state: RunState, record: FramesRecord, offset: int, stamp_ns: int
    ) -> None:
        self.run_state = run_state
        self.run = record.sender.run
        self.slot = record.frames.slot
        self.first_offset = offset
        self.first_ns = stamp_ns
        self.deadline_ns = stamp_ns
        self.complete = False
        self.doubted: list[tuple[int, bytes, IntArray]] | None = []
        """Offset, bytes and PMUs of each record, kept until the slot's time is believed."""
        self.due: BoolArray = self.slot % fleet.pmus.stride == 0
        self.used = np.zeros(len(fleet.pmus), np.bool_)
        self.arrival_ms = np.full(len(fleet.pmus), np.nan)
        self._fleet = fleet
        self._phasors = np.full(len(fleet.channels), MISSING)
        self._frequency_hz = np.full(len(fleet.pmus), np.nan)
        self._breaker_open = np.zeros(len(fleet.channels), np.bool_)
        self._open_channels: dict[int, IntArray] = {}

    def add(self, record: FramesRecord, stamp_ns: int) -> IntArray:
        """Take each PMU's first frame, and return the PMU of every other."""
        frames, repeated = record.frames, no_rows()
        used = self.used.copy()
        used[frames.pmus] = True
        if np.count_nonzero(used) - np.count_nonzero(self.used) < len(frames.pmus):
            frames, repeated = self._split_repeats(frames)
        channels = self._fleet.channels_of(frames.pmus)
        self.used = used
        self.arrival_ms[frames.pmus] = (stamp_ns - self.first_ns) / 1e6
        self._frequency_hz[frames.pmus] = frames.frequency_hz
        self._phasors[channels] = frames.phasors
        self._breaker_open[channels] = frames.breaker_open
        self._open_channels[record.sender.publisher] = record.sender.open_channels
        return repeated

    def lacks_nothing(self) -> bool:
        return not np.count_nonzero(self.due & self.run_state.attendance.awaited & ~self.used)

    def snapshot(self, live_publishers: dict[int, int]) -> Snapshot:
        channels = self._fleet.channels
        last_known = self.run_state.breakers.last_known(self._open_channels, live_publishers)
        branches = no_rows()
        if np.count_nonzero(self._breaker_open) or np.count_nonzero(last_known):
            is_open = np.where(self.used[channels.pmu], self._breaker_open, last_known)
            branches = np.unique(channels.branch[is_open & ~self._fleet.is_voltage])
        given = self._frequency_hz[np.isfinite(self._frequency_hz)]
        given.sort()
        middle = (len(given) - 1) / 2
        # np.median takes ten times as long on so few values.
        median = given[int(middle)] / 2 + given[int(middle + 0.5)] / 2 if given.size else np.nan
        missing = (self.due & ~self.used).nonzero()[0]
        return Snapshot(self.slot, self._phasors, branches, missing, float(median))

    def _split_repeats(self, frames: Frames) -> tuple[Frames, IntArray]:
        new = np.zeros(len(frames.pmus), np.bool_)
        new[np.unique(frames.pmus, return_index=True)[1]] = True
        new &= ~self.used[frames.pmus]
        kept = np.repeat(new, np.diff(self._fleet.channel_start)[frames.pmus])
        firsts = Frames(
            frames.slot,
            frames.pmus[new],
            frames.phasors[kept],
            frames.frequency_hz[new],
            frames.breaker_open[kept],
        )
        return firsts, frames.pmus[~new]
