"""A snapshot that is still collecting its frames."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.assembly import Assembly
from gridtwin.phasors.frames import Snapshot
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
        """Nothing more is waited for."""
        self._given_up_ns = 0
        """When some PMUs were given up, unless a frame has come since."""
        self.doubted: list[tuple[int, bytes, IntArray]] | None = []
        """Offset, bytes and PMUs of each record, kept until the slot's time is believed."""
        self.arrival_ms = np.empty(len(fleet.pmus))
        self.arrival_ms.fill(np.nan)
        self._assembly = Assembly(fleet, self.slot)
        self._expected = self._assembly.due
        self._open_channels: dict[int, IntArray] = {}

    @property
    def used(self) -> BoolArray:
        return self._assembly.used

    def add(self, record: FramesRecord, stamp_ns: int) -> IntArray:
        """Take each PMU's first frame, and return the PMU of every other."""
        taken, repeated = self._assembly.add(record.frames)
        self.arrival_ms[taken] = (stamp_ns - self.first_ns) / 1e6
        self._open_channels[record.sender.publisher] = record.sender.open_channels
        self._given_up_ns = 0
        return repeated

    def give_up(self, pmus: IntArray, stamp_ns: int) -> None:
        self._expected = self._expected.copy()
        self._expected[pmus], self._given_up_ns = False, stamp_ns
        self.count()

    def count(self) -> None:
        used = self._assembly.used
        self.complete = self.doubted is None and (
            self._assembly.count == len(used)
            or not np.count_nonzero((self._expected & self.run_state.attendance.awaited) > used)
        )

    @property
    def wait_end_ns(self) -> int:
        """As in a receipt."""
        return self._given_up_ns if self.complete else self.deadline_ns

    def snapshot(self, live_publishers: dict[int, int]) -> Snapshot:
        last_open = self.run_state.breakers.last_known(self._open_channels, live_publishers)
        return self._assembly.snapshot(last_open)
