"""The fewest causes that account for a step, the best supported first."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.analytics.causes.evidence import Fit, Weighed
from gridtwin.analytics.causes.laws import CALM, FAULTED, ROUGH, SAGGING, SWINGING, Temper, laws_of
from gridtwin.analytics.causes.region import Beliefs, Region
from gridtwin.analytics.causes.suspects import LEAST_SAG_PU, Kind, Suspects, branches, suspects_of
from gridtwin.analytics.steps import Step
from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet

ENOUGH = 10.0
"""The log odds that a first cause needs. Each further one needs ENOUGH_AGAIN."""
ENOUGH_AGAIN = 30.0
ENOUGH_ANYWAY = 4.0
"""Where it is beyond doubt that there is a cause."""
RIVAL = 2.0
"""A suspect within these log odds of the best cannot be told from it."""
MOST_CAUSES, MOST_REGIONS = 4, 3
_FAULTS = (Kind.BUS_FAULT, Kind.BRANCH_FAULT)


@dataclass(frozen=True)
class Cause:
    kind: Kind
    place: int
    """A row of the branches, buses, PMUs or channels, as its kind says."""
    start_ns: int
    size: complex
    """In per unit: the power that a branch carried, that a load or a generator added, or the
    current into a fault against the voltage before. Else a gain less 1, a share or an error."""
    before: complex = 0j
    """The power of the load or the generators, or the channel's phasor."""
    rival: int | None = None
    """Another place that fits about as well."""
    position: float | None = None


@dataclass(frozen=True, eq=False)
class _Choice:
    temper: Temper
    fit: Fit
    weighed: Weighed
    index: int
    rival: int | None

    @property
    def log_odds(self) -> float:
        return float(self.weighed.log_odds[self.index])


def explain(fleet: Fleet, step: Step, beliefs: Beliefs, switched: IntArray) -> list[Cause]:
    """`beliefs` are of the time before. The `switched` branches are known to have changed since."""
    causes: dict[tuple[Kind, int], Cause] = {}
    seeds = step.witnesses[~beliefs.wrong[step.witnesses]]
    enough = 0 if step.brief else ENOUGH_ANYWAY if step.beyond_doubt else ENOUGH
    for _ in range(MOST_REGIONS):
        seeds = seeds[~beliefs.apart[fleet.channels.bus[seeds]]]
        if not len(seeds) or any(kind in (Kind.ALL_LOADS, *_FAULTS) for kind, _ in causes):
            break
        region = Region(fleet, step, beliefs, seeds)
        if len(region.channels) and len(region.branches):
            causes = {
                (one.kind, one.place): one for one in _causes(region, switched, enough)
            } | causes
        seeds = seeds[region.index[fleet.channels.bus[seeds]] < 0]
        enough = ENOUGH_AGAIN if causes or len(switched) else enough
    return list(causes.values())


def _causes(region: Region, switched: IntArray, enough: float) -> list[Cause]:
    tempers = [CALM, ROUGH, SWINGING]
    if region.sag_pu >= LEAST_SAG_PU:
        tempers = [FAULTED] if region.step.brief else [*tempers, FAULTED]
    known = np.flatnonzero(np.isin(region.branches, switched)).tolist()
    chosen: list[_Choice] = []

    def taken(guess_pu: ComplexArray, choices: Sequence[_Choice]) -> list[Suspects]:
        wide = 0.1 + 10 * region.current_step_pu
        every = branches(region, guess_pu) if known else None
        given = [_freed(every.only(index), np.array([wide, wide, 0])) for index in known if every]
        return given + [_settled(one) for one in choices]

    # Beside another cause, a strict temper would find one more in every machine that gives way.
    step = region.step
    lenient = tempers if step.brief else [SWINGING] if step.swings else [SAGGING, *tempers[2:]]
    # The laws are linear about a guess, which a first and lenient look provides.
    guess = region.voltage_pu
    first = _choose(region, guess, tempers[2:] or tempers, taken(guess, ()))
    guess = Fit(laws_of(region, guess, first.temper), taken(guess, [first])).voltage_pu
    while len(chosen) < MOST_CAUSES:
        further = chosen or known or step.after_fault
        stirred = further or (step.unsettled and step.swings)
        best = _choose(region, guess, lenient if stirred else tempers, taken(guess, chosen))
        if best.log_odds < (ENOUGH_AGAIN if further else enough):
            break
        chosen.append(best)
        if best.temper.faulted or _fits(best):
            break
    if len(chosen) > 1:
        # Each was chosen while the later ones still bent the fit.
        for index in range(len(chosen) - 1):
            others = chosen[:index] + chosen[index + 1 :]
            chosen[index] = _choose(region, guess, lenient, taken(guess, others))
        chosen = [one for one in chosen if one.log_odds >= ENOUGH_AGAIN] or chosen[-1:]
    causes = [_described(region, one) for one in chosen]
    # One phasor that misfits beside an event on the grid more likely shows the model's fault.
    # One that never rests has had a burst of outliers, which is no event.
    on_grid = known or any(one.kind not in (Kind.PMU, Kind.CHANNEL) for one in causes)
    lasting = step.steady & (not on_grid)
    causes = [one for one in causes if one.kind != Kind.CHANNEL or lasting[one.place]]
    if step.steady[step.witnesses].any():
        return causes
    # Power that jumps at a generator's bus and then never rests is the machine's own swing.
    machines = region.buses[region.generating]
    swung = (Kind.LOAD, Kind.GENERATION)
    return [one for one in causes if not (one.kind in swung and one.place in machines)]


