"""Estimates gathered into ticks of about a tenth of a second, which is what detectors read.

A faster fleet gives less noisy ticks and no more of them, so detectors behave alike at any rate.
The angle that all voltages share is taken out, so that a calm grid's phasors stand still.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.centre import centre, common_angles
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.frames import MISSING, slot_time_ns

TICK_S = 0.1
MOST_ROWS = 6
"""A faster fleet is thinned to about so many snapshots a tick."""
_RECENT_TICKS = 5
_STATE_NOISE_PU = 0.01


@dataclass(frozen=True, eq=False)
class Tick:
    index: int
    """Counts ticks from 1970, so gaps show."""
    estimates: list[Estimate]
    times_ns: list[int]
    rows: ComplexArray
    """The phasors of each of its snapshots. Those of a frozen or a dead PMU are missing."""
    phasors: ComplexArray
    """Their mean without outliers, as `voltage_pu` is of the main estimates."""
    voltage_pu: ComplexArray
    angle_rad: float
    """The common angle that was taken out. It never wraps."""
    recent: ComplexArray
    """The phasors of the few ticks before; for a missing one, as it last was."""
    frozen: BoolArray
    """The PMUs that only repeated their last values, while others moved."""
    heard: BoolArray
    """The PMUs that gave a value."""

    @property
    def start_ns(self) -> int:
        return self.times_ns[0]

    @property
    def end_ns(self) -> int:
        return self.times_ns[-1]

    @property
    def latest(self) -> Estimate:
        return self.estimates[-1]


def declared_noise(fleet: Fleet, phasors: ComplexArray) -> FloatArray:
    """The root of the expected |error|² of one reading of each channel."""
    channels = fleet.channels
    across = channels.sigma_angle_rad * np.fmax(np.abs(phasors), 0)
    return np.sqrt(channels.sigma_magnitude_pu**2 + across**2)


class Ticker:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._slots = max(round(fleet.rate_hz * TICK_S), 1)
        self._thinning = max(self._slots // MOST_ROWS, 1)
        self.tick_s = self._slots / fleet.rate_hz
        self.rows_a_tick = self._slots // self._thinning
        self._gathered: list[Estimate] = []
        self._kept = -1
        self._voltages = np.flatnonzero(fleet.is_voltage)
        self._starts = fleet.channel_start[:-1]
        self._last = np.full(len(fleet.channels), MISSING)
        self._recent = self._last.copy()
        self._history: deque[ComplexArray] = deque(maxlen=_RECENT_TICKS)
        self._noise = declared_noise(fleet, np.ones(len(fleet.channels), np.complex128))
        self._state_noise = np.full(len(fleet.network.buses), _STATE_NOISE_PU)
        self._angle_rad = 0.0

    def add(self, estimate: Estimate) -> list[Tick]:
        """The ticks that this estimate completes. One that is out of order is passed over."""
        slot, gathered = estimate.snapshot.slot, self._gathered
        overdue = gathered and slot // self._slots > gathered[0].snapshot.slot // self._slots
        ticks = self.flush() if overdue else []
        if slot // self._thinning > self._kept:
            self._kept = slot // self._thinning
            self._gathered.append(estimate)
            if (self._kept + 1) * self._thinning // self._slots > slot // self._slots:
                ticks += self.flush()
        return ticks

    def flush(self) -> list[Tick]:
        estimates, self._gathered = self._gathered, []
        if not estimates:
            return []
        rows = np.array([one.snapshot.phasors for one in estimates], np.complex128)
        frozen, heard = self._mask_stuck(rows)
        if not self._history:
            self._recent = rows[0].copy()
        angles = self._common_angles(rows)
        turn = np.exp(-1j * angles)[:, None]
        rows *= turn
        phasors, recent = centre(rows, self._noise)[0], self._recent
        voltages = np.array([one.main.voltage_pu for one in estimates]) * turn
        self._history.append(phasors)
        fresh = centre(np.array(self._history), self._noise)[0]
        self._recent = np.where(np.isnan(fresh), recent, fresh)
        self._noise = declared_noise(self._fleet, self._recent)
        times_ns = [slot_time_ns(one.snapshot.slot, self._fleet.rate_hz) for one in estimates]
        index, voltage = (
            estimates[0].snapshot.slot // self._slots,
            centre(voltages, self._state_noise),
        )
        angle_rad = float(angles.sum()) / len(angles)
        return [
            Tick(
                index,
                estimates,
                times_ns,
                rows,
                phasors,
                voltage[0],
                angle_rad,
                recent,
                frozen,
                heard,
            )
        ]

    def _mask_stuck(self, rows: ComplexArray) -> tuple[BoolArray, BoolArray]:
        """Blank what PMUs send when they have nothing to say: zeros, or their last values."""
        firsts = rows[:, self._starts]
        before = np.concatenate([self._last[None, self._starts], firsts[:-1]])
        frozen = np.zeros(len(self._starts), np.bool_)
        missing = np.isnan(firsts)
        if not (missing | (firsts == before) | (firsts == 0)).any():
            self._last = rows[-1].copy()
            return frozen, ~frozen
        # Each row against the last value that came, however long ago.
        earlier = np.empty_like(rows)
        for index, row in enumerate(rows):
            earlier[index], self._last = self._last, np.where(np.isnan(row), self._last, row)
        given = np.logical_or.reduceat(np.abs(rows) > 0, self._starts, axis=1)
        moved = np.logical_or.reduceat((rows != earlier) & ~np.isnan(rows), self._starts, axis=1)
        # Where most repeat themselves, the data are free of noise and the grid is at rest.
        stuck = given & ~moved & (2 * moved.sum(axis=1) >= given.sum(axis=1))[:, None]
        rows[(stuck | ~given)[:, self._fleet.channels.pmu]] = MISSING
        heard = np.asarray(given.any(axis=0))
        return heard & (stuck == given).all(axis=0), heard

    def _common_angles(self, rows: ComplexArray) -> FloatArray:
        angles = common_angles(rows, self._recent, self._voltages)
        for index, angle in enumerate(angles.tolist()):
            if not math.isnan(angle):
                self._angle_rad += math.remainder(angle - self._angle_rad, math.tau)
            angles[index] = self._angle_rad
        return angles
