"""The last word after the network's rounds: priors that fail themselves convict no phasor."""

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, Indices, IntArray
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.problems import Problem, Tables, coming_apart

SOLVES = 3


def appeal(
    graph: FactorGraph, problem: Problem, believed: BoolArray, trust: FloatArray, fit: Fit
) -> tuple[Problem, BoolArray, FloatArray, Fit] | None:
    """Take such phasors back, and drop the priors that then misfit. None if there are none."""
    channels = len(problem.readings.used)
    restored = wronged(graph.tables, problem, believed, trust, fit)
    if not restored.any():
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


@glue
def wronged(
    graph: Tables, problem: Problem, believed: BoolArray, trust: FloatArray, fit: Fit
) -> BoolArray:
    """Of the doubted phasors that no other accuses: an island's last voltage, whose angle no prior
    knows, and those beside priors that fail."""
    testimony = problem.guess.testimony
    return _wronged(
        (graph.own_bus, graph.channels[1], graph.channels[2], graph.island),
        graph.voltages,
        (problem.readings.used, testimony.accused, problem.present, believed),
        (trust, fit.chi_square),
        -np.inf if coming_apart(problem) else graph.threshold,
        not testimony.discord,
    )


@compiled
def _wronged(
    places: tuple[IntArray, IntArray, BoolArray, IntArray],
    voltages: Indices,
    standing: tuple[BoolArray, ...],
    weighed: tuple[FloatArray, FloatArray],
    threshold: float,
    agreeing: bool,
) -> BoolArray:
    near, far, is_voltage, island = places
    used, accused, present, believed = standing
    trust, chi_square = weighed
    appealing = np.empty_like(used)
    for k in range(len(used)):
        appealing[k] = used[k] & (not accused[k]) & ((not believed[k]) | (trust[k] < 0.5))
    if not appealing.any():
        return appealing
    anchored = np.zeros(len(island), np.bool_)
    for k in voltages:
        if believed[k]:
            anchored[island[near[k]]] = True
    if agreeing:
        shaken, moving = np.empty_like(anchored), np.zeros_like(anchored)
        for bus in range(len(island)):
            shaken[bus] = not anchored[island[bus]]
        for k in range(len(used), len(trust)):
            shaken[near[k]] |= (not believed[k]) | ((trust[k] < 0.5) & (chi_square[k] > threshold))
        # A voltage moves every bus that its PMU's currents lead to.
        for k in range(len(used)):
            moving[near[k]] |= shaken[near[k]] | shaken[far[k]]
        beside, elsewhere = np.zeros_like(used), False
        for k in range(len(used)):
            if appealing[k]:
                beside[k] = shaken[near[k]] | shaken[far[k]] | (is_voltage[k] & moving[near[k]])
                elsewhere |= present[k] and not (beside[k] or believed[k])
        # One gross error elsewhere shows that the instruments do fail.
        if not elsewhere:
            return beside
    adrift = np.zeros_like(appealing)
    for k in voltages:
        adrift[k] = appealing[k] and not anchored[island[near[k]]]
    return adrift
