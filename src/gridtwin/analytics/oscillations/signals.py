"""Making recorded series fit for modal analysis. Arrays have the shape (ticks, series)."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gridtwin.arrays import BoolArray, Float32Array, FloatArray

MOST_MISSING = 0.25
_SPIKE = 5.0


def mended(stored: Float32Array, angles: BoolArray | bool = False) -> FloatArray:
    """Gaps bridged, angles unwrapped and spikes cut. A series that is mostly gap becomes zero."""
    series, every = stored.astype(np.float64), np.arange(len(stored))
    missing = np.isnan(series)
    useless = missing.mean(axis=0) > MOST_MISSING
    series[:, useless], missing[:, useless] = 0, False
    wraps = angles & (np.fmax.reduce(series) - np.fmin.reduce(series) > np.pi)
    for column in np.flatnonzero(missing.any(axis=0) | wraps):
        known = series[~missing[:, column], column]
        known = np.unwrap(known) if wraps[column] else known
        series[:, column] = np.interp(every, every[~missing[:, column]], known)
    padded = np.concatenate([series[2:3], series, series[-3:-2]])
    low, high = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    plain = np.clip(series, low, high)
    # Each move is held against its own second, because a ringdown begins large.
    moves = np.abs(np.diff(plain, axis=0, prepend=plain[:1]))
    usual = np.maximum(uniform_filter1d(moves, 9, axis=0), moves.mean(axis=0))
    return np.where(np.abs(series - plain) > _SPIKE * usual, plain, series)


def trend_basis(count: int, degree: int) -> FloatArray:
    """Orthonormal polynomials."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), degree + 1))[0]


def detrended(series: FloatArray, degree: int) -> FloatArray:
    basis = trend_basis(len(series), degree)
    return series - basis @ (basis.T @ series)


def noise_of(series: FloatArray) -> FloatArray:
    """The σ of each one's white noise, from differences high enough to be blind to a swing."""
    noise: FloatArray = np.abs(np.diff(series, 4, axis=0)).mean(axis=0) * np.sqrt(np.pi / 140)
    return noise


def components(series: FloatArray, noise: FloatArray, count: int) -> FloatArray:
    """Shape (series, count): the weights of the principal components, whose noise is about 1."""
    scaled = series / noise
    if len(scaled) < scaled.shape[1]:
        weights = scaled.T @ np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1][:, :count]
        weights /= np.linalg.norm(weights, axis=0) + 1e-300
    else:
        weights = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1][:, :count]
    return np.asarray(weights / noise[:, None])
