"""The compiled sparse algebra against dense numpy, on random problems."""

import numpy as np
import pytest

from gridtwin.model.algebra.equations import Factors
from gridtwin.model.algebra.least_squares import NEGLIGIBLE, LeastSquares
from gridtwin.model.guided.rounds import steps

BUSES, FACTORS = 25, 70


class DenseProblem:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def normal(count):
            return rng.normal(size=count) + 1j * rng.normal(size=count)

        extra = rng.integers(BUSES, FACTORS, 90)
        rows = np.r_[np.arange(FACTORS), extra]
        buses = np.r_[np.arange(BUSES), rng.integers(BUSES, size=len(rows) - BUSES)]
        coefficients = normal(len(rows))
        axis = np.exp(1j * rng.uniform(0, 7, FACTORS))
        factors = self.factors = Factors(normal(FACTORS), axis, *rng.uniform(0.1, 3, (2, FACTORS)))
        self.trust = np.r_[np.ones(BUSES), rng.choice([0, 0.01, 0.5, 1], FACTORS - BUSES)]
        self.system = LeastSquares(rows, buses, BUSES, 1e-8)
        self.system.set_coefficients(coefficients)
        self.system.set_factors(factors)
        self.system.solve(self.trust)

        h = np.zeros((FACTORS, BUSES), complex)
        np.add.at(h, (rows, buses), coefficients)
        h, z = h / axis[:, None], factors.target / axis
        sigma = np.sqrt(np.stack([factors.variance_along, factors.variance_across], 1))
        self.h = np.stack([np.c_[h.real, -h.imag], np.c_[h.imag, h.real]], 1) / sigma[..., None]
        self.z = np.stack([z.real, z.imag], 1) / sigma

    def solve(self, trust):
        covariance = np.linalg.inv(np.einsum("f,fai,faj->ij", trust, self.h, self.h))
        return covariance @ np.einsum("f,fai,fa->i", trust, self.h, self.z), covariance


@pytest.fixture(params=range(3))
def problem(request):
    return DenseProblem(request.param)


def test_solution_and_its_variance_equal_the_dense_ones(problem):
    state, covariance = problem.solve(problem.trust)
    problem.system.fit(FACTORS)
    assert problem.system.voltage_pu == pytest.approx(state[:BUSES] + 1j * state[BUSES:])
    variance = np.diag(covariance).reshape(2, -1).sum(axis=0)
    assert problem.system.sigma_pu == pytest.approx(np.sqrt(variance))


def test_statistics_equal_those_of_really_leaving_the_factor_out(problem):
    fit = problem.system.fit(FACTORS)
    for factor in range(BUSES, FACTORS):
        state, covariance = problem.solve(problem.trust * (np.arange(FACTORS) != factor))
        miss = problem.z[factor] - problem.h[factor] @ state
        predicted = problem.h[factor] @ covariance @ problem.h[factor].T
        largest = np.linalg.eigvalsh(predicted)[-1]
        assert fit.miss[factor] == pytest.approx(miss @ miss)
        chi_square = miss @ np.linalg.solve(np.eye(2) + predicted, miss)
        assert fit.chi_square[factor] == pytest.approx(chi_square)
        assert fit.leverage[factor] == pytest.approx(largest / (1 + largest))


def test_the_step_of_a_new_trust_is_foretold_without_solving(problem):
    fit, (state, covariance) = problem.system.fit(FACTORS), problem.solve(problem.trust)
    shares = []
    for factor in range(BUSES, FACTORS):
        trust = problem.trust.copy()
        trust[factor] = 0.9 - 0.7 * trust[factor]
        moved, other = problem.solve(trust)
        step = max((moved - state) @ np.linalg.solve(c, moved - state) for c in (covariance, other))
        shares.append(step / steps(problem.trust, trust, fit.miss, fit.leverage).max())
    assert 0.7 < np.median(shares) < 1.2 and np.quantile(shares, 0.8) < 1.5


