"""The steps of a least-squares solve, put together so that other compiled code can take them too.

On a small grid a call from Python costs as much as the step itself.
"""

import math

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, Indices, IntArray
from gridtwin.model.algebra.cholesky import factorise, select_inverse, substitute
from gridtwin.model.algebra.compiled import compiled, glue
from gridtwin.model.algebra.equations import (
    Equations,
    assemble,
    descend,
    leave_one_out,
    predict,
)
from gridtwin.model.algebra.pattern import Slots
from gridtwin.model.algebra.regions import Gain

MAX_REFINEMENTS = 12

System = tuple[Equations, Slots, FloatArray, Gain, FloatArray]
"""With each factor's trust, and last the solution, by position."""
Answer = tuple[FloatArray, FloatArray, IntArray, Indices]
"""The solution and the inverse, and each bus's position and diagonal block in them."""
Voltages = tuple[ComplexArray, FloatArray]
"""With their σ."""


@compiled
def solve(system: System, pinned: Indices) -> None:
    """The buses with these diagonal blocks come out as zero."""
    equations, slots, trust, (start, row, panels, updates, factor), solution = system
    factor.fill(0)
    solution.fill(0)
    for slot in pinned:
        factor[slot, 0] = factor[slot, 3] = 1
    assemble(equations, slots, trust, factor, solution)
    factorise(start, panels, updates, factor)
    substitute(start, row, factor, solution)


@compiled
def refine(system: System, tolerance_pu: float) -> float:
    """Correct the solution until a step is under the tolerance. Returns the chi-square."""
    equations, _, trust, (start, row, _, _, factor), solution = system
    for _ in range(MAX_REFINEMENTS):
        step = np.zeros(solution.shape)
        chi_square = descend(equations, trust, solution, step)
        substitute(start, row, factor, step)
        largest = 0.0
        for bus in range(len(step)):
            for part in range(2):
                solution[bus, part] += step[bus, part]
                largest = max(largest, abs(step[bus, part]))
        if largest < tolerance_pu:
            break
    return chi_square


@compiled
def fit(
    system: System, inverse: FloatArray, moments: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The `Fit` of as many factors as there are moments."""
    equations, slots, trust, (start, _, panels, updates, factor), solution = system
    select_inverse(start, panels, updates, factor, inverse)
    predict(equations, slots, solution, inverse, moments)
    return leave_one_out(moments, trust)


@glue
def tested(
    system: System, inverse: FloatArray, moments: FloatArray, trust: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Solve with these trusts in the first factors, and give their `fit`."""
    _copy(trust, system[2])
    solve(system, system[3][0][:0])
    return fit(system, inverse, moments)


@compiled
def _copy(values: FloatArray, to: FloatArray) -> None:
    for k in range(len(values)):
        to[k] = values[k]


@compiled
def voltages(answer: Answer) -> ComplexArray:
    solution, _, position, _ = answer
    voltage_pu = np.empty(len(position), np.complex128)
    for bus, at in enumerate(position):
        voltage_pu[bus] = complex(solution[at, 0], solution[at, 1])
    return voltage_pu


@compiled
def root_traces(blocks: FloatArray, slots: Indices) -> FloatArray:
    roots = np.empty(len(slots))
    for index, slot in enumerate(slots):
        roots[index] = math.sqrt(abs(blocks[slot, 0] + blocks[slot, 3]))
    return roots


@glue
def voltages_and_sigmas(answer: Answer) -> Voltages:
    return voltages(answer), root_traces(answer[1], answer[3])
