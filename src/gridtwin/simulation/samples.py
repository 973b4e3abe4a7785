"""Independent labelled snapshots, for training and evaluation.

Operating points cost a power flow each, and measuring one costs little, so the two are drawn apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.phasors.slow import SlowReadings
from gridtwin.simulation.disturbances import OperatingPoint, disturbed
from gridtwin.simulation.instruments.noise import OUTLIER_SIGMAS, draw_noise, draw_outliers, measure
from gridtwin.simulation.power_flow import Loading, PowerFlow, UnsolvableError
from gridtwin.textio.documents import Positive, Section, Share

MAX_ATTEMPTS = 200


class Operation(Section):
    """How operating points vary. Spreads are half-widths of uniform factors around 1."""

    level: tuple[Positive, Positive] = (1.0, 1.0)
    """The range of the factor on all loads together."""
    spread: Share = 0.1
    """Of each load on its own."""
    redispatch: Share = 0.1
    """Of each generator's share of the total."""
    setpoints: Share = 0.005
    """Of the voltages that the generators hold."""
    outage: Share = 0.0
    """The chance that one line is open, with no breaker reporting it."""
    upset: Share = 0.0
    """The chance that one generator has tripped, or one load stepped by a factor from 0 to 4."""
    impedance_error: Share = 0.0
    """Of each branch's real impedance around the case's."""
    swing_deg: Annotated[float, Field(ge=0, le=180)] = 0.0
    """The most by which a rotor has swung away from its steady angle."""
    short_circuit: Share = 0.0
    """The chance of a short circuit, at a bus or along a line."""
    split: Share = 0.0
    """The chance that the grid has split in two, with no breaker reporting it."""
    scale: tuple[Positive, Positive] = (1.0, 1.0)
    """The range of a factor on every voltage, and so on every current."""


class Corruption(Section):
    """What goes wrong with the measurements of a snapshot. Shares are chances, each on its own."""

    outliers: Share = 0.0
    """Of the phasors."""
    outlier_sigmas: tuple[Positive, Positive] = OUTLIER_SIGMAS
    lost: Share = 0.0
    """Of the PMUs."""
    faulty: Share = 0.0
    """Of the PMUs: wrong as a whole, by a clock offset, a ratio error or frozen values."""
    ratio_error: Share = 0.0
    """The spread of a small error in every channel's ratio, which is not labelled bad."""
    tails: Annotated[float, Field(gt=2)] | None = None
    """Degrees of freedom of Student's t, for noise with heavy tails."""


@dataclass(frozen=True, eq=False)
class Sample:
    snapshot: Snapshot
    truth: Truth
    bad: BoolArray
    """For each channel: it is present, and wrong by more than its noise."""
    faulted_branches: IntArray = field(default_factory=no_rows, kw_only=True)
    """Lines with a short circuit along them, whose true currents the case does not explain."""
    faulted_buses: IntArray = field(default_factory=no_rows, kw_only=True)
    """Buses with a short circuit, whose true injections it does not explain."""
    slow: SlowReadings | None = field(default=None, kw_only=True)
    """What SCADA has reported in this slot."""

    def unexplained(self, fleet: Fleet) -> BoolArray:
        """The channels that are right, and yet fit no state of the grid as the snapshot has it."""
        unreported = np.setdiff1d(self.truth.open_branches, self.snapshot.open_branches)
        changed = fleet.model.involving(np.concatenate([unreported, self.faulted_branches]))
        return changed | (fleet.is_injection & np.isin(fleet.channels.bus, self.faulted_buses))


def draw_operating_points(
    network: Network,
    count: int,
    operation: Operation,
    rng: np.random.Generator,
    done: Callable[[int], None] = lambda _: None,
) -> list[OperatingPoint]:
    """Solved states. Draws that have no solution are drawn again. `done` is told their number."""
    case_flow = PowerFlow(network)
    buses, generators = len(network.buses), len(network.generators)
    points: list[OperatingPoint] = []
    failures = 0
    while len(points) < count:
        done(len(points))
        flow = case_flow
        if operation.impedance_error:
            factors = _around_one(rng, operation.impedance_error, len(network.branches))
            branches = replace(network.branches, series_pu=network.branches.series_pu / factors)
            flow = PowerFlow(replace(network, branches=branches))
        loading = Loading(
            load=rng.uniform(*operation.level) * _around_one(rng, operation.spread, buses),
            dispatch=_around_one(rng, operation.redispatch, generators),
            setpoint=_around_one(rng, operation.setpoints, buses),
            open_branches=_draw_line(flow, rng) if rng.random() < operation.outage else no_rows(),
        )
        if operation.upset and rng.random() < operation.upset:
            loading = _upset(network, loading, rng)
        try:
            point = OperatingPoint(flow.network, flow.solve(loading), loading.open_branches)
            points.append(_disturb(point, operation, rng))
            failures = 0
        except UnsolvableError:
            failures += 1
            if failures == MAX_ATTEMPTS:
                raise
    return points