@pytest.mark.parametrize("negligible", [0, NEGLIGIBLE])
def test_amendments_give_the_solution_of_a_new_solve_and_if_followed_its_statistics(
    problem, negligible, monkeypatch
):
    system, trust, rng = problem.system, problem.trust, np.random.default_rng(0)
    fit = system.fit(FACTORS)
    with monkeypatch.context() as patch:
        patch.delattr(LeastSquares, "solve")
        for _ in range(4):
            changed, wanted = rng.choice(np.arange(BUSES, FACTORS), 3, False), np.array([0, 0.3, 1])
            fit = system.amend(trust, (changed, wanted), fit, negligible=negligible)
            assert (trust[changed] == wanted).all()
        retested = system.retest()
    voltage, sigma = system.voltage_pu, system.sigma_pu
    system.solve(trust)
    anew = system.fit(FACTORS)
    assert np.abs((voltage - system.voltage_pu) / system.sigma_pu).max() < 1e-9 + negligible
    exact = np.allclose([fit, retested], anew, 1e-8) and np.allclose(sigma, system.sigma_pu)
    assert exact == (negligible == 0)


def test_some_buses_are_solved_for_again_while_the_others_stay(problem):
    system, changed, free = problem.system, np.arange(30, 50), np.arange(BUSES) % 3 == 0
    state, trust, columns = problem.solve(problem.trust)[0], problem.trust.copy(), np.tile(free, 2)
    trust[changed] = 0.7
    adjusted = system.adjusted(free, changed, trust[changed])
    problem.z = problem.z - problem.h[..., ~columns] @ state[~columns]
    problem.h = problem.h[..., columns]
    state[columns], covariance = problem.solve(trust)
    assert adjusted.voltage_pu == pytest.approx(state[:BUSES] + 1j * state[BUSES:])
    assert adjusted.sigma_pu[free] ** 2 == pytest.approx(np.diag(covariance).reshape(2, -1).sum(0))
    factor = changed[system.around(free)[0][changed]][0]
    others, covariance = problem.solve(trust * (np.arange(FACTORS) != factor))
    miss = problem.z[factor] - problem.h[factor] @ others
    spread = np.eye(2) + problem.h[factor] @ covariance @ problem.h[factor].T
    assert adjusted.chi_square[factor] == pytest.approx(miss @ np.linalg.solve(spread, miss))


def test_with_every_bus_free_and_some_factors_set_anew_the_whole_is_solved_again(problem):
    system, some = problem.system, np.arange(20, 40)
    system.set_factors(problem.factors._replace(target=3 * problem.factors.target), some)
    problem.z[some] *= 3
    state, _ = problem.solve(problem.trust)
    adjusted = system.adjusted(np.ones(BUSES, bool), some, problem.trust[some])
    assert adjusted.voltage_pu == pytest.approx(state[:BUSES] + 1j * state[BUSES:])


def test_a_solution_that_was_kept_comes_back(problem):
    system = problem.system
    fit, voltage, sigma = system.fit(FACTORS), system.voltage_pu, system.sigma_pu
    restore = system.keep()
    system.solve(np.ones(FACTORS))
    assert (system.fit(FACTORS).miss != fit.miss).any()
    restore()
    assert (system.voltage_pu == voltage).all() and (system.sigma_pu == sigma).all()
    assert (system.fit(FACTORS).miss == fit.miss).all()


def test_gradient_by_trust_equals_finite_differences(problem):
    gradient = problem.system.trust_gradient(2 * problem.system.voltage_pu)
    for factor in range(0, FACTORS, 7):
        nudge = 1e-6 * (np.arange(FACTORS) == factor)
        up, down = (np.sum(problem.solve(problem.trust + s * nudge)[0] ** 2) for s in (1, -1))
        assert gradient[factor] == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-7)


def test_squared_errors_are_in_units_of_each_variance(problem):
    state = np.linspace(-1, 1, 2 * BUSES)
    expected = ((problem.z - problem.h @ state) ** 2).sum(axis=1)
    errors = problem.system.squared_errors(state[:BUSES] + 1j * state[BUSES:])
    assert errors == pytest.approx(expected)
