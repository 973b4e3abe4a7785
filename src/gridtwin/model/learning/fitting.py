"""Calibrating: the likeliest parameters, given operating points and the declared tolerances.

It fits raw phasors and starts from the case, so nothing that was learnt before can confirm itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.model.classical.robust import RobustEstimator
from gridtwin.model.learning.joint import JointSystem
from gridtwin.model.learning.leeway import leeway
from gridtwin.model.learning.linearised import Unknowns
from gridtwin.model.learning.points import variation
from gridtwin.model.learning.stretches import Point, median
from gridtwin.model.learning.suspects import Outstanding, outstanding
from gridtwin.model.learning.tolerances import Tolerances, as_usual
from gridtwin.model.learning.weights import Weights
from gridtwin.phasors.frames import Snapshot
from gridtwin.textio.progress import Progress

MAX_BUSES = 15_000
LOOSE_STEPS, MOST_STEPS, LAST_STEPS = 2, 9, 2
_SEEN_SIGMAS = 4.5
SAGGED = 0.85
"""Of the usual voltage. A point below it is of a short circuit, in which CTs saturate."""


@dataclass(frozen=True, eq=False)
class Fitted:
    calibration: Calibration
    noise_sigma_pu: FloatArray
    """The σ of the calibration's `noise_pu`."""
    suspects: list["Suspect"]
    undecidable_branches: BoolArray
    undecidable_channels: BoolArray
    points: int
    variation: float
    """By what share a typical current differs from point to point."""
    outliers: int
    """Phasors of those points that fit no state."""
    as_declared: bool
    """No parameter is seen to differ from its declared value."""


@dataclass(frozen=True)
class Parameter:
    kind: int
    """Its place among r, x, b, tap, ratio and phase."""
    row: int
    """Of the branch or of the channel."""


@dataclass(frozen=True)
class Suspect:
    parameter: Parameter
    sigmas: float
    """How far it stands out."""
    rivals: tuple[Parameter, ...]
    """Which the data cannot tell from it."""
    error: float
    """The share or the angle by which it exceeds its declared value, if no rival is wrong."""
    sigma: float


def check_size(network: Network) -> None:
    if len(network.buses) > MAX_BUSES:
        raise InputError(
            f"Grid {network.name} has {len(network.buses):,} buses, and a calibration takes "
            f"{MAX_BUSES:,} at most. Calibrate an equivalent of the area that has PMUs."
        )


def calibrate_points(
    fleet: Fleet, points: Sequence[Point], progress: Progress | None = None, brief: bool = False
) -> Fitted:
    """`brief` says that the points span too little time to tell a steady error from a lapse."""
    fleet = replace(fleet, calibration=None)
    points, voltage_pu, believed = _first_states(fleet, points)
    unknowns = Unknowns(fleet)
    phasors, opened = np.array([p.phasors for p in points]), [p.open_branches for p in points]
    if not brief:
        # What is wrong at most points is not an outlier, and is what there is to learn.
        heard = np.isfinite(phasors)
        believed |= 3 * (heard & ~believed).sum(axis=0) > 2 * heard.sum(axis=0)
    system = JointSystem(fleet, unknowns, voltage_pu, phasors, opened)
    tolerances, weights = (
        Tolerances(fleet, unknowns),
        Weights(fleet, points, believed, system.shape[1]),
    )

    def step(loose: bool = False) -> None:
        prior = tolerances.variances(loose).reshape(-1, 2)
        system.step(weights.variance_pu2, weights.trust, prior)

    for done in range(MOST_STEPS):
        step(loose=done < LOOSE_STEPS)
        settled = weights.reconsider(*system.statistics())
        if progress:
            progress((done + 1) / (MOST_STEPS + LAST_STEPS + 1))
        if done >= LOOSE_STEPS:
            before = tolerances.variances()
            tolerances.reconsider(system.values.ravel(), system.variances.ravel())
            if settled and np.allclose(before, tolerances.variances(), 0.3, 0):
                break
    step()
    values, variances = system.values.ravel(), system.variances.ravel()
    found = outstanding(
        values, variances, tolerances.variances(), tolerances.limits, system.covariances
    )
    undecidable = np.append(tolerances.undecidable(variances), False)
    for one in found:
        tolerances.free[[one.entry, *one.rivals]] = True
    for _ in range(LAST_STEPS if found else 0):
        weights.reconsider(*system.statistics())
        step()

    branch_entry, channel_entry = unknowns.entries()
    calibration = _calibration(fleet, unknowns, system, weights)
    frames = np.sum([np.maximum(point.frames - 2, point.frames / 3) for point in points], axis=0)
    return Fitted(
        calibration,
        calibration.noise_pu / np.sqrt(2 * np.maximum(frames, 1))[:, None],
        _suspects(found, system, tolerances, (branch_entry, channel_entry)),
        undecidable[branch_entry[:, 1]],
        undecidable[channel_entry[:, 0]],
        len(points),
        variation(fleet, points),
        weights.outliers,
        bool((system.values**2 < _SEEN_SIGMAS**2 * system.variances).all()),
    )


