"""One instant as the page shows it, whether it comes from the stream or from a store."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.dashboard.angles import Reference
from gridtwin.phasors.estimates import Estimate, mean_squared_error

TRUTH = "truth"
Point = dict[str, Any]
"""One instant of the charts: `time_ms`, and values named as 'wls/vm_pu' or 'chi_square'."""


@dataclass(frozen=True, eq=False)
class Moment:
    time_ns: int
    estimate: Estimate
    voltage_pu: Mapping[str, ComplexArray]
    """By estimator, the main one first, and under TRUTH the true state if it is known."""
    angle_deg: Mapping[str, FloatArray]
    error_pu: Mapping[str, float]
    """By estimator: the RMS of |estimate − truth| over the buses that it gave a value."""


def make_moment(
    time_ns: int, estimate: Estimate, truth_pu: ComplexArray | None, reference: Reference
) -> Moment:
    voltages = {name: state.voltage_pu for name, state in estimate.states.items()}
    errors = {}
    if truth_pu is not None:
        errors = {
            name: math.sqrt(2 * mean_squared_error(voltage, truth_pu))
            for name, voltage in voltages.items()
        }
        voltages[TRUTH] = truth_pu
    return Moment(time_ns, estimate, voltages, reference.angles_deg(voltages), errors)


def point_of(moment: Moment, bus: int, reference: int) -> Point:
    check, sigma = moment.estimate.check, moment.estimate.main.sigma_pu
    point: Point = {
        "time_ms": moment.time_ns / 1e6,
        "chi_square": check.chi_square,
        "threshold": check.threshold,
        "distance_pu": check.distance_pu,
        "frequency_hz": moment.estimate.snapshot.frequency_hz,
    }
    for name, voltage in moment.voltage_pu.items():
        point[f"{name}/vm_pu"] = abs(voltage[bus])
        point[f"{name}/va_deg"] = moment.angle_deg[name][bus]
    for name, error in moment.error_pu.items():
        point[f"{name}/error_pu"] = error
    if sigma is not None:
        magnitude = abs(moment.estimate.main.voltage_pu[bus])
        point |= sigmas(magnitude, sigma[bus], sigma[reference], bus == reference)
    return point


def sigmas(vm_pu: float, sigma_pu: float, reference_pu: float, is_reference: bool) -> Point:
    """An angle is a difference, so it also carries the uncertainty of the reference bus."""
    both_pu = math.hypot(sigma_pu, reference_pu if math.isfinite(reference_pu) else 0)
    sigma_deg = 0 if is_reference else math.degrees(both_pu / max(vm_pu, 1e-3))
    return {"sigma_pu": sigma_pu, "sigma_deg": sigma_deg}


def columns(points: Sequence[Point]) -> dict[str, FloatArray]:
    names = dict.fromkeys(["time_ms", *(name for point in points for name in point)])
    return {name: np.array([point.get(name) for point in points], float) for name in names}
