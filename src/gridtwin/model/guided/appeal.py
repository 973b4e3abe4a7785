"""The last word after the network's rounds: priors that fail themselves convict no phasor."""

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, Indices, IntArray
from gridtwin.model.algebra.compiled import compiled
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
    """Of the doubted phasors that no other accuses: an island's last voltage, whose angle no prior
    knows, and those beside priors that fail."""
    fleet, testimony = graph.fleet, problem.guess.testimony
    channels, near, far = len(fleet.channels), fleet.channels.bus, fleet.far_bus
    appealing = problem.readings.used & doubted[:channels] & ~testimony.accused
    if not appealing.any():
        return None
    anchored, wronged = _anchors(graph.island, near, graph.profile.voltages, believed)
    wronged &= appealing
    if not testimony.discord:
        failing = ~believed | doubted & (problem.coming_apart | (fit.chi_square > graph.threshold))
        shaken = ~anchored[graph.island]
        shaken[graph.priors.buses[failing[channels:]]] = True
        # A voltage moves every bus that its PMU's currents lead to.
        moving = np.zeros_like(shaken)
        moving[near[shaken[near] | shaken[far]]] = True
        beside = shaken[near] | shaken[far] | (fleet.is_voltage & moving[near])
        # One gross error elsewhere shows that the instruments do fail.
        if not (appealing & ~beside & (problem.present & ~believed)[:channels]).any():
            wronged = appealing & beside
    return wronged if wronged.any() else None


@compiled
def _anchors(
    island: IntArray, bus: IntArray, voltages: Indices, believed: BoolArray
) -> tuple[BoolArray, BoolArray]:
    """The islands that have a believed voltage, and the voltage channels of the others."""
    anchored, adrift = np.zeros(len(island), np.bool_), np.zeros(len(bus), np.bool_)
    for k in voltages:
        if believed[k]:
            anchored[island[bus[k]]] = True
    for k in voltages:
        adrift[k] = not anchored[island[bus[k]]]
    return anchored, adrift
