"""Weighted least squares over bus voltages, on a pattern that never changes.

A *factor* says that a complex linear combination of voltages is near a target. Its error has
independent parts along a complex axis and across it. A missing factor has zero trust.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, as_indices
from gridtwin.model.algebra import solving
from gridtwin.model.algebra.amendment import Workspace, amend, workspace
from gridtwin.model.algebra.cholesky import substitute
from gridtwin.model.algebra.compiled import aligned_zeros
from gridtwin.model.algebra.equations import (
    Factors,
    add_pulls,
    descend,
    find_residuals,
    leave_one_out,
    predict,
    residuals_of,
    whiten,
)
from gridtwin.model.algebra.pattern import Pattern, clique_slots
from gridtwin.model.algebra.regions import Adjusted, reach, restricted

NEGLIGIBLE = 0.05
"""An amendment leaves out the corrections to variances that are under this share of them."""
_CACHED_BUSES = 256


class Fit(NamedTuple):
    """How each factor agrees with all the others, whatever its own trust."""

    chi_square: FloatArray
    """Of its difference from what the others predict; two degrees of freedom."""
    miss: FloatArray
    """That difference squared, in units of the factor's own standard deviation."""
    leverage: FloatArray
    """At full trust, in its least redundant direction: 1 where nothing else checks it."""


