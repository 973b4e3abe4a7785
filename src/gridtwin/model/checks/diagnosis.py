"""Channels that are grossly wrong, and the mapping mistakes that would explain them.

Mistakes hide one another, so they are undone as they are found: first voltages that are nowhere
near 1 pu, then a mistake that all currents share, then whatever `robust` steadily distrusts.
A low voltage that other phasors bear out is a sag, and no mistake.
"""

import cmath
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.classical.robust import RobustEstimator
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.graph.agreement import Agreement
from gridtwin.model.graph.readings import read
from gridtwin.model.learning.tolerances import as_usual
from gridtwin.phasors.frames import MISSING, Snapshot

_ROOT3 = math.sqrt(3)
SCALES = {
    1.0: "",
    _ROOT3: "√3 too large: line-to-line volts need the unit V_LL",
    1 / _ROOT3: "√3 too small: is it line to neutral, and not V_LL?",
    1e3: "1000 times too large: is it in V or A, and not kV or kA?",
    1e-3: "1000 times too small: is it in kV or kA?",
    1e3 * _ROOT3: "1000·√3 times too large: is the unit V_LL?",
    1e3 / _ROOT3: "1000/√3 times too large: is the unit V?",
    1e-3 * _ROOT3: "1000/√3 times too small: is the unit kV_LL?",
    1e-3 / _ROOT3: "1000·√3 times too small: is the unit kV?",
}
TURNS_DEG = {
    0: "",
    180: "turned by 180°: reverse its polarity",
    120: "turned by +120°: is it phase C, or are its phases listed as C|A|B?",
    -120: "turned by −120°: is it phase B, or are its phases listed as B|C|A?",
}
INSTANTS, WINDOW = 40, 600
"""So many are judged, spread over so many at the start of the data."""
STEADY_SIGMAS = 1.5
"""Of a single phasor. A median residual above it counts, for an injection."""
_MISTAKES = {
    scale * cmath.rect(1, math.radians(turn)): "; ".join(filter(None, (size, angle)))
    for scale, size in SCALES.items()
    for turn, angle in TURNS_DEG.items()
    if size or angle
}
_TOLERANCE = 0.15
"""Of |log(ratio / mistake)|: 15% in magnitude, or 9°."""
_PART = 0.2
"""No current transformer and no case errs by this share. An injection that does lacks equipment."""
_ROUNDS = 6
_USUAL_PU = (0.7, 1.3)
_FITTING = 10
"""A chi-square under this many times its degrees of freedom leaves no room for a gross mistake."""


@dataclass(frozen=True)
class Finding:
    channel: int
    kind: str
    """'mapping', 'partial', 'residual' or 'silent'."""
    ratio: complex
    """What the channel reads, over what it should; NaN if that is unknown."""
    text: str


@dataclass(frozen=True, eq=False)
class Mistakes:
    findings: list[Finding]
    factors: ComplexArray
    """What each channel reads too much by, where a mistake explains it; else 1."""
    instants: int


@dataclass(frozen=True, eq=False)
class _Residuals:
    """Medians over the instants, for each channel."""

    ratio: ComplexArray
    sigmas: FloatArray
    distrusted: BoolArray
    strong: BoolArray
    """Large enough beside its noise for the ratio to mean something."""
    reads_open: BoolArray


