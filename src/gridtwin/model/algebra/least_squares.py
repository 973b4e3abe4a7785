"""Weighted least squares over bus voltages, on a pattern that never changes.

A *factor* says that a complex linear combination of voltages is near a target. Its error has
independent parts along a complex axis and across it. A missing factor has zero trust.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.model.algebra.blocks import (
    add_product,
    block,
    entries,
    load,
    scaled,
    store,
    transposed,
)
from gridtwin.model.algebra.cholesky import factorise, select_inverse, substitute
from gridtwin.model.algebra.pattern import Pattern, Slots
from gridtwin.model.compiled import aligned_zeros, compiled

MAX_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class Factors:
    target: ComplexArray
    axis: ComplexArray
    """Of length 1."""
    variance_along: FloatArray
    variance_across: FloatArray


@dataclass(frozen=True, eq=False)
class Fit:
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
        keys, self._entry = np.unique(rows * size + pattern.position[buses], return_inverse=True)
        self._start = np.searchsorted(keys // size, np.arange(rows.max() + 2))
        self._position = keys % size
        self._slots = pattern.clique_slots(self._start, self._position)
        self._resolution_pu = resolution_pu
        self._coefficient = np.zeros(len(keys), np.complex128)
        self._least_variance = np.zeros(len(self._start) - 1)
        self._whitened = aligned_zeros((len(keys), 4))
        self._target = np.zeros((len(self._start) - 1, 2))
        self._factor = aligned_zeros((len(pattern.row), 4))
        self._inverse = aligned_zeros(self._factor.shape)
        self._solution = np.zeros((size, 2))
        self._trust = np.zeros(len(self._target))

    def set_coefficients(self, coefficients: ComplexArray) -> None:
        self._coefficient[:] = 0
        np.add.at(self._coefficient, self._entry, coefficients)
        largest = np.maximum.reduceat(np.abs(self._coefficient), self._start[:-1])
        self._least_variance = (self._resolution_pu * largest) ** 2

    def set_factors(self, factors: Factors) -> None:
        """Take one snapshot's targets and variances, all finite."""
        _whiten(
            self._start,
            self._coefficient,
            self._least_variance,
            (factors.target, factors.axis, factors.variance_along, factors.variance_across),
            self._whitened,
            self._target,
        )

    def solve(self, trust: FloatArray, undetermined: BoolArray | None = None) -> None:
        """Factorise and solve with each factor's weight scaled by its trust.

        `undetermined` marks buses that no trusted factor touches; they come out as zero.
        """
        pattern, self._trust = self._pattern, trust
        self._factor.fill(0)
        if undetermined is not None:
            self._factor[pattern.start[pattern.position[undetermined]]] = (1, 0, 0, 1)
        _assemble(self._start, self._slots, self._whitened, trust, self._factor)
        factorise(pattern.start, pattern.panels, pattern.updates, self._factor)
        self._solution.fill(0)
        self._step()

    def refine(self, tolerance_pu: float) -> float:
        """Correct the solution until a step is under the tolerance. Returns the chi-square."""
        for _ in range(MAX_REFINEMENTS):
            step_pu, chi_square = self._step()
            if step_pu < tolerance_pu:
                break
        return chi_square

    @property
    def voltage_pu(self) -> ComplexArray:
        return self._solution.view(np.complex128)[:, 0].take(self._pattern.position)

    def fit(self, count: int) -> Fit:
        """Test each of the first `count` factors against the last solution."""
        pattern = self._pattern
        select_inverse(pattern.start, pattern.panels, pattern.updates, self._factor, self._inverse)
        moments, statistics = np.empty((5, count)), np.empty((3, count))
        _predict(self._system, self._slots, self._inverse, moments)
        _leave_one_out(moments, self._trust, statistics)
        return Fit(*statistics)

    @property
    def sigma_pu(self) -> FloatArray:
        """The root of each bus's total variance, as of the last `fit`."""
        blocks = self._inverse.take(self._pattern.start[self._pattern.position], axis=0)
        return np.sqrt(np.abs(blocks[:, 0] + blocks[:, 3]))

    def trust_gradient(self, gradient: ComplexArray) -> FloatArray:
        """A loss's derivative by each trust, from its derivative by each voltage."""
        adjoint = np.empty_like(self._solution)
        adjoint[self._pattern.position] = gradient.view(np.float64).reshape(-1, 2)
        substitute(self._pattern.start, self._pattern.row, self._factor, adjoint)
        residual = self._target.view(np.complex128)[:, 0] - self._image(self._solution)
        return (self._image(adjoint).conj() * residual).real

    def squared_errors(self, voltage_pu: ComplexArray) -> FloatArray:
        """Each factor's squared error if this is the true state, in units of its variance."""
        state = np.empty_like(self._solution)
        state[self._pattern.position] = voltage_pu.view(np.float64).reshape(-1, 2)
        return np.abs(self._target.view(np.complex128)[:, 0] - self._image(state)) ** 2

    def _image(self, state: FloatArray) -> ComplexArray:
        """H x, with each factor's two equations as one complex number."""
        terms = np.einsum("eij,ej->ei", self._whitened.reshape(-1, 2, 2), state[self._position])
        return np.add.reduceat(terms.view(np.complex128)[:, 0], self._start[:-1])

    @property
    def _system(self) -> "System":
        return (
            self._start,
            self._position,
            self._whitened,
            self._target,
            self._trust,
            self._solution,
        )

    def _step(self) -> tuple[float, float]:
        return _step(self._system, self._pattern.start, self._pattern.row, self._factor)


System = tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray, FloatArray]


