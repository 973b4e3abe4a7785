"""Builds the records of a stream by hand, and reads what an aligner makes of them."""

import functools
import time

import numpy as np

from gridtwin.formats.c37118.receiver import Converter, Stream
from gridtwin.model.panel import Panel
from gridtwin.phasors.frames import NANOSECONDS, Frames
from gridtwin.phasors.records import FramesRecord, Sender, Tick, encode_record
from gridtwin.phasors.results import FrameCounts, Result
from gridtwin.processors.align.aligner import Aligner, Closed
from gridtwin.processors.align.settings import AlignerSettings

EPOCH_S = 1_700_000_000
SLOT = EPOCH_S * 60
EVERY = range(10)


def at_ms(ms):
    return EPOCH_S * NANOSECONDS + round(ms * 1e6)


def frames(fleet, slot, pmus=None, *, scale=1.0, open_channels=()):
    """What perfect PMUs read in the case's own state."""
    pmus = np.arange(len(fleet.pmus)) if pmus is None else np.array(pmus, np.int64)
    channels = fleet.channels_of(pmus)
    phasors = scale * fleet.measure(fleet.network.buses.voltage_pu)[channels]
    return Frames(slot, pmus, phasors, np.full(len(pmus), 60.0), np.isin(channels, open_channels))


def result_at(fleet, slot, pmus=None, run="run"):
    """What the twin makes of perfect frames from these PMUs."""
    partition = Partition(fleet)
    partition.send(0, slot, pmus, run=run)
    partition.finish()
    (closed,) = partition.events
    (estimate,) = _panel(fleet).estimate([closed.snapshot])
    return Result(closed.receipt, estimate, at_ms(1), at_ms(2) + slot % 1000)


@functools.cache
def _panel(fleet):
    return Panel(fleet, ["wls"])


def wait_until(condition, timeout_s=150):
    """The first true value of `condition()`. The timeout only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition.__name__} never held"
        time.sleep(0.2)
    return value


def damaged(data):
    """The record with each byte changed in turn, in its lowest bit and to all ones."""
    for at, byte in enumerate(data):
        for other in {byte ^ 1, 0xFF} - {byte}:
            yield data[:at] + bytes([other]) + data[at + 1 :]


def snapshots_of(events):
    return [e.snapshot for e in events if isinstance(e, Closed) and e.snapshot is not None]


def counts_of(events):
    counts = FrameCounts()
    for event in events:
        if isinstance(event, Closed):
            counts.add(event.receipt)
    return counts.as_dict()


class Receiver:
    """One stream's decoded data frames, judged and converted one at a time."""

    def __init__(self, wiring, label, counts, *limit):
        self._converter = Converter(wiring, counts, *limit)
        self._stream = Stream(self._converter, label)

    def receive(self, data):
        if (slot := self._stream.slot(data.stamp, data.configuration)) is None:
            return None
        quality = np.array([data.stamp.quality])
        return self._converter.convert(slot, self._stream.binding, data, quality)


class Partition:
    """One aligner, fed a record at a time. Each call returns the slots that it closed."""

    def __init__(self, fleet, in_order=False, **settings):
        self.fleet = fleet
        self.aligner = Aligner(fleet, AlignerSettings(**settings), in_order=in_order)
        self.events = []

    def send(self, ms, slot, pmus=None, *, publisher=1, run="run", **options):
        sender = Sender(run, publisher, at_ms(ms))
        record = FramesRecord(sender, frames(self.fleet, slot, pmus, **options))
        return self.read(encode_record(record, self.fleet))

    def tick(self, ms, publisher=1, final=False):
        return self.read(
            encode_record(Tick(Sender("run", publisher, at_ms(ms)), final), self.fleet)
        )

    def read(self, data, broker_ms=0):
        return self._note(self.aligner.read(self.aligner.next_offset, at_ms(broker_ms), data))

    def idle(self, ms):
        steps = (self.aligner.pass_time(10**7) for _ in range(ms // 10))
        return [slot for events in steps for slot in self._note(events)]

    def finish(self):
        self._note(self.aligner.finish())
        return counts_of(self.events)

    @property
    def snapshots(self):
        return snapshots_of(self.events)

    def _note(self, events):
        self.events += events
        return [snapshot.slot for snapshot in snapshots_of(events)]