def _first_states(
    fleet: Fleet, points: Sequence[Point]
) -> tuple[list[Point], ComplexArray, BoolArray]:
    """The points that are of a grid in operation, their states, and which phasors seem sound."""
    if not points:
        raise InputError("The data hold no usable phasor. `gridtwin check` can tell why.")
    robust, kept, voltages, believed = RobustEstimator(as_usual(fleet)), [], [], []
    levels = np.abs([point.phasors[fleet.is_voltage] for point in points])
    sagged = (levels < SAGGED * median(levels)).sum(axis=1) >= min(2, levels.shape[1])
    for point in (point for point, low in zip(points, sagged, strict=True) if not low):
        state = robust.estimate(Snapshot(point.slot, point.phasors, point.open_branches))
        if np.isfinite(state.voltage_pu).any():
            opened = np.union1d(point.open_branches, state.suspect_branches)
            phasors = np.where(fleet.connected(opened), point.phasors, np.nan)
            kept.append(replace(point, phasors=phasors, open_branches=opened))
            voltages.append(np.nan_to_num(state.voltage_pu, nan=1))
            believed.append(~np.isin(np.arange(len(phasors)), state.distrusted))
    if not kept:
        raise InputError(
            "No instant of the data fits a state of this grid. `gridtwin check` can tell why."
        )
    return kept, np.array(voltages), np.array(believed)


def _calibration(
    fleet: Fleet, unknowns: Unknowns, system: JointSystem, weights: Weights
) -> Calibration:
    branch, channel = unknowns.unpack(system.values)
    branch_sigma, channel_sigma = unknowns.unpack(np.sqrt(system.variances))
    sizes = np.abs(fleet.measure(system.voltage_pu)).sum(axis=1)
    usual_pu = system.voltage_pu[np.argsort(sizes)[len(sizes) // 2]]
    noise_pu2, steady_pu2 = weights.learnt()
    noise_pu = np.sqrt(noise_pu2)
    left = leeway(fleet, unknowns, system.values, usual_pu, noise_pu, system.draw_errors)
    typical_pu = np.where(
        np.isnan(noise_pu[:, 0]), abs(fleet.measure(usual_pu)), weights.typical_pu
    )
    leeway_pu = np.sqrt(left.channel_pu**2 + steady_pu2)
    return Calibration(
        branch,
        abs(branch_sigma),
        channel,
        channel_sigma,
        typical_pu,
        noise_pu,
        leeway_pu,
        *left[1:],
    )


def _suspects(
    found: list[Outstanding],
    system: JointSystem,
    tolerances: Tolerances,
    entries: tuple[IntArray, IntArray],
) -> list[Suspect]:
    """What stands out only among parameters that are better than declared is no suspect."""
    values, variances = system.values.ravel(), system.variances.ravel()
    row = np.zeros(len(values) + 1, np.int64)
    for table in entries:
        row[table] = np.arange(len(table))[:, None]

    def named(entry: int) -> Parameter:
        return Parameter(int(tolerances.kind[entry]), int(row[entry]))

    def suspect(one: Outstanding) -> Suspect:
        final = values[one.entry], np.sqrt(variances[one.entry])
        # Set free together, several suspects may leave one another undetermined.
        blurred = one.rivals or abs(final[0]) < _SEEN_SIGMAS * final[1]
        error, sigma = np.divide(one.alone if blurred else final, tolerances.unit[one.entry])
        rivals = tuple(map(named, one.rivals))
        return Suspect(named(one.entry), one.sigmas, rivals, float(error), abs(float(sigma)))

    return [suspect(one) for one in found if one.alone[0] ** 2 > 4 * tolerances.declared[one.entry]]
