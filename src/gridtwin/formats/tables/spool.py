"""Sorting more samples than fit in memory: sorted runs in a file, merged on the way back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from gridtwin.formats.tables.samples import SAMPLE, Samples

SAMPLES_IN_MEMORY = 1 << 15
_LEAST_READ = 64
_NEVER = np.iinfo(np.int64).max


@dataclass
class _Run:
    start: int
    stop: int
    last_ns: int


class Spool:
    """A table that is in order already makes one run, however long it is."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._runs: list[_Run] = []

    def __len__(self) -> int:
        return self._runs[-1].stop if self._runs else 0

    def add(self, samples: Samples) -> None:
        if not len(samples):
            return
        samples = in_time_order(samples)
        first_ns, last_ns = samples["time_ns"][[0, -1]].tolist()
        if not self._runs or first_ns < self._runs[-1].last_ns:
            self._runs.append(_Run(len(self), len(self), last_ns))
        self._runs[-1].stop += len(samples)
        self._runs[-1].last_ns = last_ns
        self._file.write(samples.tobytes())

    def blocks(self) -> Iterator[Samples]:
        """All samples in time order. Those of one time may straddle two blocks."""
        share = max(SAMPLES_IN_MEMORY // max(len(self._runs), 1), _LEAST_READ)
        positions = [run.start for run in self._runs]
        held = [np.empty(0, SAMPLE) for _ in self._runs]
        while True:
            # Nothing unread is earlier than the last sample held of its run.
            horizon_ns = _NEVER
            for index, run in enumerate(self._runs):
                if not len(held[index]):
                    count = min(share, run.stop - positions[index])
                    held[index] = self._read(positions[index], count)
                    positions[index] += count
                if positions[index] < run.stop:
                    horizon_ns = min(horizon_ns, held[index]["time_ns"][-1])
            ready = []
            for index, samples in enumerate(held):
                if count := int(samples["time_ns"].searchsorted(horizon_ns, "right")):
                    ready.append(samples[:count])
                    # Read afresh next time, so that every run moves the horizon by a full share.
                    positions[index] -= len(samples) - count
                    held[index] = samples[:0]
            if not ready:
                return
            yield in_time_order(np.concatenate(ready, dtype=SAMPLE))

    def _read(self, start: int, count: int) -> Samples:
        self._file.seek(start * SAMPLE.itemsize)
        return np.frombuffer(self._file.read(count * SAMPLE.itemsize), SAMPLE)


def in_time_order(samples: Samples) -> Samples:
    return samples.take(np.argsort(samples["time_ns"], kind="stable"))
