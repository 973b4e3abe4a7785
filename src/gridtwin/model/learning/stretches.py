"""From a stream of snapshots to operating points.

The measurement model is linear, so the mean of a stretch of snapshots obeys it as each one does,
with less noise. The scatter around that mean is each channel's noise, provided that the grid
itself stood still. Where it moved, single snapshots stand for the stretch.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.graph.readings import MAX_MAGNITUDE_PU
from gridtwin.phasors.frames import MISSING, Snapshot

STRETCH_S = 1
FRAMES = (8, 120)
"""The fewest and the most in a stretch. A faster stream is thinned."""
LEAST_AVERAGED = 4
MOST_SINGLES = 16
JUMP = 4.0
"""Times the usual change from one frame to the next."""
OUTLIER_RADII = 4.5
"""In median distances from the mean. Normal noise exceeds it once in a million."""
MOVING = 3.0
"""The strongest pattern in a stretch's scatter, over what independent noise would give."""
SMALL_PU = 0.05


@dataclass(frozen=True, eq=False)
class Point:
    """One operating point, as the instruments read it. Arrays have a row for each channel."""

    slot: int
    phasors: ComplexArray
    frames: IntArray
    """How many each phasor is the mean of."""
    scatter_pu2: FloatArray
    """Shape (channels, 2): a single frame's variance along and across. NaN if unknown."""
    open_branches: IntArray
    frozen: BoolArray
    """Channels of PMUs that repeated themselves to the last digit, which are left out."""


