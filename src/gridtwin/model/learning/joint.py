"""One least-squares problem over the parameters and the states of all operating points.

It is as sparse as the grid, so the state estimator's own solver takes it: an unknown stands where
a bus would. That also gives each parameter's σ, and tests each phasor against all the others.
"""

from collections.abc import Sequence

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.equations import Factors
from gridtwin.model.algebra.least_squares import Fit, LeastSquares
from gridtwin.model.graph.factor_graph import RESOLUTION_PU
from gridtwin.model.graph.priors import EMPTY_BUS_SIGMA_PU, PULL_SIGMA_PU
from gridtwin.model.learning.linearised import Linearised, Unknowns, empty_buses


class JointSystem:
    """Arrays over readings have the shape (points, rows): the channels, then the empty buses."""

    def __init__(
        self,
        fleet: Fleet,
        unknowns: Unknowns,
        voltage_pu: ComplexArray,
        phasors: ComplexArray,
        open_branches: Sequence[IntArray],
    ) -> None:
        self.voltage_pu, self.values = voltage_pu.copy(), np.zeros((unknowns.count, 2))
        self._rows = rows = Linearised(fleet, unknowns, empty_buses(fleet))
        self._open_branches, self._channels = open_branches, len(fleet.channels)
        points, buses = voltage_pu.shape
        self.shape = points, rows.rows
        self._measured = np.zeros(self.shape, np.complex128)
        self._measured[:, : self._channels] = np.nan_to_num(phasors)
        self._first_unknown, size = points * buses, points * buses + unknowns.count
        point = np.arange(points)[:, None]
        factors = [rows.bus_pattern[0], rows.unknown_pattern[0]]
        factor = np.concatenate(factors) + point * rows.rows
        column = np.hstack(
            [
                rows.bus_pattern[1] + point * buses,
                np.tile(rows.unknown_pattern[1] + self._first_unknown, (points, 1)),
            ]
        )
        own = np.arange(size)
        self._system = LeastSquares(
            np.append(factor, own + points * rows.rows), np.append(column, own), size, RESOLUTION_PU
        )

    def step(self, variance_pu2: FloatArray, trust: FloatArray, prior: FloatArray) -> None:
        """One Gauss-Newton step.

        `variance_pu2` has the shape (points, channels, 2), and `prior` is each value's variance.
        """
        self._rows.move_to(self.values)
        tangents = list(map(self._rows.at, self.voltage_pu, self._open_branches))
        coefficients = [np.append(one.by_bus, one.by_unknown) for one in tangents]
        states = self._first_unknown
        self._system.set_coefficients(np.append(coefficients, np.ones(states + len(prior))))
        residual = self._measured - [one.reading for one in tangents]
        variance = np.full((*self.shape, 2), EMPTY_BUS_SIGMA_PU**2)
        variance[:, : self._channels] = variance_pu2
        # A pull only shortens the steps of buses that nothing observes.
        pulls = np.full((states, 2), PULL_SIGMA_PU**2)
        target = np.concatenate([residual.ravel(), np.zeros(states), -_joined(self.values)])
        axis = np.ones(len(target), np.complex128)
        axis[: residual.size] = np.exp(1j * np.angle(self._measured.ravel()))
        along, across = np.concatenate([variance.reshape(-1, 2), pulls, prior]).T.copy()
        self._system.set_factors(Factors(target, axis, along, across))
        self._system.solve(trust.ravel())
        self._fit, change = self._system.fit(residual.size), self._system.voltage_pu
        self.voltage_pu += change[:states].reshape(self.voltage_pu.shape)
        self.values += change[states:].view(np.float64).reshape(-1, 2)

    def statistics(self) -> tuple[Fit, FloatArray, FloatArray]:
        """Of the last step: each reading's fit, and its residual and redundancy in each part."""
        fit = Fit(*(statistic.reshape(self.shape) for statistic in self._fit))
        residual, redundancy = self._system.residuals(fit.miss.size)
        return fit, residual.reshape(*self.shape, 2), redundancy.reshape(*self.shape, 2)

    @property
    def variances(self) -> FloatArray:
        """Of each value, after the last step."""
        return self._system.variances[self._first_unknown :]

    def covariances(self, entry: int) -> FloatArray:
        """Of one of the flattened values with all of them."""
        first = 2 * self._first_unknown
        return self._system.covariances(first + entry).ravel()[first:]

    def draw_errors(self, rng: np.random.Generator) -> ComplexArray:
        """Errors that the unknowns might still have."""
        return self._system.draw_errors(rng)[self._first_unknown :]


def _joined(pairs: FloatArray) -> ComplexArray:
    return pairs[:, 0] + 1j * pairs[:, 1]
