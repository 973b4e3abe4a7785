"""Modes with their shapes, from a stretch of a history."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gridtwin.analytics.oscillations.history import History, Place
from gridtwin.analytics.oscillations.poles import Pole, ambient_poles, ringdown_poles
from gridtwin.analytics.oscillations.signals import components, detrended, noise_of, trend_basis
from gridtwin.arrays import ComplexArray, FloatArray, IntArray

SHAPE_PLACES = 12
WAVEFORM_S = 20.0
_LIVELIEST = 48
_ABOVE_NOISE = 1.5
_LEAST_EXPLAINED = 0.3
_SLOW_S = 1.5
_FLOOR = 0.002
"""Of the least swing that matters: the noise of a series that has none."""
_ALL = slice(None)


@dataclass(frozen=True)
class Swing:
    """How the voltage's angle at one place takes part in a mode, against the largest part."""

    place: str
    bus: int | None
    amplitude: float
    angle_deg: float


@dataclass(frozen=True)
class Source:
    place: str
    bus: int | None
    energy_flow: float
    """In MW rad/s, out of a generator or out of a terminal's substation."""


@dataclass(frozen=True)
class Mode:
    frequency_hz: float
    damping_ratio: float
    damping_sigma: float
    origin: str
    """'ringdown', 'ambient' or 'sustained'."""
    start_ns: int
    end_ns: int
    amplitude_mw: float
    """On the flow that swings most, which is `place`. NaN if no flow is measured."""
    place: str
    matters: bool
    """It is large enough to be an event."""
    shape: tuple[Swing, ...]
    sources: tuple[Source, ...] = ()
    waveform: tuple[tuple[float, float], ...] = ()
    """Seconds and MW of the flow at `place`, for up to the last WAVEFORM_S."""


def noise_floored(
    history: History, series: FloatArray, columns: IntArray | slice = _ALL
) -> FloatArray:
    return np.maximum(noise_of(series[:, columns]), _FLOOR * history.least[columns])


def ringdown_modes(history: History, count: int, ago: int) -> list[Mode]:
    series = history.series(count, ago)
    swings = detrended(series, 3)
    # The end of a ringdown shows the noise best. No series may outvote all others by having none.
    end = series[count // 2 :]
    noise = np.maximum(noise_floored(history, end), 0.02 * swings.std(axis=0))
    # One that the loads keep stirring counts for less, too.
    weights = components(swings, np.maximum(noise, detrended(end, 3).std(axis=0)), 6)
    floor = np.linalg.norm(weights * noise[:, None], axis=0) * _ABOVE_NOISE
    floor *= 1 + np.sqrt(series.shape[1] / count)
    weights = weights[:, (swings @ weights).std(axis=0) > floor]
    if not weights.size:
        return []
    poles = ringdown_poles(detrended(series, 1) @ weights, history.step_s)
    # Outliers and noise, too, can be fitted by a little of something.
    if sum(pole.share for pole in poles) < _LEAST_EXPLAINED:
        return []
    times_s = np.arange(count) * history.step_s
    waves = np.exp(np.outer(times_s, [pole.rate.conjugate() for pole in poles])).view(np.float64)
    fitted = np.linalg.lstsq(np.hstack([waves, trend_basis(count, 3)]), series, rcond=1e-8)[0]
    return [
        mode_of(history, pole, "ringdown", count, ago, fitted[2 * k] + 1j * fitted[2 * k + 1])
        for k, pole in enumerate(poles)
    ]


def ambient_modes(history: History, count: int) -> list[Mode]:
    step_s, columns = history.step_s, _liveliest(history, min(count, history.ticks_in(20)))
    series = _quick(history.series(count, 0, columns), step_s)
    noise = np.maximum(noise_of(series), _FLOOR * history.least[columns])
    principal = series @ components(series, noise, 4)
    principal = principal[:, principal.std(axis=0) > 1.05 * (1 + np.sqrt(len(columns) / count))]
    poles = ambient_poles(principal, step_s) if principal.size else []
    if not poles:
        return []
    shaped = np.union1d(columns, np.arange(history.angles.start, history.angles.stop))
    shape_ticks = min(count, history.ticks_in(120))
    spectra = np.fft.rfft(_quick(history.series(shape_ticks, 0, shaped), step_s), axis=0)
    leading = np.fft.rfft(principal[-shape_ticks:], axis=0)
    hz, modes = np.fft.rfftfreq(shape_ticks, step_s), []
    for pole in poles:
        band = np.abs(hz - pole.frequency_hz) < max(-pole.rate.real / np.pi, 2 * hz[1])
        lead = leading[band][:, np.linalg.norm(leading[band], axis=0).argmax()]
        phasors = np.zeros(len(history.least), np.complex128)
        phasors[shaped] = 2 * lead.conj() @ spectra[band] / np.linalg.norm(lead) / shape_ticks
        modes.append(mode_of(history, pole, "ambient", count, 0, phasors))
    return modes


def mode_of(
    history: History, pole: Pole, origin: str, count: int, ago: int, phasors: ComplexArray
) -> Mode:
    """`phasors` has the mode's part in each series."""
    terminals, flows, angles = history.terminals, phasors[history.flows], phasors[history.angles]
    amplitude_mw, where, waveform = np.nan, Place("the PMUs"), list[tuple[float, float]]()
    if len(flows):
        column, shown = int(np.abs(flows).argmax()), min(count, history.ticks_in(WAVEFORM_S))
        amplitude_mw, where = abs(flows[column]), terminals.flows[column]
        power_mw = history.series(shown, ago, np.array([column]))[:, 0].tolist()
        waveform = [(index * history.step_s, one) for index, one in enumerate(power_mw)]
    return Mode(
        pole.frequency_hz,
        pole.damping_ratio,
        pole.damping_sigma,
        origin,
        history.time_ns(ago + count - 1),
        history.time_ns(ago),
        float(amplitude_mw),
        where.label,
        bool((np.abs(phasors) > history.least).any()),
        _shape(angles, history),
        waveform=tuple(waveform),
    )


def _shape(angles: ComplexArray, history: History) -> tuple[Swing, ...]:
    """The places that swing most on each of the mode's two sides."""
    if not angles.any():
        return ()
    angles = angles / angles[np.abs(angles).argmax()]
    order, half = np.argsort(-angles.real), SHAPE_PLACES // 2
    places = history.terminals.voltages
    return tuple(
        Swing(
            places[k].label, places[k].bus, float(abs(angles[k])), float(np.angle(angles[k], True))
        )
        for k in dict.fromkeys([*order[:half].tolist(), *order[-half:].tolist()])
    )


def _quick(series: FloatArray, step_s: float) -> FloatArray:
    series = detrended(series, 3)
    for _ in range(2):
        # Mirrored through its ends, a series keeps its slope there.
        reach = min(round(4 * _SLOW_S / step_s), len(series) - 1)
        padded = np.pad(series, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
        series = series - gaussian_filter1d(padded, _SLOW_S / step_s, axis=0)[reach:-reach]
    return series


def _liveliest(history: History, count: int) -> IntArray:
    series = detrended(history.series(count), 7)
    return np.sort(np.argsort(-series.std(axis=0) / noise_floored(history, series))[:_LIVELIEST])
