"""How frames reach the publisher: by way of concentrators, some late and some twice."""

from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.grid.fleet import Fleet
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
    jitter, chance, lateness, twice = rng.random((4, len(sending)))
    delay_ms = links.delay_ms + links.jitter_ms * jitter
    straggling = chance < links.stragglers
    alone = sending & (straggling | (slot_shift != 0))
    together = sending & ~alone

    def delivery(pmus: IntArray, delay_ms: float, shift: int = 0) -> Delivery:
        if len(pmus) == len(sending) and not shift:
            return Delivery(delay_ms / 1e3, measured)
        channels = fleet.channels_of(pmus)
        phasors, breaker_open = measured.phasors[channels], measured.breaker_open[channels]
        slot, frequency_hz = measured.slot + shift, measured.frequency_hz[pmus]
        return Delivery(delay_ms / 1e3, Frames(slot, pmus, phasors, frequency_hz, breaker_open))

    deliveries = []
    for first in range(0, len(sending), links.pmus_per_record):
        pmus = first + together[first : first + links.pmus_per_record].nonzero()[0]
        if len(pmus):
            deliveries.append(delivery(pmus, float(delay_ms[first])))
    late_ms = delay_ms + links.straggler_ms * lateness
    for pmu in alone.nonzero()[0]:
        delay = late_ms[pmu] if straggling[pmu] else delay_ms[pmu]
        deliveries.append(delivery(np.array([pmu]), float(delay), int(slot_shift[pmu])))
    for pmu in (sending & (twice < links.duplicates)).nonzero()[0]:
        deliveries.append(delivery(np.array([pmu]), float(late_ms[pmu]), int(slot_shift[pmu])))
    return deliveries
