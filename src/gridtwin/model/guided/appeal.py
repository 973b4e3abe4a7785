"""The last word after the network's rounds: priors that fail themselves convict no phasor."""

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph, Problem

SOLVES = 3


def appeal(
    graph: FactorGraph, problem: Problem, believed: BoolArray, trust: FloatArray, fit: Fit
) -> tuple[Problem, BoolArray, FloatArray, Fit] | None:
    """Take such phasors back, and drop the priors that then misfit. None if there are none."""
    channels = len(problem.readings.used)
    restored = _wronged(graph, problem, believed, ~believed | (trust < 0.5), fit)
    if restored is None:
        return None
    problem = graph.reclosed(problem, restored)
    believed, trust = believed.copy(), trust.copy()
    changed = np.append(restored, np.zeros(len(trust) - channels, np.bool_))
    for attempt in range(SOLVES):
        believed[changed] = trust[changed] = not attempt
        problem = graph.revise(problem)
        fit = graph.solve(trust)
        changed = (fit.chi_square > graph.threshold) & (trust > 0)
        changed[:channels] = False
        if not changed.any():
            break
    return problem, believed, trust, fit


def _wronged(
    graph: FactorGraph, problem: Problem, believed: BoolArray, doubted: BoolArray, fit: Fit
) -> BoolArray | None:
    """The doubted phasors that no other accuses, if all lie beside priors that fail."""
    fleet, testimony = graph.fleet, problem.guess.testimony
    channels, near, far = len(fleet.channels), fleet.channels.bus, fleet.far_bus
    if testimony.discord:
        return None
    appealing = problem.readings.used & doubted[:channels] & ~testimony.accused
    if not appealing.any():
        return None
    # With several lines open the grid may be coming apart, and a doubt is enough.
    coming_apart = len(problem.open_branches) > 1
    failing = ~believed | (doubted & (coming_apart | (fit.chi_square > graph.threshold)))
    # No prior knows the angle of an island.
    shaken = ~np.isin(graph.island, graph.island[near[fleet.is_voltage & ~doubted[:channels]]])
    shaken[graph.priors.buses[failing[channels:]]] = True
    beside = shaken[near] | shaken[far]
    # A voltage moves every bus that its PMU's currents lead to.
    beside |= fleet.is_voltage & np.isin(near, near[beside])
    # One gross error elsewhere shows that the instruments do fail.
    elsewhere = appealing & ~beside & ~believed[:channels] & problem.present[:channels]
    wronged = appealing & beside
    return wronged if wronged.any() and not elsewhere.any() else None
