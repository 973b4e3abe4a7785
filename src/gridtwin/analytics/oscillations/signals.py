"""Making recorded series fit for modal analysis. Arrays have the shape (ticks, series)."""

import math

import numpy as np

from gridtwin.arrays import BoolArray, Float32Array, FloatArray
from gridtwin.model.algebra.compiled import compiled

MOST_MISSING = 0.25
_SPIKE = 5.0


@compiled
def mended(stored: Float32Array, angles: BoolArray) -> FloatArray:
    """Gaps bridged, angles unwrapped and spikes cut. A series that is mostly gap becomes zero."""
    count, width = stored.shape
    series, moves = np.zeros((width, count)), np.zeros(count + 1)
    plain, peak = np.empty(count), np.empty(count)
    for column in range(width):
        values, last, known = series[column], -1, 0
        for row in range(count):
            value = float(stored[row, column])
            if not abs(value) < 1e30:
                continue
            if angles[column] and last >= 0 and abs(value - values[last]) > math.pi:
                value -= math.tau * round((value - values[last]) / math.tau)
            for gap in range(last + 1, row):
                start = values[last] if last >= 0 else value
                values[gap] = start + (value - start) * (gap - last) / (row - last)
            values[row], last, known = value, row, known + 1
        for row in range(count):
            if known < max((1 - MOST_MISSING) * count, 3):
                values[row] = 0
            elif row > last:
                values[row] = values[last]
        for row in range(count if known >= 3 else 0):
            before = values[row - 1 if row else 2]
            after = values[row + 1 if row < count - 1 else count - 3]
            plain[row] = min(max(values[row], min(before, after)), max(before, after))
            peak[row] = abs(values[row] - plain[row])
            moves[row + 1] = moves[row] + (abs(plain[row] - plain[row - 1]) if row else 0)
        least = _SPIKE * moves[count] / count
        for row in range(count if known >= 3 else 0):
            if peak[row] > least and _is_spike(peak, moves, row):
                values[row] = plain[row]
    return series.T


@compiled
def _is_spike(peak: FloatArray, moves: FloatArray, row: int) -> bool:
    """Against the moves around it, because a ringdown begins large."""
    first, stop = max(row - 4, 0), min(row + 5, len(peak))
    usual = (moves[stop] - moves[first]) / (stop - first)
    # A sine of three or four ticks a cycle is all peaks, and has others on both sides.
    earlier = peak[row - 8 : row].max() if row >= 8 else np.inf
    later = peak[row + 1 : row + 9].max() if row < len(peak) - 8 else np.inf
    return bool(peak[row] > max(_SPIKE * usual, 2 * min(earlier, later)))


def trend_basis(count: int, degree: int) -> FloatArray:
    """Orthonormal polynomials."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), degree + 1))[0]


def detrended(series: FloatArray, degree: int) -> FloatArray:
    basis = trend_basis(len(series), degree)
    return series - basis @ (basis.T @ series)


def noise_of(series: FloatArray) -> FloatArray:
    """The σ of each one's white noise, from the median of its spectrum, which no swing moves."""
    window = np.hanning(len(series) + 2)[1:-1]
    spectrum = np.abs(np.fft.rfft(detrended(series, 1) * window[:, None], axis=0))
    middle = np.median(spectrum[len(spectrum) // 4 :], axis=0)
    return np.asarray(middle / np.sqrt(np.log(2) * window @ window))


def components(series: FloatArray, noise: FloatArray, count: int) -> FloatArray:
    """Shape (series, count): the weights of the principal components, whose noise is about 1."""
    scaled = series / noise
    if len(scaled) < scaled.shape[1]:
        weights = scaled.T @ np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1][:, :count]
        weights /= np.linalg.norm(weights, axis=0) + 1e-300
    else:
        weights = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1][:, :count]
    return np.asarray(weights / noise[:, None])