class Stretches:
    """Takes snapshots in time order."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._slots = max(STRETCH_S * fleet.rate_hz, FRAMES[0])
        self._gap = max(self._slots // FRAMES[1], 1)
        self._snapshots: list[Snapshot] = []

    def add(self, snapshot: Snapshot) -> list[Point]:
        """The points of the stretch that this snapshot has ended, if it has."""
        held = self._snapshots
        if held and snapshot.slot // self._gap == held[-1].slot // self._gap:
            return []
        ended = bool(held) and not (
            0 < snapshot.slot - held[0].slot < self._slots
            and np.array_equal(snapshot.open_branches, held[0].open_branches)
        )
        points = self.finish() if ended else []
        self._snapshots.append(snapshot)
        return points

    def finish(self) -> list[Point]:
        held, self._snapshots = self._snapshots, []
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Statistics of a channel without data are NaN, as they should be.
            warnings.simplefilter("ignore", RuntimeWarning)
            return list(_points(self._fleet, held)) if held else []


def _points(fleet: Fleet, snapshots: Sequence[Snapshot]) -> Iterator[Point]:
    phasors = np.array([one.phasors for one in snapshots], np.complex128)
    slots, opened = np.array([one.slot for one in snapshots]), snapshots[0].open_branches
    dead = (phasors == 0) & fleet.is_voltage
    dead = np.logical_or.reduceat(dead, fleet.channel_start[:-1], axis=1)[:, fleet.channels.pmu]
    phasors[dead | ~(np.abs(phasors) < MAX_MAGNITUDE_PU) | ~fleet.connected(opened)] = MISSING
    frozen = _frozen(fleet, phasors)
    phasors[:, frozen] = MISSING
    phasors *= _unwinding(phasors[:, fleet.is_voltage])[:, None]
    singles = []
    for piece in np.split(np.arange(len(slots)), _jumps(phasors)):
        if len(piece) >= LEAST_AVERAGED and (mean := _mean(phasors[piece], slots[piece])):
            yield Point(int(slots[piece].sum()) // len(piece), *mean, opened, frozen)
        else:
            singles += piece.tolist()
    unknown = np.full((phasors.shape[1], 2), np.nan)
    for row in singles[:: -(len(singles) // MOST_SINGLES + 1)][::-1]:
        frames = np.isfinite(phasors[row]).astype(np.int64)
        yield Point(int(slots[row]), phasors[row], frames, unknown, opened, frozen)


def _frozen(fleet: Fleet, phasors: ComplexArray) -> BoolArray:
    """Where most PMUs repeat themselves, the data are free of noise instead."""
    heard, starts = np.isfinite(phasors), fleet.channel_start[:-1]
    last = phasors[len(phasors) - 1 - heard[::-1].argmax(axis=0), np.arange(phasors.shape[1])]
    changing = np.logical_or.reduceat((heard & (phasors != last)).any(axis=0), starts)
    judged = np.maximum.reduceat(heard.sum(axis=0), starts) >= LEAST_AVERAGED
    still = judged & ~changing
    frozen: BoolArray = (still & (2 * still.sum() < judged.sum()))[fleet.channels.pmu]
    return frozen


def _unwinding(voltages: ComplexArray) -> ComplexArray:
    """What takes the common angle out of each frame."""
    fullest = np.isfinite(voltages).sum(axis=1).argmax()
    turns = voltages * voltages[fullest].conj()
    rough = np.exp(-1j * np.angle(np.nansum(turns, axis=1)))
    rest = np.angle(turns * rough[:, None])
    rest -= np.nan_to_num(median(rest))
    unwinding: ComplexArray = rough * np.exp(-1j * np.nan_to_num(median(rest.T)))
    return unwinding


def _jumps(phasors: ComplexArray) -> IntArray:
    """The frames with which the grid has stepped."""
    size = np.abs(phasors[1:]) + SMALL_PU
    change = np.nan_to_num(median((np.abs(np.diff(phasors, axis=0)) / size).T))
    return np.flatnonzero(change > JUMP * np.median(change)) + 1


def _mean(
    phasors: ComplexArray, slots: IntArray
) -> tuple[ComplexArray, IntArray, FloatArray] | None:
    """A straight line through each channel, at the middle. None if the grid moved around it."""
    time, heard = (slots - slots.mean())[:, None], np.isfinite(phasors)
    residual = phasors - (median(phasors.real) + 1j * median(phasors.imag))
    size = median(np.abs(phasors)) + SMALL_PU
    for _ in range(2):
        distance = np.abs(residual)
        radius = median(distance)
        # A few frames may agree by chance, so no channel is held to be quieter than the others.
        radius = np.fmax(radius, np.nanmedian(radius / size) * size * (len(slots) < 30))
        kept = distance <= OUTLIER_RADII * radius + 1e-9
        frames, values = kept.sum(axis=0), np.where(kept, phasors, 0)
        middle = (time * kept).sum(axis=0) / frames
        offset = (time - middle) * kept
        slope = (offset * values).sum(axis=0) / (offset**2).sum(axis=0)
        mean = values.sum(axis=0) / frames - slope * middle
        residual = phasors - mean - slope * time
    # A line through one end of the stretch says little of its middle.
    sound = (frames >= LEAST_AVERAGED) & (np.abs(middle) < np.ptp(slots) / 5)
    sound &= 4 * frames >= 3 * heard.sum(axis=0)
    turned = np.where(kept & sound, residual * np.exp(-1j * np.angle(mean)), 0)
    parts = np.stack([turned.real, turned.imag], axis=2)
    scatter = (parts**2).sum(axis=0) / (frames - 2)[:, None]
    if not sound.any() or _moving(parts[:, sound] / np.sqrt(scatter[sound] + 1e-30)):
        return None
    scatter[~sound] = np.nan
    return np.where(sound, mean, MISSING), frames * sound, scatter


def _moving(parts: FloatArray) -> bool:
    """Noise is each channel's own, and movement is shared. The common angle is left out."""
    along = parts[:, :, 0]
    frames, channels = along.shape
    strongest = np.linalg.eigvalsh(along @ along.T)[-1]
    by_chance = (np.sqrt(frames) + np.sqrt(channels)) ** 2
    return bool(strongest > min(MOVING * by_chance, (by_chance + frames * channels) / 2))


def median(values: FloatArray) -> FloatArray:
    """Of each column's numbers. np.nanmedian takes ten times as long on short columns."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    middle = np.stack([np.maximum(count - 1, 0) // 2, np.minimum(count // 2, len(values) - 1)])
    found: FloatArray = np.take_along_axis(ordered, middle, axis=0).mean(axis=0)
    return found
