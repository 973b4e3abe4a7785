import numpy as np
import pytest

from gridtwin.arrays import no_rows
from gridtwin.model.algebra.equations import Factors
from gridtwin.model.algebra.least_squares import LeastSquares
from gridtwin.model.learning.linearised import Linearised, Unknowns


def test_the_derivatives_are_those_of_finite_differences(fleet_of):
    fleet, rng = fleet_of("case89pegase", "all"), np.random.default_rng(0)
    unknowns, voltage = Unknowns(fleet), fleet.network.buses.voltage_pu
    rows = Linearised(fleet, unknowns, np.arange(5))
    shapes = (len(fleet.network.branches), 4), (len(fleet.channels), 2)
    values = unknowns.pack(rng.normal(0, 0.05, shapes[0]), np.zeros(shapes[1]))
    change = unknowns.pack(*(rng.normal(0, 1e-8, shape) for shape in shapes))
    rows.move_to(values)
    before = rows.at(voltage, no_rows())
    predicted = rows.matrices(before)[1] @ (change[:, 0] + 1j * change[:, 1])
    rows.move_to(values + change)
    actual = rows.at(voltage, no_rows()).reading - before.reading
    assert predicted == pytest.approx(actual, rel=1e-3, abs=1e-11)


def test_the_solvers_covariances_are_those_of_the_dense_inverse():
    rng = np.random.default_rng(1)
    rows, buses = np.repeat(np.arange(12), 2), np.tile(np.arange(6), 4)
    buses[1::2] = (buses[::2] + rng.integers(1, 6, 12)) % 6
    buses[:12:2] = np.arange(6)
    buses[1:12:2] = (np.arange(6) + 1) % 6
    coefficients = rng.normal(size=(24, 2)) @ [1, 1j]
    system = LeastSquares(rows, buses, 6, 1e-9)
    system.set_coefficients(coefficients)
    system.set_factors(
        Factors(np.ones(12, complex), np.ones(12, complex), np.ones(12), np.full(12, 4.0))
    )
    system.solve(np.ones(12))
    system.fit(12)
    dense = np.zeros((12, 2, 6, 2))
    for row, bus, c in zip(rows, buses, coefficients, strict=True):
        dense[row, :, bus] += [[c.real, -c.imag], [c.imag / 2, c.real / 2]]
    dense = dense.reshape(24, 12)
    covariance = np.linalg.inv(dense.T @ dense)
    assert system.variances.ravel() == pytest.approx(covariance.diagonal())
    assert system.covariances(7).ravel() == pytest.approx(covariance[7])
    assert system.residuals(12)[1].ravel() == pytest.approx(
        1 - (dense @ covariance @ dense.T).diagonal()
    )
    drawn = np.array([system.draw_errors(rng) for _ in range(3000)]).view(np.float64)
    assert drawn.var(axis=0) == pytest.approx(covariance.diagonal(), rel=0.12)
