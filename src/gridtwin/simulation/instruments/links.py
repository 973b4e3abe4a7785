"""How frames reach the publisher: by way of concentrators, some late and some twice."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Frames
from gridtwin.simulation.scenario import Links

DRAWS = 4


@dataclass(frozen=True, eq=False)
class Delivery:
    delay_s: float
    """From the instant of the measurement."""
    frames: Frames


def deliver(
    fleet: Fleet,
    links: Links,
    measured: Sequence[Frames],
    sending: BoolArray,
    slot_shift: IntArray,
    draws: FloatArray,
) -> list[list[Delivery]]:
    """For each slot, send the frames of the `sending` PMUs, out of one from every PMU.

    A PMU whose clock is wrong stamps its frame `slot_shift` slots away. `draws` are uniform, with
    the shape (slots, DRAWS, PMUs).
    """
    straggling = draws[:, 0] < links.stragglers
    alone = sending & np.logical_or(straggling, slot_shift)
    together = sending ^ alone
    usual_ms = links.delay_ms + links.jitter_ms * draws[:, 2]
    late_ms = usual_ms + links.straggler_ms * draws[:, 1]
    deliveries: list[list[Delivery]] = [[] for _ in measured]

    def send(row: int, pmus: IntArray, after_ms: float, shift: int = 0) -> None:
        frames = measured[row]
        if len(pmus) < len(frames.pmus) or shift:
            _, channels = fleet.indices_of(pmus)
            phasors, breaker_open = frames.phasors[channels], frames.breaker_open[channels]
            slot, frequency_hz = frames.slot + shift, frames.frequency_hz[pmus]
            frames = Frames(slot, pmus, phasors, frequency_hz, breaker_open)
        deliveries[row].append(Delivery(float(after_ms) / 1e3, frames))

    for first in range(0, len(slot_shift), links.pmus_per_record):
        for row, members in enumerate(together[:, first : first + links.pmus_per_record]):
            if len(pmus := members.nonzero()[0]):
                send(row, pmus + first if first else pmus, usual_ms[row, first])
    for row, pmu in np.argwhere(alone).tolist():
        after_ms = (late_ms if straggling[row, pmu] else usual_ms)[row, pmu]
        send(row, np.array([pmu]), after_ms, int(slot_shift[pmu]))
    for row, pmu in np.argwhere(sending & (draws[:, 3] < links.duplicates)).tolist():
        send(row, np.array([pmu]), late_ms[row, pmu], int(slot_shift[pmu]))
    return deliveries