def mistakes(fleet: Fleet, snapshots: Sequence[Snapshot]) -> Mistakes:
    """Lesser errors are for a calibration to judge, since a line may as well be their cause."""
    cycle = int(fleet.pmus.stride.max())
    snapshots = [one for one in snapshots if one.slot % cycle == 0] or snapshots
    snapshots = snapshots[:: math.ceil(len(snapshots) / INSTANTS)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Medians of channels without data are NaN, as they should be.
        warnings.simplefilter("ignore", RuntimeWarning)
        magnitude = np.nanmedian(np.abs([one.phasors for one in snapshots]), axis=0)
        odd = _odd_voltages(fleet, snapshots, magnitude)
        factors = np.ones(len(odd), np.complex128)
        factors[odd] = [_nearest_mistake(complex(value)) for value in magnitude[odd]]
        factors *= _shared_by_currents(fleet, _undone(snapshots[:3], factors))
        robust = RobustEstimator(as_usual(fleet))
        residuals = _residuals(robust, _undone(snapshots, factors))
        for _ in range(_ROUNDS):
            more = _mistakes_in(fleet, residuals)
            if (more == 1).all():
                break
            factors *= more
            residuals = _residuals(robust, _undone(snapshots, factors))
    findings = (
        _finding(fleet, row, magnitude[row], odd[row], factors[row], residuals)
        for row in range(len(factors))
    )
    return Mistakes([finding for finding in findings if finding], factors, len(snapshots))


def _undone(snapshots: Sequence[Snapshot], factors: ComplexArray) -> list[Snapshot]:
    return [replace(one, phasors=one.phasors / factors) for one in snapshots]


def _nearest_mistake(ratio: complex) -> complex:
    """1 if none is near."""
    near = (m for m in _MISTAKES if ratio and abs(cmath.log(ratio / m)) < _TOLERANCE)
    return next(near, 1)


def _odd_voltages(fleet: Fleet, snapshots: Sequence[Snapshot], magnitude: FloatArray) -> BoolArray:
    """Which channels are voltages too high for any grid, or low with nothing to bear them out."""
    low, high = (
        fleet.is_voltage & side for side in (magnitude < _USUAL_PU[0], magnitude > _USUAL_PU[1])
    )
    agreement, wls = Agreement(fleet), WlsEstimator(fleet)
    heard = [agreement.hear(read(fleet, one)) for one in snapshots]
    sagging = np.mean([np.isfinite(one.bound) & (not one.dead) for one in heard], axis=0) > 0.5
    if 2 * low.sum() > fleet.is_voltage.sum():
        # Voltages that share a mistake bear one another out, and only the currents can tell.
        checks = [wls.solve(one)[1] for one in snapshots]
        fitting = [check.chi_square < _FITTING * check.degrees_of_freedom for check in checks]
        sagging[:] = np.mean(fitting) > 0.5 and sagging.any()
    odd: BoolArray = high | (low & ~sagging)
    return odd


def _shared_by_currents(fleet: Fleet, snapshots: Sequence[Snapshot]) -> ComplexArray:
    """A convention that differs for all currents leaves no majority to judge them by."""
    wls = WlsEstimator(fleet)

    def misfit(mistake: complex) -> float:
        changed = _undone(snapshots, np.where(fleet.is_voltage, 1, mistake))
        return float(np.median([wls.solve(one)[1].chi_square for one in changed]))

    misfits = {mistake: misfit(mistake) for mistake in (1, *_MISTAKES)}
    best = min(misfits, key=lambda mistake: misfits[mistake])
    # Shrinking the currents to nothing also hides any one wrong current, so ask for a real fit.
    freedom = max(wls.solve(snapshots[0])[1].degrees_of_freedom, 1)
    convincing = misfits[best] < min(misfits[1] / 10, _FITTING * freedom)
    return np.where(fleet.is_voltage | (not convincing), 1, best).astype(np.complex128)


def _residuals(robust: RobustEstimator, snapshots: Sequence[Snapshot]) -> _Residuals:
    fleet, channels = robust.fleet, robust.fleet.channels
    measured = np.array([one.phasors for one in snapshots])
    expected = np.full(measured.shape, MISSING)
    distrusted, reads_open = np.zeros((2, *measured.shape))
    for row, snapshot in enumerate(snapshots):
        state = robust.estimate(snapshot)
        connected = fleet.connected(snapshot.open_branches)
        expected[row, connected] = fleet.measure(state.voltage_pu)[connected]
        distrusted[row, state.distrusted] = 1
        reads_open[row] = np.isin(channels.branch, state.suspect_branches)
    first = snapshots[0]
    along = (
        channels.sigma_magnitude_pu
        if first.sigma_magnitude_pu is None
        else first.sigma_magnitude_pu
    )
    across = channels.sigma_angle_rad if first.sigma_angle_rad is None else first.sigma_angle_rad
    sigma = np.hypot(along, across * np.abs(expected))
    absent = np.where(np.isfinite(measured), 0, np.nan)
    ratio = _median(measured / expected)
    # An open line reads noise, whose median may by chance look like a thousandth of the current.
    steady = np.nanmedian(np.abs(measured / expected - ratio), axis=0) < 0.5 * np.abs(ratio)
    return _Residuals(
        ratio=ratio,
        sigmas=np.abs(_median((measured - expected) * np.exp(-1j * np.angle(expected)) / sigma)),
        distrusted=np.nanmean(distrusted + absent, axis=0) > 0.5,
        strong=steady & (np.nanmedian(np.abs(expected), axis=0) > 3 * along),
        reads_open=np.nanmean(reads_open + absent, axis=0) > 0.5,
    )


def _median(values: ComplexArray) -> ComplexArray:
    return np.asarray(np.nanmedian(values.real, axis=0) + 1j * np.nanmedian(values.imag, axis=0))


def _mistakes_in(fleet: Fleet, residuals: _Residuals) -> ComplexArray:
    factors = np.ones(len(fleet.channels), np.complex128)
    rows: IntArray = np.flatnonzero(
        (residuals.distrusted | residuals.reads_open) & residuals.strong
    )
    for row in rows:
        mistake = _nearest_mistake(complex(residuals.ratio[row]))
        # One of two like generators reads about 1/√3 of the injection, and a generator beside a
        # load may read √3 times it.
        if not (fleet.is_injection[row] and _is_root3(abs(mistake))):
            factors[row] = mistake
    return factors


def _is_root3(scale: float) -> bool:
    return math.isclose(max(scale, 1 / scale), _ROOT3)


def _finding(
    fleet: Fleet, row: int, magnitude: float, odd: bool, factor: complex, residuals: _Residuals
) -> Finding | None:
    ratio = complex(residuals.ratio[row] * factor)
    if math.isnan(magnitude) or (magnitude == 0 and fleet.is_voltage[row]):
        return Finding(row, "silent", MISSING, "no data" if magnitude else "only zeros")
    if (mistake := _nearest_mistake(complex(factor))) != 1:
        return Finding(
            row, "mapping", ratio if cmath.isfinite(ratio) else factor, _MISTAKES[mistake]
        )
    if residuals.reads_open[row]:
        return Finding(row, "residual", ratio, "reads zero: is its branch open?")
    if odd:
        text = f"reads {magnitude:.3g} pu: are its unit, its ratio and its bus right?"
        return Finding(row, "mapping", complex(magnitude), text)
    if fleet.is_injection[row] and residuals.sigmas[row] > STEADY_SIGMAS and abs(ratio - 1) > _PART:
        share = f"{abs(ratio):.2g} times" if residuals.strong[row] else "other than"
        text = (
            f"reads {share} what the bus's branches carry: is it the current of all the "
            "generators, loads and feeders there?"
        )
        return Finding(row, "partial", ratio, text)
    if residuals.distrusted[row] and not cmath.isfinite(ratio):
        return Finding(row, "residual", ratio, "fits no state: too much around it is wrong")
    return None
