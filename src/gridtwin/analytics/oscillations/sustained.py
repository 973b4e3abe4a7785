"""An oscillation that does not die away, and where its energy comes from."""

from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.oscillations.poles import BAND_HZ
from gridtwin.analytics.oscillations.signals import detrended, trend_basis
from gridtwin.arrays import ComplexArray, FloatArray

LEAST_CYCLES = 3
_PADDING = 16


@dataclass(frozen=True)
class Tone:
    """The sine that best fits a series."""

    frequency_hz: float
    amplitude: float
    share: float
    """Of the series' energy."""
    damping_ratio: float
    """By its first and its last third."""
    cycles: float

    @property
    def is_clear(self) -> bool:
        """The loads' own wandering can pass for a few slow cycles."""
        return self.share > (0.7 if self.cycles > 1.5 * LEAST_CYCLES else 0.85)


def strongest_tone(series: FloatArray, step_s: float) -> Tone | None:
    """Of one series that has no trend."""
    count = len(series)
    spectrum = np.abs(np.fft.rfft(series, _PADDING * count))
    hz = np.fft.rfftfreq(_PADDING * count, step_s)
    frequency_hz = float(hz[spectrum.argmax()])
    lowest_hz = max(BAND_HZ[0], LEAST_CYCLES / (count * step_s))
    if not lowest_hz <= frequency_hz <= min(BAND_HZ[1], 0.45 / step_s):
        return None
    amplitude, third = float(abs(amplitudes(series, frequency_hz, step_s))), count // 3
    first, last = (
        abs(amplitudes(one, frequency_hz, step_s)) for one in (series[:third], series[-third:])
    )
    decay = np.log((first + 1e-12) / (last + 1e-12)) / ((count - third) * step_s)
    share = amplitude**2 / 2 / float(np.mean(series**2))
    damping_ratio = float(decay / (2 * np.pi * frequency_hz))
    return Tone(frequency_hz, amplitude, share, damping_ratio, frequency_hz * count * step_s)


def amplitudes(series: FloatArray, frequency_hz: float, step_s: float) -> ComplexArray:
    """The phasor a of each series, which is about Re(a e^{jωt}) and a slow trend."""
    count = len(series)
    wave = np.exp(-2j * np.pi * frequency_hz * step_s * np.arange(count))
    degree = int(np.clip(frequency_hz * count * step_s / 2, 0, 3))
    basis = np.column_stack([wave.real, wave.imag, trend_basis(count, degree)])
    real, imaginary = np.linalg.pinv(basis)[:2] @ series
    return np.asarray(real + 1j * imaginary)


def envelope(series: FloatArray, frequency_hz: float, step_s: float) -> FloatArray:
    """The amplitude of one series at this frequency, over two cycles around each tick."""
    turned = series * np.exp(-2j * np.pi * frequency_hz * step_s * np.arange(len(series)))
    window = np.hanning(min(max(round(3 / (frequency_hz * step_s)), 5), len(series)))
    weight = np.convolve(np.ones(len(series)), window, "same")
    return np.asarray(2 * np.abs(np.convolve(turned, window, "same")) / weight)


def energy_flow(terminals: FloatArray, frequency_hz: float, step_s: float) -> FloatArray:
    """The dissipating energy that leaves each terminal in a second, in MW rad.

    `terminals` has the shape (ticks, 4, terminals): P, Q, θ and ln |V|. The flow is the mean slope
    of ∫ ΔP dΔθ + ΔQ dΔln|V| within a narrow band. It is positive out of a source.
    """
    count = len(terminals)
    windowed = detrended(terminals.reshape(count, -1), 3) * np.hanning(count)[:, None]
    band_hz = frequency_hz + np.arange(-2, 3) / (2 * count * step_s)
    waves = np.exp(-2j * np.pi * np.outer(band_hz, np.arange(count) * step_s))
    active, reactive, angle, magnitude = (
        (waves @ windowed).reshape(len(waves), 4, -1).swapaxes(0, 1)
    )
    crossed = (active * angle.conj() + reactive * magnitude.conj()).imag.sum(axis=0)
    # A steady sine of phasor a gives Σ |coefficient|² = 0.182 (count × a)² in these five bins.
    return np.asarray(np.pi * frequency_hz * crossed / (0.182 * count**2))
