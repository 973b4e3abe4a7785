"""How frames reach the publisher: by way of concentrators, some late and some twice."""

from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Frames
from gridtwin.simulation.scenario import Links


@dataclass(frozen=True, eq=False)
class Delivery:
    delay_s: float
    """From the instant of the measurement."""
    frames: Frames


def deliver(
    fleet: Fleet,
    links: Links,
    measured: Frames,
    sending: BoolArray,
    slot_shift: IntArray,
    rng: np.random.Generator,
) -> list[Delivery]:
    """Send the frames of the `sending` PMUs, out of `measured`, which has one from every PMU.

    A PMU whose clock is wrong stamps its frame `slot_shift` slots away.
    """
    draws = rng.random((4, len(sending)))
    straggling = draws[0] < links.stragglers
    alone = sending & np.logical_or(straggling, slot_shift)
    together = sending ^ alone

    def delay_ms(pmu: int, late: bool = False) -> float:
        extra_ms = links.straggler_ms * draws[1, pmu] if late else 0.0
        return float(links.delay_ms + links.jitter_ms * draws[2, pmu] + extra_ms)

    def delivery(pmus: IntArray, after_ms: float, shift: int = 0) -> Delivery:
        if len(pmus) == len(sending) and not shift:
            return Delivery(after_ms / 1e3, measured)
        channels = fleet.channels_of(pmus)
        phasors, breaker_open = measured.phasors[channels], measured.breaker_open[channels]
        slot, frequency_hz = measured.slot + shift, measured.frequency_hz[pmus]
        return Delivery(after_ms / 1e3, Frames(slot, pmus, phasors, frequency_hz, breaker_open))

    deliveries = []
    for first in range(0, len(sending), links.pmus_per_record):
        pmus = first + together[first : first + links.pmus_per_record].nonzero()[0]
        if len(pmus):
            deliveries.append(delivery(pmus, delay_ms(first)))
    for pmu in alone.nonzero()[0]:
        delay = delay_ms(pmu, straggling[pmu])
        deliveries.append(delivery(np.array([pmu]), delay, int(slot_shift[pmu])))
    for pmu in (sending & (draws[3] < links.duplicates)).nonzero()[0]:
        deliveries.append(delivery(np.array([pmu]), delay_ms(pmu, late=True), int(slot_shift[pmu])))
    return deliveries