def _choose(
    region: Region, guess_pu: ComplexArray, tempers: Sequence[Temper], taken: Sequence[Suspects]
) -> _Choice:
    """The likeliest suspect. Its odds are against the likeliest temper without any."""
    choices: list[_Choice] = []
    families: dict[bool, list[Suspects]] = {}
    for temper in tempers:
        fit = Fit(laws_of(region, guess_pu, temper), taken)
        if temper.faulted not in families:
            found = suspects_of(region, guess_pu, temper.faulted)
            families[temper.faulted] = [_without(one, taken) for one in found if len(one.places)]
        weighed = [fit.weigh(one) for one in families[temper.faulted]]
        best, index = _likeliest(region, weighed)
        choices.append(_Choice(temper, fit, best, index, _rival(best, index)))
        if _fits(choices[-1]) and FAULTED not in tempers:
            break
    winner = max(choices, key=lambda one: one.fit.log_evidence + one.log_odds)
    handicap = max(one.fit.log_evidence for one in choices) - winner.fit.log_evidence
    odds = winner.weighed.log_odds - handicap
    return replace(winner, weighed=replace(winner.weighed, log_odds=odds))


def _likeliest(region: Region, weighed: Sequence[Weighed]) -> tuple[Weighed, int]:
    """The only way to a bus is no suspect: its opening is the loss of what lies behind it."""
    while True:
        best = max(weighed, key=lambda one: one.log_odds.max())
        index = int(best.log_odds.argmax())
        possible = best.suspects.kind == Kind.BRANCH and best.log_odds[index] > -np.inf
        if not (possible and region.is_only_way(int(best.suspects.places[index]))):
            return best, index
        best.log_odds[index] = best.suspects.log_prior[index] = -np.inf


def _fits(choice: _Choice) -> bool:
    """Whether nothing is left to explain."""
    left = choice.fit.chi_square - max(choice.weighed.relief[choice.index], 0)
    return bool(left < choice.fit.freedom + 2 * math.sqrt(2 * choice.fit.freedom)) and (
        choice.temper is CALM
    )


def _rival(weighed: Weighed, index: int) -> int | None:
    near = np.flatnonzero(weighed.log_odds > weighed.log_odds[index] - RIVAL)
    near = near[near != index]
    if not len(near):
        return None
    return int(weighed.suspects.places[near[weighed.log_odds[near].argmax()]])


def _without(suspects: Suspects, taken: Sequence[Suspects]) -> Suspects:
    places = [one.places[0] for one in taken if one.kind == suspects.kind]
    if not places:
        return suspects
    spent = np.isin(suspects.places, places)
    return replace(suspects, log_prior=np.where(spent, -np.inf, suspects.log_prior))


def _settled(choice: _Choice) -> Suspects:
    one, sizes = choice.weighed.suspects.only(choice.index), choice.weighed.sizes[choice.index]
    wider = np.where(np.arange(len(sizes)) < 2, np.abs(sizes[:2]).sum(), 0)
    return _freed(replace(one, mean=sizes[None]), wider)


def _freed(one: Suspects, wider: FloatArray) -> Suspects:
    return replace(one, sigma=one.sigma + wider)


def _described(region: Region, choice: _Choice) -> Cause:
    suspects, index = choice.weighed.suspects, choice.index
    kind, place, sizes = suspects.kind, int(suspects.places[index]), choice.weighed.sizes[index]
    size, before = complex(sizes[0], sizes[1]), 0j
    if kind in (Kind.BRANCH, Kind.BRANCH_FAULT):
        bus = region.index[region.fleet.network.branches.from_bus[place]]
    else:
        bus = region.index[place] if kind not in (Kind.PMU, Kind.CHANNEL) else 0
    voltage = complex(region.voltage_pu[bus])
    match kind:
        case Kind.BRANCH:
            size = voltage * complex(region.flow_pu[0][index]).conjugate()
        case Kind.LOAD:
            before = -voltage * complex(region.load_pu[bus]).conjugate()
            size = abs(voltage) * size.conjugate() * cmath.rect(1, cmath.phase(before + 1e-12))
        case Kind.GENERATOR_TRIP | Kind.GENERATION:
            before, size = voltage * complex(region.output_pu[bus]).conjugate(), size * abs(voltage)
        case Kind.BUS_FAULT | Kind.BRANCH_FAULT:
            size *= abs(voltage) / voltage
        case Kind.CHANNEL:
            before = complex(region.before[region.row[place]])
    position = None if suspects.position is None else float(suspects.position[index])
    return Cause(kind, place, region.step.start_ns, size, before, choice.rival, position)
