"""Each thing that could have happened in a region, as a few more unknowns in its laws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from gridtwin.analytics.causes.region import Region
from gridtwin.arrays import ComplexArray, FloatArray, IntArray

FAULT_POSITIONS = (0.15, 0.32, 0.5, 0.68, 0.85)
LEAST_SAG_PU = 0.05
LEAST_OUTPUT_PU = 0.04
_VOID = -1
"""The row of the laws that says nothing."""
_NEVER = -np.inf
_RESTLESS = 100.0
_EXPECTED = 5.0
"""Added to the log prior of undoing what is known to have happened."""


class Kind(Enum):
    BRANCH = auto()
    """It opens, or closes if it was open."""
    LOAD = auto()
    ALL_LOADS = auto()
    GENERATOR_TRIP = auto()
    GENERATION = auto()
    """Any other change of a generator, its return too."""
    BUS_FAULT = auto()
    BRANCH_FAULT = auto()
    PMU = auto()
    CHANNEL = auto()


@dataclass(frozen=True, eq=False)
class Suspects:
    """K causes of one kind. Each adds effect @ c to some rows, with c ~ N(mean, sigma²)."""

    kind: Kind
    places: IntArray
    """Rows in the grid or the fleet."""
    rows: IntArray
    """Shape (K, R)."""
    effect: ComplexArray
    """Shape (K, R, P)."""
    mean: FloatArray
    sigma: FloatArray
    """Shape (K, P), like `mean`."""
    log_prior: FloatArray
    ends: IntArray | None = None
    admittance: ComplexArray | None = None
    """Shape (K, 2), like `ends`. The mean of c[0] + j c[1] also has admittance @ x[ends]."""
    position: FloatArray | None = None

    def only(self, index: int) -> "Suspects":
        chosen = slice(index, index + 1)
        arrays = {name: one for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        return replace(self, **{name: one[chosen] for name, one in arrays.items()})  # type: ignore[arg-type]


def suspects_of(region: Region, guess_pu: ComplexArray, faulted: bool) -> Iterator[Suspects]:
    if faulted:
        yield from _faults(region)
    else:
        yield branches(region, guess_pu)
        if not region.step.after_fault:
            yield from _loads(region, guess_pu)
        yield from _generators(region, guess_pu)
    if not region.step.after_fault:
        yield from _instruments(region)


def branches(region: Region, guess_pu: ComplexArray) -> Suspects:
    """c is the current that the closed branch would take in at its from end after the step."""
    network, rows = region.fleet.network, region.branches
    ends, port = region.index[network.branches.ends[rows]], network.branches.two_port[rows]
    was_open = region.beliefs.open[rows]
    share = port[:, 1, 0] / port[:, 0, 0]
    charging = (port[:, 1, 1] - share * port[:, 0, 1]) * guess_pu[ends[:, 1]]
    at_ends = np.zeros((len(rows), 2, 3), np.complex128)
    at_ends[:, 0, :2], at_ends[:, 1] = (1, 1j), np.stack([share, 1j * share, charging], axis=1)
    at_ends *= np.where(was_open, 1, -1)[:, None, None]
    affected, effect = _on_branches(region, at_ends)

    flow, error = region.flow_pu
    current = flow + (port[:, 0] * (guess_pu - region.voltage_pu)[ends]).sum(axis=1)
    sigma = error + 0.1 * np.abs(flow) + 0.01 + 2e-4 * np.abs(port[:, 0, 1])
    # The estimate across an open branch is wrong if its neighbour in series is the open one.
    sigma += was_open * 2 * region.current_step_pu
    known = np.isfinite(current)
    log_prior = np.where(known, was_open * _EXPECTED, _NEVER) + _by_own_currents(region)
    current, sigma = np.where(known, current, 0), np.where(known, sigma, 100)
    mean = np.stack([current.real, current.imag, np.ones(len(rows))], axis=1)
    sigmas = np.stack([sigma, sigma, np.full(len(rows), 0.1)], axis=1)
    return Suspects(Kind.BRANCH, rows, affected, effect, mean, sigmas, log_prior, ends, port[:, 0])


def _by_own_currents(region: Region) -> FloatArray:
    """A measured branch has opened only if it now reads nothing, and closed only if it does not."""
    branch, size = region.fleet.channels.branch[region.channels], len(region.beliefs.open)
    noise = 4 * np.sqrt(region.step.variance[region.channels])
    before, after, on = np.abs(region.before), np.abs(region.after), branch >= 0
    carrying = np.bincount(branch[on], (after > noise + 0.05 * before)[on], size) > 0
    measured = np.bincount(branch[on], minlength=size) > 0
    fits = np.where(region.beliefs.open, carrying, ~carrying)
    # Any other cause would leave a current within its noise of zero only by coincidence.
    odds = np.log(np.clip(0.16 * before**2 / noise**2, 1, 100)) * (after < noise)
    coincidence = np.bincount(branch[on], odds[on], size)
    return np.where(measured, np.where(fits, coincidence, _NEVER), 0)[region.branches]


def _on_branches(region: Region, at_ends: ComplexArray) -> tuple[IntArray, ComplexArray]:
    """The rows and effects of further currents into each branch at its two ends."""
    model, count = region.fleet.model, len(region.branches)
    terms = np.flatnonzero(
        np.isin(model.branch, region.branches) & (region.row[model.channel] >= 0)
    )
    owner = np.searchsorted(region.branches, model.branch[terms])
    terms = _grouped(owner, terms, count)
    buses = region.index[region.fleet.network.branches.ends[region.branches]]
    channels = np.where(terms >= 0, region.row[model.channel[terms]], _VOID)
    on_channels = at_ends[np.arange(count)[:, None], model.end[terms]] * (terms >= 0)[..., None]
    rows = np.concatenate([len(region.channels) + buses, channels], axis=1)
    return rows, np.concatenate([at_ends, on_channels], axis=1)


def _loads(region: Region, guess_pu: ComplexArray) -> Iterator[Suspects]:
    """c is the current that is drawn in addition, along the load's own and across it, and how far
    that pulls the voltage of a generator at the same bus from its setpoint."""
    at = np.flatnonzero(region.interior)
    load = (region.load_pu * np.exp(1j * np.angle(guess_pu / region.voltage_pu)))[at]
    size = np.abs(load)
    axis = np.exp(1j * np.angle(np.where(size > 0, -load, guess_pu[at])))
    effect = np.zeros((len(at), 2, 3), np.complex128)
    effect[:, 0, 0], effect[:, 0, 1], effect[:, 1, 2] = axis, 1j * axis, -guess_pu[at]
    sag = np.full(len(at), 1e-4 + region.voltage_step_pu)
    sigma = np.stack([size + 0.05, 0.2 * size + 0.02, sag], axis=1)
    rows = len(region.channels) + np.stack([at, len(region.buses) + at], axis=1)
    log_prior = np.where(size > 0, 0.0, -6.0)
    yield Suspects(Kind.LOAD, region.buses[at], rows, effect, 0 * sigma, sigma, log_prior)
    # c is the share by which all loads rise, and that by which all generators follow.
    active = (region.output_pu / region.voltage_pu).real[at] * guess_pu[at]
    effect = np.stack([-load - active, -active], axis=1)[None]
    mean, sigma = np.zeros((1, 2)), np.array([[0.1, 0.05]])
    yield Suspects(Kind.ALL_LOADS, np.array([-1]), rows.T[:1], effect, mean, sigma, np.ones(1))


def _generators(region: Region, guess_pu: ComplexArray) -> Iterator[Suspects]:
    """c is the further active and lagging current, and how far the voltage leaves its setpoint."""
    at = np.flatnonzero((region.units > 0) & region.interior)
    direction, first = np.exp(1j * np.angle(guess_pu[at])), len(region.channels)
    rows = np.stack([first + at, first + len(region.buses) + at], axis=1)
    effect = np.zeros((len(at), 2, 3), np.complex128)
    effect[:, 0, 0], effect[:, 0, 1], effect[:, 1, 2] = -direction, 1j * direction, -direction
    output = region.output_pu[at] / np.exp(1j * np.angle(region.voltage_pu[at]))
    mean, free = (
        np.stack([-output.real, output.imag, np.zeros(len(at))], axis=1),
        np.full(len(at), 0.05),
    )
    error = 0.1 * np.abs(mean[:, :2]) + region.output_error_pu[at] + 0.01
    sigma, running = np.column_stack([error, free]), region.generating[at]
    # A fault leaves every machine's reactive power unsettled.
    telling = np.abs(output.real if region.step.after_fault else output) > LEAST_OUTPUT_PU
    log_prior = np.where(running & telling, 1.0, _NEVER)
    yield Suspects(Kind.GENERATOR_TRIP, region.buses[at], rows, effect, mean, sigma, log_prior)
    sigma = np.stack([0.6 * region.rating_pu[at], 0.3 * region.rating_pu[at], free], axis=1)
    log_prior = np.where(running, _NEVER if region.step.after_fault else -4.0, _EXPECTED)
    yield Suspects(Kind.GENERATION, region.buses[at], rows, effect, 0 * mean, sigma, log_prior)


def _faults(region: Region) -> Iterator[Suspects]:
    """c is the current into the fault."""
    at, size = np.flatnonzero(region.interior), 1 + 3 * region.current_step_pu
    fleet = region.fleet
    # The equipment at a bus feeds its short circuit as well as its branches.
    summed = np.flatnonzero(fleet.is_injection[region.channels])
    owner = region.index[fleet.channels.bus[region.channels[summed]]]
    rows = np.column_stack(
        [len(region.channels) + at, _grouped(owner, summed, len(region.buses))[at]]
    )
    effect = (rows != _VOID)[..., None] * np.array([1, 1j])
    sigma = np.full((len(at), 2), size)
    yield Suspects(
        Kind.BUS_FAULT, region.buses[at], rows, effect, 0 * sigma, sigma, np.zeros(len(at))
    )
    count = len(region.branches)
    sigma, log_prior = np.full((count, 2), size), np.where(region.beliefs.open, _NEVER, -2.0)
    for position in FAULT_POSITIONS:
        at_ends = np.outer([1 - position, position], [1, 1j])[None].repeat(count, axis=0)
        rows, effect = _on_branches(region, at_ends)
        fields = rows, effect, 0 * sigma, sigma, log_prior[region.branches]
        yield Suspects(
            Kind.BRANCH_FAULT, region.branches, *fields, position=np.full(count, position)
        )


def _instruments(region: Region) -> Iterator[Suspects]:
    """For a PMU c is its gain less 1, and for a channel the error itself."""
    fleet, rows = region.fleet, np.arange(len(region.channels))
    pmus, owner = np.unique(fleet.channels.pmu[region.channels], return_inverse=True)
    own = _grouped(owner, rows, len(pmus))
    effect = (region.before[own] * (own != _VOID))[..., None] * np.array([1, 1j])
    sigma = np.full((len(pmus), 2), 0.4)
    # Outliers that happen to follow one another are not at rest.
    rested = (region.step.steady[region.channels][own] & (own != _VOID)).any(axis=1)
    log_prior = np.where(
        region.beliefs.gain[pmus] != 1, _EXPECTED, np.where(rested, 0.0, -_RESTLESS)
    )
    yield Suspects(Kind.PMU, pmus, own, effect, 0 * sigma, sigma, log_prior)
    effect = np.tile(np.array([1, 1j]), (len(rows), 1, 1))
    sigma = (0.3 + np.abs(region.before))[:, None].repeat(2, axis=1)
    log_prior = np.where(region.step.steady[region.channels], -3.0, -_RESTLESS)
    fields = rows[:, None], effect, 0 * sigma, sigma, log_prior
    yield Suspects(Kind.CHANNEL, region.channels, *fields)


def _grouped(owner: IntArray, items: IntArray, count: int) -> IntArray:
    """A row for each of so many owners with its items, filled up with _VOID."""
    order = np.argsort(owner, kind="stable")
    within = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    table = np.full((count, within.max(initial=-1) + 1), _VOID)
    table[owner[order], within] = items[order]
    return table
