"""The implicit trapezoidal rule, with machines and network solved in turn until they agree.

    T (x − x₀) = h (f + f₀) / 2,  0 = g

Newton's matrix is that of the machines alone, each against a fixed terminal voltage. It has a small
block for each machine, does not change as the angles turn, and is kept for as long as it works.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.simulation.plants.machines import Machines
from gridtwin.simulation.power_flow import UnsolvableError

INTERNAL_TOLERANCE_PU = 2e-6
"""Of the last correction to the machines' internal voltages, which are all that the grid sees."""
TOLERANCE = 1e-3
"""Of the last correction to any variable."""
ITERATIONS = 30
_RENEW_EVERY = 6
_INSTANT_S = 1e-6
"""A step of no length at all would leave filters whose time constants are 0 undetermined."""

Terminals = Callable[[ComplexArray], ComplexArray]
"""The network: the ports' voltages, from the machines' internal ones."""


class Trapezoid:
    def __init__(self, machines: Machines) -> None:
        self._machines = machines
        # A lag whose time constant is 0 is an algebraic equation.
        self._differential = machines.time_constant != 0
        self._factors: SuperLU[np.float64] | None = None
        self._factored_for: tuple[float, bytes] | None = None
        self.restart()

    def restart(self) -> None:
        self.state = self._machines.initial.copy()
        self._rates = np.zeros_like(self.state)
        self._trend = np.zeros_like(self.state)

    @np.errstate(all="ignore")
    def step(self, time_s: float, step_s: float, terminals: Terminals) -> None:
        """Go on to `time_s`. A step of 0 settles what jumps when the network is switched.

        Raises UnsolvableError, and keeps its state, if the iteration does not converge.
        """
        machines, start = self._machines, self.state
        weight = np.where(self._differential, step_s / 2 or _INSTANT_S, 1)
        known = np.where(self._differential, step_s / 2 * self._rates, 0)
        state = start + step_s * self._trend
        internal = machines.internal_pu(state)
        for iteration in range(ITERATIONS):
            machines.connect(state, terminals(internal))
            values, held = machines.evaluate(time_s, state, iteration)
            residual = machines.time_constant * (state - start) - weight * values - known
            residual[held] = 0
            stale = iteration % _RENEW_EVERY == _RENEW_EVERY - 1
            correction = self._factored(step_s, weight, held, stale).solve(residual)
            state -= correction
            size = np.abs(correction).max()
            if not size < np.inf:
                raise UnsolvableError("The machines' equations have no solution.")
            before, internal = internal, machines.internal_pu(state)
            if size < TOLERANCE and np.abs(internal - before).max() < INTERNAL_TOLERANCE_PU:
                break
        else:
            raise UnsolvableError("The machines' equations do not converge.")
        self.state = state
        if step_s:
            self._trend = (state - start) / step_s
            # f after the last correction, by the rule itself, which saves evaluating it.
            self._rates = 2 * machines.time_constant * self._trend - self._rates
        else:
            self._trend = np.zeros_like(state)
            self._rates = machines.time_constant * (state - start) / _INSTANT_S
        self._rates[held] = 0

    def _factored(
        self, step_s: float, weight: FloatArray, held: IntArray, stale: bool
    ) -> "SuperLU[np.float64]":
        key = (round(step_s, 9), held.tobytes())
        if self._factors is None or stale or key != self._factored_for:
            weight, diagonal = weight.copy(), self._machines.time_constant.copy()
            weight[held], diagonal[held] = 0, 1
            slopes = sparse.diags_array(weight) @ self._machines.jacobian()
            try:
                self._factors = splu((sparse.diags_array(diagonal) - slopes).tocsc())
            except RuntimeError as error:
                raise UnsolvableError("The machines' equations are singular.") from error
            self._factored_for = key
        return self._factors
