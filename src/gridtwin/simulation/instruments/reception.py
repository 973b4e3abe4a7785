"""A slot's snapshot as the stream would make it: from the frames delivered, and nothing else."""

import math

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.assembly import Assembler
from gridtwin.phasors.frames import Frames, Snapshot
from gridtwin.simulation.instruments.links import Delivery


class Reception:
    def __init__(self, fleet: Fleet, wait_ms: float | None) -> None:
        """`wait_ms` counts from a slot's first frame. Without it, every frame is awaited."""
        self._assembler = Assembler(fleet)
        self._wait_s = math.inf if wait_ms is None else wait_ms / 1e3

    def snapshot(self, slot: int, deliveries: list[Delivery]) -> Snapshot:
        first_s = min((one.delay_s for one in deliveries if one.frames.slot == slot), default=0.0)
        used: list[Frames] = []
        late: list[Frames] = []
        for one in deliveries:
            in_time = one.frames.slot == slot and one.delay_s - first_s < self._wait_s
            (used if in_time else late).append(one.frames)
        return self._assembler.snapshot(slot, used, late)
