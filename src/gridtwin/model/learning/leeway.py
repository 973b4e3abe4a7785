"""What the errors that are left in the parameters do to a snapshot.

They are far from independent: a line and its CT may each be unknown, and their product known well.
So errors are drawn from the fit, and followed through a solve at an operating point a little beyond
those that were seen. What moves the state belongs in each bus's σ. What shows as a residual is the
leeway that each phasor needs, if it is not to be distrusted there. A current that nothing checks
keeps its whole error as leeway, so that the case's loads and setpoints can have their say.

A solve follows errors wherever it can, so residuals understate how far two PMUs' voltages are off
each other. Each voltage gets that as leeway too, or the priors between them would be bent to fit.
An injection needs no more leeway than its own branches' errors come to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.equations import Factors
from gridtwin.model.algebra.least_squares import LeastSquares
from gridtwin.model.graph.factor_graph import RESOLUTION_PU
from gridtwin.model.graph.observability import Observability
from gridtwin.model.graph.priors import EMPTY_BUS_SIGMA_PU, PULL_SIGMA_PU
from gridtwin.model.learning.linearised import Linearised, Unknowns, empty_buses

DRAWS = 100
BEYOND = 0.2
"""By what share each current differs from its usual value, at that operating point."""


class Leeway(NamedTuple):
    channel_pu: FloatArray
    bus_pu: FloatArray
    injection_pu: FloatArray


def leeway(
    fleet: Fleet,
    unknowns: Unknowns,
    values: FloatArray,
    voltage_pu: ComplexArray,
    noise_pu: FloatArray,
    draw_errors: Callable[[np.random.Generator], ComplexArray],
) -> Leeway:
    """`voltage_pu` is a usual state. `noise_pu` is NaN for a channel that gave no data."""
    buses, channels, rng = len(voltage_pu), len(fleet.channels), np.random.default_rng(0)
    rows = Linearised(fleet, unknowns, np.arange(buses))
    rows.move_to(values)
    usual, heard = rows.at(voltage_pu, no_rows()), np.isfinite(noise_pu[:, 0])
    solve = _Solver(fleet, rows, usual.by_bus, usual.reading, heard)

    moved = BEYOND * usual.reading[:channels] * ~fleet.is_voltage
    loose = np.abs(np.where(fleet.is_voltage, 0.1, moved))[:, None] + [1e-3, 1e-3]
    signs = rng.choice([-1, 1], len(fleet.network.branches) + 2)[fleet.channels.branch]
    beyond = voltage_pu + solve(np.append(moved * signs, np.zeros(buses)), loose)
    by_bus, far_off = rows.matrices(rows.at(beyond, no_rows()))
    near_by, noise_pu = rows.matrices(usual)[1], np.nan_to_num(noise_pu, nan=1.0)

    solve(np.zeros(rows.rows, np.complex128), noise_pu)
    alone = np.append(solve.critical()[:channels] & ~fleet.is_voltage, np.zeros(buses, np.bool_))
    misfit, shift = np.zeros((rows.rows, 2)), np.zeros(buses)
    own, measured = np.zeros(buses), fleet.channels.bus[fleet.is_voltage]
    for _ in range(DRAWS):
        errors = draw_errors(rng)
        usually, misread = np.asarray(near_by @ errors), np.asarray(far_off @ errors)
        shifted = solve(usually * ~alone, noise_pu)
        shift += np.abs(shifted) ** 2 / DRAWS
        apart = (shifted / voltage_pu)[measured]
        apart -= apart.sum() / max(len(apart), 1)
        misfit[:channels][fleet.is_voltage] += np.abs(apart[:, None]) ** 2 / (2 * DRAWS)
        own += np.abs(misread[channels:]) ** 2 / DRAWS
        residual = np.where(alone, usually, misread - by_bus.dot(solve(misread, noise_pu)))
        residual *= solve.axis[: rows.rows].conj()
        misfit += residual.view(np.float64).reshape(-1, 2) ** 2 / DRAWS
    observed = Observability(fleet).observed(heard)
    shift[~observed] = np.median(shift[observed]) if observed.any() else 0
    injection = np.minimum(misfit[channels:].sum(axis=1), own)
    return Leeway(np.sqrt(misfit[:channels]), np.sqrt(shift), np.sqrt(injection))


class _Solver:
    """The change of state that a change of the readings brings about."""

    def __init__(
        self,
        fleet: Fleet,
        rows: Linearised,
        coefficients: ComplexArray,
        reading: ComplexArray,
        heard: BoolArray,
    ) -> None:
        buses, (factor, bus) = np.arange(len(fleet.network.buses)), rows.bus_pattern
        pattern = np.append(factor, rows.rows + buses), np.append(bus, buses)
        self._system = LeastSquares(*pattern, len(buses), RESOLUTION_PU)
        self._system.set_coefficients(np.append(coefficients, np.ones(len(buses))))
        self._trust = np.append(heard, np.isin(buses, empty_buses(fleet))).astype(np.float64)
        self.axis = np.exp(1j * np.angle(np.append(reading, np.ones(len(buses)))))
        self._others = np.repeat([[EMPTY_BUS_SIGMA_PU] * 2, [PULL_SIGMA_PU] * 2], len(buses), 0)

    def __call__(self, change: ComplexArray, sigma_pu: FloatArray) -> ComplexArray:
        target = np.pad(change, (0, len(self.axis) - len(change)))
        along, across = (np.concatenate([sigma_pu, self._others]) ** 2).T.copy()
        self._system.set_factors(Factors(target, self.axis, along, across))
        self._system.solve(self._trust)
        return self._system.voltage_pu

    def critical(self) -> BoolArray:
        """As of the last solve."""
        count = len(self._trust)
        self._system.fit(count)
        redundant: BoolArray = self._system.residuals(count)[1].max(axis=1) > 1e-3
        return ~redundant