def draw_sample(
    fleet: Fleet,
    point: OperatingPoint,
    corruption: Corruption,
    rng: np.random.Generator,
    slot: int = 0,
) -> Sample:
    """Measure an operating point, turned by a random angle."""
    channels, pmus = fleet.channels, len(fleet.pmus)
    real = fleet if point.network is fleet.network else replace(fleet, network=point.network)
    voltage = point.voltage_pu * np.exp(1j * rng.uniform(-np.pi, np.pi))
    errors = draw_noise(rng, (len(channels),), corruption.tails)
    bad = rng.random(len(channels)) < corruption.outliers
    errors[bad] = draw_outliers(rng, int(bad.sum()), corruption.outlier_sigmas)
    phasors = measure(real, voltage, errors, point.open_branches)
    if corruption.ratio_error:
        phasors *= _around_one(rng, corruption.ratio_error, len(channels))
    if corruption.faulty:
        gain = np.where(rng.random(pmus) < corruption.faulty, _draw_gains(rng, pmus), 1)
        bad |= visibly_wrong(fleet, phasors * gain[channels.pmu], phasors)
        phasors *= gain[channels.pmu]
    lost = rng.random(pmus) < corruption.lost
    phasors[lost[channels.pmu]] = MISSING
    snapshot = Snapshot(slot, phasors, missing_pmus=np.flatnonzero(lost))
    truth = Truth(slot, voltage, point.open_branches)
    return Sample(snapshot, truth, bad & ~lost[channels.pmu], faulted_branches=point.faulted)


def with_breakers(fleet: Fleet, sample: Sample) -> Sample:
    """The sample with each open branch reported, if a PMU that is not lost measures it."""
    measured = fleet.channels.branch[np.isfinite(sample.snapshot.phasors)]
    reported = np.intersect1d(sample.truth.open_branches, measured)
    return replace(sample, snapshot=replace(sample.snapshot, open_branches=reported))


def visibly_wrong(fleet: Fleet, phasors: ComplexArray, healthy: ComplexArray) -> BoolArray:
    """Which phasors a fault has moved by more than three standard deviations."""
    return sigmas_apart(fleet, phasors, healthy) > 3


def sigmas_apart(fleet: Fleet, phasors: ComplexArray, healthy: ComplexArray) -> FloatArray:
    channels = fleet.channels
    with np.errstate(invalid="ignore"):
        along = (np.abs(phasors) - np.abs(healthy)) / channels.sigma_magnitude_pu
        across = np.angle(phasors * healthy.conj()) / channels.sigma_angle_rad
        # The angle of a current that is all noise means nothing.
        across *= np.abs(healthy) > 3 * channels.sigma_magnitude_pu
        return np.asarray(np.hypot(along, across))


def _around_one(rng: np.random.Generator, spread: float, count: int) -> FloatArray:
    return rng.uniform(1 - spread, 1 + spread, count)


def _disturb(
    point: OperatingPoint, operation: Operation, rng: np.random.Generator
) -> OperatingPoint:
    """What is not asked for draws no number, so that a recipe without it keeps its points."""
    if operation.swing_deg or operation.short_circuit or operation.split:
        short_circuit, split = rng.random(2) < (operation.short_circuit, operation.split)
        point = disturbed(point, np.radians(operation.swing_deg), short_circuit, split, rng)
    if operation.scale != (1, 1):
        point = replace(point, voltage_pu=point.voltage_pu * rng.uniform(*operation.scale))
    return point


def _upset(network: Network, loading: Loading, rng: np.random.Generator) -> Loading:
    if rng.random() < 0.5:
        generators = network.generators
        bus = rng.choice(generators.bus[generators.in_service])
        return replace(loading, stopped_generators=np.flatnonzero(generators.bus == bus))
    step = np.ones(len(network.buses))
    step[rng.choice(np.flatnonzero(network.buses.load_pu))] = rng.uniform(0, 4)
    return replace(loading, load=loading.load * step)


def _draw_line(flow: PowerFlow, rng: np.random.Generator) -> IntArray:
    for branch in rng.permutation(np.flatnonzero(flow.network.branches.in_service)):
        if not flow.splits(np.array([branch])):
            return np.array([branch])
    raise UnsolvableError(f"Grid {flow.network.name} is radial: any outage would cut it apart.")


def _draw_gains(rng: np.random.Generator, count: int) -> ComplexArray:
    """What multiplies all phasors of a faulty PMU. Frozen values fall behind the turning angles."""
    size = rng.choice([-1, 1], count) * np.exp(rng.uniform(np.log(0.03), np.log(0.6), count))
    frozen = rng.normal(0, 0.02, count) + 1j * rng.uniform(-np.pi, np.pi, count)
    gains: ComplexArray = np.exp(np.choose(rng.integers(3, size=count), [1j * size, size, frozen]))
    return gains
