"""Measurement errors. PMUs err in magnitude and in angle, independently."""

import numpy as np

from gridtwin.arrays import ComplexArray, IntArray
from gridtwin.fleet.fleet import Fleet

OUTLIER_SIGMAS = (10.0, 400.0)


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
    phasors *= magnitude + channels.sigma_magnitude_pu * errors.real
    return phasors
