"""A bounded set of operating points that are as different as possible.

Parameters show in how the phasors change together, so it takes different points, not many.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.stretches import SMALL_PU, Point, Stretches, median
from gridtwin.phasors.frames import Snapshot

POINTS = (3, 24)
_MOST_BUSES = 150
"""That get the most points. The fit's memory grows with the square of their number."""
_FAR = 0.3
"""No channel counts for more, so that a wrong one does not make its point precious."""


def affordable(fleet: Fleet) -> int:
    wanted = POINTS[1] * (_MOST_BUSES / len(fleet.network.buses)) ** 0.42
    return int(np.clip(round(wanted), *POINTS))


class Points:
    def __init__(self, fleet: Fleet, most: int | None = None, points: Iterable[Point] = ()) -> None:
        self.held: list[Point] = []
        """Oldest first."""
        self._most = most or affordable(fleet)
        self._distance = np.empty((0, 0))
        for point in points:
            self.add(point)

    def add(self, point: Point, stale_slot: int = 0) -> None:
        """When there are too many, a stale one goes; or else the older of the two most alike,
        unless it is far better."""
        if not point.frames.any():
            return
        self.held.append(point)
        magnitudes = np.abs([one.phasors for one in self.held])
        apart = np.abs(magnitudes - magnitudes[-1]) / (magnitudes[-1] + SMALL_PU)
        shared = np.maximum(np.isfinite(apart).sum(axis=1), 1)
        self._distance = np.pad(self._distance, (0, 1), constant_values=np.inf)
        self._distance[:-1, -1] = (np.nansum(np.minimum(apart, _FAR), axis=1) / shared)[:-1]
        if len(self.held) > self._most and self.held[0].slot < stale_slot:
            self._drop(0)
        elif len(self.held) > self._most:
            older, newer = np.unravel_index(self._distance.argmin(), self._distance.shape)
            worse = _merit(self.held[newer]) < 0.8 * _merit(self.held[older])
            self._drop(int(newer if worse else older))

    def _drop(self, index: int) -> None:
        del self.held[index]
        self._distance = np.delete(np.delete(self._distance, index, 0), index, 1)


def points_of(fleet: Fleet, snapshots: Iterable[Snapshot], most: int | None = None) -> list[Point]:
    stretches = Stretches(fleet)
    points = Points(fleet, most, chain.from_iterable(map(stretches.add, snapshots)))
    for point in stretches.finish():
        points.add(point)
    return points.held


def variation(fleet: Fleet, points: list[Point]) -> float:
    """By what share a typical current differs from point to point, beyond its noise."""
    magnitudes: FloatArray = np.abs([one.phasors[~fleet.is_voltage] for one in points])
    noise = np.array([one.scatter_pu2[:, 0] / np.maximum(one.frames, 1) for one in points])
    typical = median(magnitudes)
    spread = (1.48 * median(np.abs(magnitudes - typical))) ** 2
    spread -= np.nan_to_num(median(noise[:, ~fleet.is_voltage]))
    shares = np.sqrt(np.maximum(spread, 0)) / (typical + SMALL_PU)
    return float(np.nan_to_num(median(shares[:, None])[0]))


def _merit(point: Point) -> float:
    return float(np.log1p(point.frames).sum())
