"""A slot's snapshot as the stream would make it: from the frames delivered, and nothing else."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.simulation.instruments.links import Delivery


class Reception:
    def __init__(self, fleet: Fleet, wait_ms: float | None) -> None:
        """`wait_ms` counts from a slot's first frame. Without it, every frame is awaited."""
        self._fleet = fleet
        self._wait_s = math.inf if wait_ms is None else wait_ms / 1e3
        self._breaker_open = np.zeros(len(fleet.channels), bool)
        """As last reported. It stands for a PMU that is silent."""

    def snapshot(self, slot: int, due: BoolArray, deliveries: list[Delivery]) -> Snapshot:
        fleet = self._fleet
        phasors = np.full(len(fleet.channels), MISSING)
        frequency_hz = np.full(len(fleet.pmus), np.nan)
        missing = due.copy()
        first_s = min((one.delay_s for one in deliveries if one.frames.slot == slot), default=0.0)
        unused = []
        for delivery in deliveries:
            frames = delivery.frames
            if frames.slot != slot or delivery.delay_s - first_s >= self._wait_s:
                unused.append(frames)
                continue
            channels = fleet.channels_of(frames.pmus)
            phasors[channels] = frames.phasors
            self._breaker_open[channels] = frames.breaker_open
            frequency_hz[frames.pmus] = frames.frequency_hz
            missing[frames.pmus] = False
        opened = fleet.channels.branch[self._breaker_open]
        for frames in unused:
            self._breaker_open[fleet.channels_of(frames.pmus)] = frames.breaker_open
        given = np.sort(frequency_hz[np.isfinite(frequency_hz)])
        # np.median takes ten times as long on so few values.
        median = (given[len(given) // 2] + given[~(len(given) // 2)]) / 2 if len(given) else np.nan
        open_branches = np.unique(opened) if len(opened) else no_rows()
        return Snapshot(slot, phasors, open_branches, missing.nonzero()[0], float(median))
