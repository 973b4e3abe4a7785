"""The one interface of all sources of frames: simulated, real or recorded."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import Frames
from gridtwin.phasors.slow import SlowReadings

HEARTBEAT_S = 0.01
"""The longest that a source may go without yielding."""


@dataclass(frozen=True, eq=False)
class Arrival:
    """What reached gridtwin at one moment. Without frames it only says that time has passed."""

    time_ns: int
    """Today's Unix time, whatever the frames' date. It promises that nothing earlier will follow.

    Waits and latencies are judged by it. A paced source gives the time at which the frames were
    due, so that its own stalls neither change a snapshot nor hide from the latency.
    """
    frames: Sequence[Frames] = ()
    """Of any slots, as they came: late, repeated and wrongly dated ones are the aligner's job."""
    truth: Truth | None = None
    slow: Sequence[SlowReadings] = ()


Source = Generator[Arrival, None, None]
"""Yields at least every HEARTBEAT_S, also in silence, and is closed when the run stops.

The ticks that end a snapshot's wait and the answer to Ctrl-C both ride on those heartbeats.
"""


class Finish(GeneratorExit):
    """Thrown into a source. One that holds frames may catch it, to yield them before it ends."""


def until(stopped: Callable[[], bool], source: Source) -> Iterator[Arrival]:
    """A source's arrivals until `stopped()`, and then whatever it still holds."""
    for arrival in source:
        yield arrival
        if stopped():
            try:
                last = source.throw(Finish())
            except (Finish, StopIteration):
                return
            yield last
            yield from source
