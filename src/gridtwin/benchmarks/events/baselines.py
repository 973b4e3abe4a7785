"""Simpler ways to the same answers, for each figure to stand beside."""

from collections.abc import Iterator

import numpy as np

from gridtwin.analytics.detector import Detector, Finding
from gridtwin.analytics.words import branch_place, pmu_place
from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate


class Flags(Detector):
    """Takes the estimator's word: what it flags for half a second is an event."""

    def check(self, estimate: Estimate) -> Iterator[Finding]:
        fleet, snapshot, state = self.fleet, estimate.snapshot, estimate.main
        for row in np.union1d(snapshot.open_branches, state.suspect_branches).tolist():
            yield Finding("line_open", "", **branch_place(fleet.network, row))
        for pmu in np.unique(fleet.channels.pmu[state.distrusted]).tolist():
            yield Finding("pmu_wrong", "", **pmu_place(fleet, pmu))
        for pmu in snapshot.missing_pmus.tolist():
            yield Finding("pmu_silent", "", **pmu_place(fleet, pmu))


def guessed_lines(fleet: Fleet, before: ComplexArray, after: ComplexArray) -> tuple[int, int]:
    """Two guesses at the unmeasured line that opened between these `wls` states, a row each.

    Both are told that one did, and when. The first is the line whose flow seems to move most, and
    the second the one whose removal leaves the smallest steps in the injections.
    """
    network, branches = fleet.network, fleet.network.branches
    admittance, rows = (
        network.admittance(),
        np.setdiff1d(np.arange(len(branches)), fleet.channels.branch),
    )
    powers = [states * np.asarray(admittance @ states.T).T.conj() for states in (before, after)]
    step = _middle(powers[1]) - _middle(powers[0])
    variance = (
        _middle(np.abs(powers[0] - _middle(powers[0])) ** 2 + 0j).real * 4 / len(before) + 1e-5
    )
    sent = [
        _middle(
            np.array([one[branches.ends] * network.branch_currents(one).conj() for one in states])
        )
        for states in (before, after)
    ]
    free = np.isin(np.arange(len(step)), network.generators.bus)[branches.ends[rows]]

    def cost(steps: ComplexArray) -> FloatArray:
        squared = steps.real**2 + np.where(free, 0, steps.imag**2)
        return np.asarray(np.log1p(squared / variance[branches.ends[rows]]).sum(axis=1))

    at_ends = step[branches.ends[rows]]
    relief = np.nan_to_num(cost(at_ends) - cost(at_ends - sent[1][rows]), nan=-np.inf)
    moved = np.nan_to_num(np.abs(sent[1] - sent[0])[rows, 0])
    return int(rows[moved.argmax()]), int(rows[relief.argmax()])


def spectral_peak(series: FloatArray, step_s: float) -> tuple[float, float]:
    """The frequency of the highest peak, and the damping that its half-power width implies."""
    power = np.abs(np.fft.rfft(series - series.mean(), 16 * len(series))) ** 2
    hz = np.fft.rfftfreq(16 * len(series), step_s)
    peak = int(np.where(hz > 0.15, power, 0).argmax())
    below = np.append(np.flatnonzero(power < power[peak] / 2), [0, len(hz) - 1])
    width_hz = hz[below[below >= peak].min()] - hz[below[below <= peak].max()]
    return float(hz[peak]), float(width_hz / (2 * hz[peak]))


def single_pencil(series: FloatArray, step_s: float, order: int = 10) -> tuple[float, float]:
    """The frequency and damping of the strongest mode, by the textbook matrix pencil."""
    hankel = np.lib.stride_tricks.sliding_window_view(series - series.mean(), len(series) // 3)
    basis = np.linalg.svd(hankel, full_matrices=False)[2][:order].T
    roots = np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]).astype(np.complex128)
    waves, rates = roots ** np.arange(len(series))[:, None], np.log(roots) / step_s
    sizes = np.linalg.lstsq(waves, series - series.mean() + 0j, rcond=None)[0]
    rate = rates[(np.linalg.norm(waves * sizes, axis=0) * (rates.imag > 1)).argmax()]
    return float(rate.imag / (2 * np.pi)), float(-rate.real / abs(rate))


def _middle(values: ComplexArray) -> ComplexArray:
    return np.asarray(np.nanmedian(values.real, axis=0) + 1j * np.nanmedian(values.imag, axis=0))