@compiled
def _whiten(
    start: IntArray,
    coefficient: ComplexArray,
    least_variance: FloatArray,
    factors: tuple[ComplexArray, ComplexArray, FloatArray, FloatArray],
    whitened: FloatArray,
    whitened_target: FloatArray,
) -> None:
    """Turn each factor into two real equations whose errors are independent and of variance 1."""
    target, axis, variance_along, variance_across = factors
    for factor in range(len(target)):
        along = 1 / math.sqrt(max(variance_along[factor], least_variance[factor]))
        across = 1 / math.sqrt(max(variance_across[factor], least_variance[factor]))
        turn = axis[factor].conjugate()
        turned = turn * target[factor]
        whitened_target[factor, 0] = along * turned.real
        whitened_target[factor, 1] = across * turned.imag
        for entry in range(start[factor], start[factor + 1]):
            turned = turn * coefficient[np.uint64(entry)]
            x, y = turned.real, turned.imag
            store(whitened, entry, block(along * x, -along * y, across * y, across * x))


@compiled
def _assemble(
    start: IntArray, slots: Slots, whitened: FloatArray, trust: FloatArray, gain: FloatArray
) -> None:
    pair = np.uint64(0)
    for factor in range(len(trust)):
        end = start[factor + 1]
        for b in range(start[factor], end):
            right = scaled(load(whitened, b), trust[factor])
            for a in range(b, end):
                left = transposed(load(whitened, a))
                store(gain, slots[pair], add_product(load(gain, slots[pair]), left, right))
                pair += np.uint64(1)


@compiled
def _step(
    system: System, start: IntArray, row: IntArray, factor: FloatArray
) -> tuple[float, float]:
    """Correct the solution. Returns the largest change, and the chi-square before it."""
    solution = system[5]
    step = np.zeros(solution.shape)
    chi_square = _descend(system, step)
    substitute(start, row, factor, step)
    largest = 0.0
    for bus in range(len(step)):
        for part in range(2):
            solution[bus, part] += step[bus, part]
            largest = max(largest, abs(step[bus, part]))
    return largest, chi_square


@compiled
def _descend(system: System, gradient: FloatArray) -> float:
    """Add Hᵀ W (z − H x) to `gradient`, and return the weighted sum of squared residuals."""
    start, position, whitened, target, trust, solution = system
    chi_square = 0.0
    for factor in range(len(trust)):
        x, y = target[factor, 0], target[factor, 1]
        for entry in range(start[factor], start[factor + 1]):
            a, b, c, d = entries(load(whitened, entry))
            bus = np.uint64(position[np.uint64(entry)])
            x -= a * solution[bus, 0] + b * solution[bus, 1]
            y -= c * solution[bus, 0] + d * solution[bus, 1]
        chi_square += trust[factor] * (x * x + y * y)
        x, y = trust[factor] * x, trust[factor] * y
        for entry in range(start[factor], start[factor + 1]):
            a, b, c, d = entries(load(whitened, entry))
            bus = np.uint64(position[np.uint64(entry)])
            gradient[bus, 0] += a * x + c * y
            gradient[bus, 1] += b * x + d * y
    return chi_square


@compiled
def _predict(system: System, slots: Slots, inverse: FloatArray, moments: FloatArray) -> None:
    """Each factor's residual r, and the covariance P = H G⁻¹ Hᵀ of what the solution predicts."""
    start, position, whitened, target, _, solution = system
    zero = block(0.0, 0.0, 0.0, 0.0)
    pair = np.uint64(0)
    for factor in range(moments.shape[1]):
        end = start[factor + 1]
        x, y, half = target[factor, 0], target[factor, 1], zero
        for b in range(start[factor], end):
            right = load(whitened, b)
            total = add_product(zero, scaled(right, 0.5), load(inverse, slots[pair]))
            pair += np.uint64(1)
            for a in range(b + 1, end):
                total = add_product(total, load(whitened, a), load(inverse, slots[pair]))
                pair += np.uint64(1)
            half = add_product(half, total, transposed(right))
            top_left, top_right, low_left, low_right = entries(right)
            bus = np.uint64(position[np.uint64(b)])
            x -= top_left * solution[bus, 0] + top_right * solution[bus, 1]
            y -= low_left * solution[bus, 0] + low_right * solution[bus, 1]
        # P is `half` plus its transpose.
        top_left, top_right, low_left, low_right = entries(half)
        moments[0, factor], moments[1, factor] = x, y
        moments[2, factor], moments[3, factor] = top_left + low_right, top_left - low_right
        moments[4, factor] = top_right + low_left


@compiled
def _leave_one_out(moments: FloatArray, trust: FloatArray, statistics: FloatArray) -> None:
    """With trust s and A = I − s P, the other factors miss a factor by A⁻¹ r.

    That miss has the covariance I + A⁻¹ P. Both are diagonal in the eigenvectors of P.
    """
    for factor in range(statistics.shape[1]):
        x, y = moments[0, factor], moments[1, factor]
        mean, tilt, skew = moments[2, factor], moments[3, factor], moments[4, factor]
        radius = math.sqrt(tilt * tilt + skew * skew) + 1e-300
        squared = x * x + y * y
        major = 0.5 * (squared + (tilt * (x * x - y * y) + 2 * skew * x * y) / radius)
        major = min(max(major, 0.0), squared)
        large, small = max(mean + radius, 0.0), max(mean - radius, 0.0)
        free_large = max(1 - trust[factor] * large, 1e-9)
        free_small = max(1 - trust[factor] * small, 1e-9)
        major, minor = major / free_large, (squared - major) / free_small
        statistics[0, factor] = major / (free_large + large) + minor / (free_small + small)
        statistics[1, factor] = major / free_large + minor / free_small
        statistics[2, factor] = large / (free_large + large)
