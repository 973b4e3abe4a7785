"""How much likelier a step is with each suspect than without: Bayes factors of linear models.

With whitened laws b = A x + S c + errors, G = AᵀA and the residual r of the fit without c,

    T = SᵀS − SᵀA G⁻¹ AᵀS      what the data can tell of c
    c ~ N(μ + E x, Σ)          what the suspect says of c, where a branch's current follows x

One factorisation of G serves every suspect.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from gridtwin.analytics.causes.laws import Laws
from gridtwin.analytics.causes.suspects import Kind, Suspects
from gridtwin.arrays import ComplexArray, FloatArray, IntArray

_VOLTAGE_SIGMA_PU = 1.0
_COUNTS_BELOW = 100.0
"""A row with a larger σ says nothing."""


@dataclass(frozen=True, eq=False)
class Weighed:
    suspects: Suspects
    log_odds: FloatArray
    sizes: FloatArray
    """Shape (K, P): the likeliest c of each."""
    relief: FloatArray
    """How much each takes off the chi-square."""


class Fit:
    """The laws fitted with the `taken` suspects, one each, whose sizes are left nearly free."""

    def __init__(self, laws: Laws, taken: Sequence[Suspects] = ()) -> None:
        self._laws, self._buses = laws, len(laws.guess_pu)
        self._first_bus = len(laws.target) - 2 * self._buses - 1
        columns, target = [_VOLTAGE_SIGMA_PU * laws.matrix, laws.common], laws.target.copy()
        for one in taken:
            spread = np.zeros((len(target), one.effect.shape[2]), np.complex128)
            np.add.at(spread, one.rows[0], one.effect[0])
            target -= spread @ one.mean[0]
            columns.append(spread * one.sigma[0])
        every = np.arange(len(target))
        matrix = self._whitened(np.concatenate(columns, axis=1), every)
        wanted = self._whitened(target[:, None], every)[:, 0]
        gain = matrix.T @ matrix
        gain[np.diag_indices_from(gain)] += 1 + 1e-13 * gain.diagonal()
        lower = cholesky(gain, lower=True, check_finite=False)
        self._root = solve_triangular(lower, np.eye(len(gain)), lower=True, check_finite=False).T
        """G⁻¹ = root @ rootᵀ."""
        self._basis = matrix @ self._root
        self._solution = self._root @ (wanted @ self._basis)
        self._residual = wanted - matrix @ self._solution
        sigmas = np.append(laws.along, laws.across)
        self.chi_square = float(self._residual @ self._residual + self._solution @ self._solution)
        self.freedom = max(int(np.count_nonzero(sigmas < _COUNTS_BELOW)) - 2 * self._buses, 1)
        volume = np.log(sigmas).sum() + np.log(lower.diagonal()).sum()
        self.log_evidence = float(-self.chi_square / 2 - volume)

    @property
    def voltage_pu(self) -> ComplexArray:
        real, imaginary = self._solution[: 2 * self._buses].reshape(2, -1) * _VOLTAGE_SIGMA_PU
        return np.asarray(self._laws.guess_pu + real + 1j * imaginary, np.complex128)

    def weigh(self, suspects: Suspects) -> Weighed:
        effect = self._whitened(suspects.effect, suspects.rows).swapaxes(1, 2)
        rows = suspects.rows % len(self._laws.target)
        rows = np.concatenate([rows, rows + len(self._laws.target)], axis=1)
        absorbed = effect @ self._basis[rows]
        told = effect @ effect.swapaxes(1, 2) - absorbed @ absorbed.swapaxes(1, 2)
        pull = effect @ self._residual[rows][..., None]
        size = effect.shape[1]
        mean, covariance = suspects.mean.copy(), suspects.sigma[:, None] ** 2 * np.eye(size)
        if tripping := suspects.kind == Kind.GENERATOR_TRIP:
            # A generator that trips loses its leeway too, so c has that much less variance.
            leeway = self._laws.leeway[suspects.rows[:, 0] - self._first_bus]
            covariance[:, :2, :2] -= leeway[:, None] ** 2 * np.eye(2)
        lever = np.tile(np.eye(size), (len(rows), 1, 1))
        if suspects.ends is not None and suspects.admittance is not None:
            unknowns = np.concatenate([suspects.ends, suspects.ends + self._buses], axis=1)
            slopes = np.concatenate([suspects.admittance, 1j * suspects.admittance], axis=1)
            follows = np.stack([slopes.real, slopes.imag], axis=1) * _VOLTAGE_SIGMA_PU
            loose = follows @ self._root[unknowns]
            mean[:, :2] += (follows @ self._solution[unknowns][..., None])[..., 0]
            covariance[:, :2, :2] += loose @ loose.swapaxes(1, 2)
            lever[:, :2] += loose @ absorbed.swapaxes(1, 2)
        weight, centre = np.linalg.inv(covariance), mean[..., None]
        levered = lever.swapaxes(1, 2) @ weight
        precision, total = told + levered @ lever + 1e-9 * np.eye(size), pull + levered @ centre
        sizes = np.linalg.solve(precision, total).astype(np.float64)
        relief = (total * sizes).sum(axis=(1, 2)) - (centre * (weight @ centre)).sum(axis=(1, 2))
        volume = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
        log_odds = (relief - volume) / 2 + np.linalg.slogdet(lever)[1] + suspects.log_prior
        return Weighed(suspects, log_odds, mean if tripping else sizes[..., 0], relief)

    def _whitened(self, values: ComplexArray, rows: IntArray) -> FloatArray:
        """Complex rows as real ones of unit variance: first all along, then all across."""
        laws = self._laws
        turned = values * laws.axis[rows].conj()[..., None]
        parts = (
            turned.real / laws.along[rows][..., None],
            turned.imag / laws.across[rows][..., None],
        )
        return np.concatenate(parts, axis=-2)
