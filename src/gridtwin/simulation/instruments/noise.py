"""Measurement errors. PMUs err in magnitude and in angle, independently."""

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet

OUTLIER_SIGMAS = (10.0, 400.0)
RESOLUTION_PU = 1e-5
"""The noise that is left of a share of nothing."""


def draw_noise(
    rng: np.random.Generator, shape: tuple[int, ...], tails: float | None = None
) -> ComplexArray:
    """Errors in units of σ: the real part is the magnitude's, the imaginary part the angle's.

    With `tails` they follow Student's t with that many degrees of freedom, scaled to variance 1.
    """
    if tails is None:
        pairs = rng.standard_normal((*shape, 2))
    else:
        pairs = rng.standard_t(tails, (*shape, 2)) * np.sqrt(1 - 2 / tails)
    return pairs.view(np.complex128)[..., 0]


def draw_outliers(
    rng: np.random.Generator, count: int, sigmas: tuple[float, float] = OUTLIER_SIGMAS
) -> ComplexArray:
    """Gross errors in units of σ: log-uniform in size, in any mix of magnitude and angle."""
    low, high = np.log(sigmas)
    return np.exp(rng.uniform(low, high, count) + 1j * rng.uniform(0, 2 * np.pi, count))


def measure(
    fleet: Fleet,
    voltage_pu: ComplexArray,
    errors: ComplexArray,
    open_branches: IntArray | None = None,
) -> ComplexArray:
    """What the PMUs read, given errors in units of σ. Both arrays may have leading batch axes."""
    return with_errors(fleet, fleet.measure(voltage_pu, open_branches), voltage_pu, errors)


def magnitude_sigma_pu(fleet: Fleet, magnitude_pu: FloatArray) -> FloatArray:
    channels = fleet.channels
    if channels.noise_share is None:
        return channels.sigma_magnitude_pu
    return np.hypot(channels.sigma_magnitude_pu, channels.noise_share * magnitude_pu)


def as_share(fleet: Fleet, exact: ComplexArray, errors: ComplexArray, share: float) -> ComplexArray:
    """Errors whose σ is this share of each phasor, in units of the σ that the fleet declares."""
    magnitude = np.abs(exact)
    along = np.hypot(share * magnitude, RESOLUTION_PU) / magnitude_sigma_pu(fleet, magnitude)
    across = share / fleet.channels.sigma_angle_rad
    return np.asarray(errors.real * along + 1j * errors.imag * across, np.complex128)


def with_errors(
    fleet: Fleet, exact: ComplexArray, voltage_pu: ComplexArray, errors: ComplexArray
) -> ComplexArray:
    """What the PMUs read of these true phasors, one for each channel."""
    channels = fleet.channels
    magnitude = np.abs(exact)
    if np.count_nonzero(magnitude) < magnitude.size:
        # A current of zero has no angle of its own, so it takes its bus's.
        exact = np.where(magnitude == 0, voltage_pu[..., channels.bus], exact)
    angle = np.arctan2(exact.imag, exact.real) + channels.sigma_angle_rad * errors.imag
    phasors: ComplexArray = np.exp(1j * angle)
    phasors *= magnitude + magnitude_sigma_pu(fleet, magnitude) * errors.real
    return phasors