class LeastSquares:
    """Factor `rows[k]` holds the voltage of `buses[k]` with the k-th coefficient.

    No factor is taken to fix voltages closer than `resolution_pu`. One that would is an equality
    for every purpose, and its weight would only cost the normal equations their precision.
    """

    def __init__(self, rows: IntArray, buses: IntArray, size: int, resolution_pu: float) -> None:
        self._pattern = pattern = Pattern(rows, buses, size)
        # Factors are kept by the part of the matrix that they add to, to hold it in the cache,
        # and within it by their number of buses, so that the kernels' branches are predictable.
        sizes = np.bincount(np.unique(rows * size + buses) // size)
        first = np.full(len(sizes), size)
        np.minimum.at(first, rows, pattern.position[buses])
        order = as_indices(np.lexsort((sizes, first // _CACHED_BUSES)))
        self._rank, self.pairs = np.argsort(order), np.arange(len(sizes))
        keys, self._entry = np.unique(
            self._rank[rows] * size + pattern.position[buses], return_inverse=True
        )
        self._start = as_indices(np.searchsorted(keys // size, np.arange(rows.max() + 2)))
        self._position = as_indices(keys % size)
        self._slots = clique_slots(self._start, self._position, pattern.start, pattern.row)
        self._resolution_pu = resolution_pu
        self._coefficient = np.zeros(len(keys), np.complex128)
        self._least_variance = np.zeros(len(self._start) - 1)
        self._whitened = aligned_zeros((len(keys), 4))
        self._target = np.zeros((len(self._start) - 1, 2))
        self._factor = aligned_zeros((len(pattern.row), 4))
        self._inverse = aligned_zeros(self._factor.shape)
        self._solution = np.zeros((size, 2))
        self._voltage_pu = self._solution.view(np.complex128)[:, 0]
        self._trust = np.ones(len(self._target))
        self._moments = np.empty((5, 0))
        self._pull = np.zeros_like(self._solution)
        """What the amendments since the last solution pull it with."""
        self._amendments, self._settled = 0, True
        self.most_amendments = int(0.8 * math.sqrt(size))
        """More are not worth their approximations, or on a smaller grid their time."""
        self._diagonal = pattern.start[pattern.position]
        self._equations = (order, self._start, self._position, self._whitened, self._target)
        self._gain = (pattern.start, pattern.row, pattern.panels, pattern.updates, self._factor)
        self._unpinned = self._diagonal[:0]
        self.system = self._equations, self._slots, self._trust, self._gain, self._solution
        self.whitening = self._equations, self._coefficient, self._least_variance
        self.answer = self._solution, self._inverse, pattern.position, self._diagonal
        """These three and `pairs` are for compiled code. The arrays in them are never replaced."""

    def set_coefficients(self, coefficients: ComplexArray) -> None:
        self._coefficient[:] = 0
        np.add.at(self._coefficient, self._entry, coefficients)
        largest = np.maximum.reduceat(np.abs(self._coefficient), self._start[:-1])
        self._least_variance[:] = (self._resolution_pu * largest) ** 2

    def set_factors(self, factors: Factors, only: IntArray | None = None) -> None:
        """Take one snapshot's targets and variances, all finite: of all factors, or `only` some."""
        whiten(self.whitening, self.pairs if only is None else self._rank[only], factors)

    def solve(self, trust: FloatArray) -> None:
        """Factorise and solve with each factor's weight scaled by its trust.

        Factors past the end of `trust` keep theirs, which is 1 at first.
        """
        self._trust[: len(trust)] = trust
        self._settled = True
        solving.solve(self.system, self._unpinned)

    def keep(self) -> Callable[[], None]:
        """Returns a function that brings the last solution back, without solving again."""
        arrays = self._trust, self._factor, self._inverse, self._solution, self._moments
        kept = [array.copy() for array in arrays]

        def restore() -> None:
            for array, values in zip(arrays, kept, strict=True):
                array[:] = values

        return restore

    @property
    def voltage_pu(self) -> ComplexArray:
        return solving.voltages(self.answer)

    def misses(self, factors: IntArray) -> FloatArray:
        """These factors' squared residuals at the last solution, in their variances."""
        residuals = residuals_of(self._equations, self._solution, self._rank[factors])
        return residuals[:, 0] ** 2 + residuals[:, 1] ** 2

    def fit(self, count: int) -> Fit:
        """Test each of the first `count` factors against the last solution."""
        if self._moments.shape[1] != count:
            self._moments = np.empty((5, count))
        return Fit(*solving.fit(self.system, self._inverse, self._moments))

    def amend(
        self,
        trust: FloatArray,
        changes: tuple[IntArray, FloatArray],
        fit: Fit,
        threshold: float = math.inf,
        negligible: float = NEGLIGIBLE,
    ) -> Fit:
        """Give some factors new trusts, at a cost for each. It changes `trust` and the last `fit`.

        The worst misfit goes first. A change is left out if those before it have taken its
        factor's chi-square across the threshold. The voltages follow only with `settle`.
        """
        changed, wanted = changes
        if len(changed) <= self.most_amendments:
            chi_square, before = fit.chi_square[changed], self._trust[changed]
            order = np.where(chi_square > threshold, -chi_square, chi_square).argsort()
            pairs = self._rank[changed]
            exact = amend(
                self._equations,
                (self._pattern.start, self._pattern.row, self._factor, self._inverse),
                self._workspace,
                (self._trust, self._moments, fit[:]),
                (pairs[order], wanted[order], chi_square[order]),
                (threshold, negligible),
                self._amendments,
            )
            self._amendments += len(changed)
            trust[changed] = wanted = self._trust[changed]
            if exact:
                if self._settled:
                    self._pull[:], self._settled = 0, False
                # The solution was a minimum, so only the factors whose trust has changed pull.
                add_pulls(self._equations, self._solution, pairs, wanted - before, self._pull)
                return fit
        trust[changed] = wanted
        self.solve(trust)
        return self.fit(len(trust))

    def settle(self) -> None:
        """Move the voltages by all the amendments so far."""
        if not self._settled:
            substitute(self._pattern.start, self._pattern.row, self._factor, self._pull)
            self._solution += self._pull
            self._settled = True

    def retest(self) -> Fit:
        """Settle, and test with the exact residuals. An amendment corrects only the nearer ones."""
        self.settle()
        find_residuals(self._equations, self._solution, self._moments)
        return Fit(*leave_one_out(self._moments, self._trust))

    def around(self, buses: BoolArray) -> tuple[BoolArray, BoolArray]:
        """The factors that hold one of these buses, and all the buses that they hold."""
        position, placed = self._pattern.position, np.empty_like(buses)
        placed[position] = buses
        factors, reached = reach(self._equations, self._workspace[:2], placed)
        return factors, reached[position]

    def adjusted(self, free: BoolArray, factors: IntArray, trust: FloatArray) -> Adjusted:
        """The last solution with only the free buses moved, to fit today's factors and these new
        trusts in some of them."""
        position, placed, trusts = self._pattern.position, np.empty_like(free), self._trust.copy()
        placed[position], trusts[factors] = free, trust
        holding = np.flatnonzero(reach(self._equations, self._workspace[:2], placed)[0])
        part = self._solution, placed, self._rank[holding]
        equations, slots, gain = restricted(self._equations, self._gain, *part)
        moved, trust = np.flatnonzero(placed), trusts[holding]
        step, inverse = np.empty((len(moved), 2)), np.empty_like(gain[-1])
        system = equations, slots, trust, gain, step
        solving.solve(system, self._unpinned)
        statistics = solving.fit(system, inverse, np.empty((5, len(holding))))
        voltage_pu, sigma_pu = self._voltage_pu.copy(), np.zeros(len(free))
        voltage_pu[moved] += step.view(np.complex128)[:, 0]
        sigma_pu[moved] = solving.root_traces(inverse, gain[0][:-1])
        chi_square = np.zeros(len(trusts))
        chi_square[holding] = statistics[0]
        return Adjusted(voltage_pu[position], sigma_pu[position], chi_square)

    @cached_property
    def _workspace(self) -> Workspace:
        return workspace(self._start, self._position, len(self._solution))

    @property
    def sigma_pu(self) -> FloatArray:
        """The root of each bus's total variance, as of the last `fit`."""
        return solving.root_traces(self._inverse, self._diagonal)

    @property
    def variances(self) -> FloatArray:
        """Shape (buses, 2): of each real and each imaginary part, as of the last `fit`."""
        variances: FloatArray = np.abs(self._inverse[self._diagonal][:, [0, 3]])
        return variances

    def residuals(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Shape (count, 2), along and across, as of the last `fit`: each factor's residual in σ,
        and the share of its variance that is expected there."""
        moments = np.empty((5, count))
        predict(self._equations, self._slots, self._solution, self._inverse, moments)
        leverage = moments[2, :, None] + moments[3, :, None] * [1, -1]
        return moments[:2].T, np.maximum(1 - self._trust[:count, None] * leverage, 0)

    def covariances(self, part: int) -> FloatArray:
        """Of one of the flattened `variances` with all of them."""
        column = np.zeros_like(self._solution)
        column[self._pattern.position[part // 2], part % 2] = 1
        return self._inverse_times(column)

    def draw_errors(self, rng: np.random.Generator) -> ComplexArray:
        """An error that the last solution might have."""
        order, start, position, whitened, target = self._equations
        noise, pull = rng.standard_normal(target.shape), np.zeros_like(self._solution)
        equations = (order, start, position, whitened, noise)
        descend(equations, np.sqrt(self._trust), np.zeros_like(pull), pull)
        return self._inverse_times(pull).view(np.complex128)[:, 0]

    def _inverse_times(self, by_position: FloatArray) -> FloatArray:
        substitute(self._pattern.start, self._pattern.row, self._factor, by_position)
        return by_position[self._pattern.position]

    def trust_gradient(self, gradient: ComplexArray) -> FloatArray:
        """A loss's derivative by each trust, from its derivative by each voltage."""
        adjoint = np.empty_like(self._solution)
        adjoint[self._pattern.position] = gradient.view(np.float64).reshape(-1, 2)
        substitute(self._pattern.start, self._pattern.row, self._factor, adjoint)
        residual = self._target.view(np.complex128)[:, 0] - self._image(self._solution)
        return (self._image(adjoint).conj() * residual).real[self._rank]

    def squared_errors(self, voltage_pu: ComplexArray) -> FloatArray:
        """Each factor's squared error if this is the true state, in units of its variance."""
        state = np.empty_like(self._solution)
        state[self._pattern.position] = voltage_pu.view(np.float64).reshape(-1, 2)
        errors = self._target.view(np.complex128)[:, 0] - self._image(state)
        return np.abs(errors[self._rank]) ** 2

    def _image(self, state: FloatArray) -> ComplexArray:
        """H x, with each factor's two equations as one complex number."""
        terms = np.einsum("eij,ej->ei", self._whitened.reshape(-1, 2, 2), state[self._position])
        return np.add.reduceat(terms.view(np.complex128)[:, 0], self._start[:-1])
