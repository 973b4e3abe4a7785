"""The poles −σ ± jω of a few series, after a disturbance or in ambient data.

Both come from a matrix pencil: of the series themselves, or of their covariances, which decay as a
ringdown does. The order decides which spurious poles appear, so only those that persist count.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from gridtwin.analytics.oscillations.signals import trend_basis
from gridtwin.arrays import ComplexArray, FloatArray

BAND_HZ = (0.15, 4.0)
MOST_DAMPING = 0.3
_PERSISTS = 0.6
"""In this share of the orders."""
_MOST_POLES = 7
_LEAST_SHARE = 0.04
_BLEND = 0.1
"""Of its damping: a broad peak may be a blend of several modes."""
_LAGS_S = 6.0


@dataclass(frozen=True)
class Pole:
    rate: complex
    damping_sigma: float
    share: float
    """Of the series' energy."""

    @property
    def frequency_hz(self) -> float:
        return self.rate.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> float:
        return -self.rate.real / abs(self.rate)


def ringdown_poles(series: FloatArray, step_s: float) -> list[Pole]:
    """The pencil's poles, refined by least squares beside a cubic trend. The strongest first."""
    count = len(series)
    hankel = sliding_window_view(series, count // 3, axis=0).swapaxes(1, 2)
    rates = _persisting(
        hankel.reshape(len(hankel), -1).T, series.shape[1], range(10, 26, 2), step_s
    )
    if not len(rates):
        return []
    times_s, trend = np.arange(count) * step_s, trend_basis(count, 3)
    series = series - trend @ (trend.T @ series)

    def fitted(parts: FloatArray) -> tuple[FloatArray, FloatArray]:
        waves = np.exp(np.outer(times_s, parts[0::2] + 1j * parts[1::2])).view(np.float64)
        waves -= trend @ (trend.T @ waves)
        return waves, np.asarray(np.linalg.lstsq(waves, series, rcond=1e-8)[0], np.float64)

    def misfit(parts: FloatArray) -> FloatArray:
        return np.asarray(series - np.matmul(*fitted(parts))).ravel()

    first = rates.view(np.float64)
    bounds = first - np.tile([1.5, 0.6], len(rates)), first + np.tile([0.5, 0.6], len(rates))
    best = least_squares(misfit, first, bounds=bounds, max_nfev=12, ftol=1e-4)
    waves, amplitudes = fitted(best.x)
    # What is left is not white: loads go on stirring the modes.
    left = best.fun.reshape(series.shape)
    variance = np.mean(left**2) + 4 * abs(np.mean(left[1:] * left[:-1]))
    slopes = np.asarray(best.jac)
    sigmas = np.sqrt(np.abs(np.linalg.pinv(slopes.T @ slopes).diagonal()) * variance)
    poles = []
    for index, rate in enumerate(best.x.view(np.complex128).tolist()):
        pair = slice(2 * index, 2 * index + 2)
        share = np.sum((waves[:, pair] @ amplitudes[pair]) ** 2) / np.sum(series**2)
        sigma = np.hypot(sigmas[2 * index], _BLEND * rate.real) / abs(rate)
        poles.append(Pole(rate, float(sigma), float(share)))
    return _telling(poles, step_s, count * step_s)


def ambient_poles(series: FloatArray, step_s: float) -> list[Pole]:
    """Of series that have no slow movement left, and a white noise of about 1."""
    (count, width), lags = series.shape, max(round(_LAGS_S / step_s), 12)
    covariances = np.array([series[k:].T @ series[:-k] for k in range(1, lags + 1)]) / count
    blocks = sliding_window_view(covariances, lags // 2, axis=0).transpose(0, 1, 3, 2)
    rates = _persisting(blocks.reshape(len(blocks) * width, -1), width, range(6, 18, 2), step_s)
    if not len(rates):
        return []
    waves = np.exp(np.outer(np.arange(1, lags + 1) * step_s, rates)).view(np.float64)
    total = np.trace(covariances, axis1=1, axis2=2)
    variances = np.linalg.lstsq(waves, total, rcond=1e-8)[0][0::2]
    span_s, poles = count * step_s, []
    for rate, variance in zip(rates.tolist(), variances.tolist(), strict=True):
        decay = max(-rate.real, 1 / span_s)
        # The height of its peak in the spectrum, over the noise's.
        if (peak := variance / (decay * step_s)) > 4:
            sigma = np.sqrt(decay / span_s) * (1.2 + 4 / np.sqrt(peak)) / abs(rate)
            poles.append(Pole(rate, float(sigma), variance / float(series.var(axis=0).sum())))
    return _telling(poles, step_s, span_s)


def _persisting(hankel: FloatArray, width: int, orders: range, step_s: float) -> ComplexArray:
    """`hankel` has a block of `width` rows for each shift in time."""
    left = np.linalg.svd(hankel, full_matrices=False)[0]
    found = []
    for order in orders:
        basis = left[:, : min(order, len(left) - width)]
        shift = np.linalg.lstsq(basis[:-width], basis[width:], rcond=None)[0]
        roots = np.linalg.eigvals(shift).astype(np.complex128)
        rates = np.log(roots[roots.imag > 0]) / step_s
        damped = (-rates.real < 1.3 * MOST_DAMPING * np.abs(rates)) & (rates.real < 0.3)
        found.append(rates[damped & (rates.imag > np.pi * BAND_HZ[0])])
    every, kept = np.concatenate(found), list[complex]()
    while len(every) and len(kept) < _MOST_POLES:
        near = np.abs(every - every[:, None]) < 0.05 + 0.025 * np.abs(every)[:, None]
        cluster = near[near.sum(axis=1).argmax()]
        if cluster.sum() < _PERSISTS * len(orders):
            break
        kept.append(complex(np.median(every[cluster].real), np.median(every[cluster].imag)))
        every = every[~cluster]
    return np.array(kept, np.complex128)


def _telling(poles: list[Pole], step_s: float, span_s: float) -> list[Pole]:
    low_hz, high_hz = max(BAND_HZ[0], 2.5 / span_s), min(BAND_HZ[1], 0.45 / step_s)
    return [
        pole
        for pole in sorted(poles, key=lambda pole: -pole.share)
        if low_hz < pole.frequency_hz < high_hz
        and pole.damping_ratio < MOST_DAMPING
        and _LEAST_SHARE < pole.share < 2
        and pole.damping_sigma < 0.01 + 0.15 * pole.damping_ratio
    ]
