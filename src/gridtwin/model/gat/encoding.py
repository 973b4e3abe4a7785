"""From snapshots to the network's inputs, and from its answers to voltages.

The network never sees the common angle: phasors are turned back by it and answers forward, so
turning a snapshot turns the estimate exactly. It sees each phasor's departure from a reference
state and answers with each voltage's departure from it, both scaled to order one. Apart from the
common phasor, an input depends on its own channel alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.gat.parameters import INPUTS
from gridtwin.model.graph.common_angle import CommonAngle
from gridtwin.model.graph.readings import Readings, read
from gridtwin.phasors.frames import MISSING, Snapshot

Centre = Literal["angle", "phasor"]
"""What is taken out of a whole snapshot: a robust common angle, or the least-squares common angle
and voltage level. The second is more accurate under heavy noise, and any outlier moves it."""

COUPLING_PU = 0.1
"""Added to a voltage's magnitude in its weight: one near zero pins its bus, not the whole grid."""
MAX_LOG_VARIANCE = 4.0
SIGMA_RANGE = (1e-9, 1e9)
"""Keeps any declared accuracy from overflowing, or from being zero."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """Constants fitted to the training data. Those of channels are in the model's order."""

    reference_pu: ComplexArray
    """The mean state, one for each bus."""
    gain: ComplexArray
    """Multiplies a channel's departure. It turns a current into its branch's voltage drop."""
    reach_pu: FloatArray
    """A channel that departs further than this is left out: the network has not met the like."""
    log_variance: FloatArray
    """The mean and the standard deviation, over all factors."""
    level: FloatArray
    """The mean and the standard deviation of the voltage level."""
    output_pu: FloatArray
    """One number: the departure that an answer of 1 stands for."""


@dataclass(frozen=True, eq=False)
class Encoded:
    """A batch. Arrays of channels are in the fleet's order, and those of factors in the model's."""

    inputs: Float32Array
    present: BoolArray
    common: ComplexArray
    """Each snapshot's common angle and level; NaN where no voltage is measured."""
    phasor: ComplexArray
    variance: FloatArray
    """Of each phasor, along and across its direction together."""
    used: BoolArray
    """The channels that are measured and that the model knows."""
    seen: BoolArray
    """Those of them that are within reach."""


class Encoder:
    def __init__(self, fleet: Fleet, places: IntArray, centre: Centre, scaling: Scaling) -> None:
        """`places` holds each channel's row in the model, and -1 where it has none."""
        self._fleet, self._places, self._scaling = fleet, places, scaling
        self._known = places >= 0
        self._angle = CommonAngle(fleet, scaling.reference_pu) if centre == "angle" else None
        self._reference = fleet.measure(scaling.reference_pu)
        self._constants = (
            (places, fleet.is_voltage),
            (self._reference, scaling.gain[places], scaling.reach_pu[places]),
            (*scaling.log_variance, *scaling.level),
        )

    def encode(self, snapshots: Sequence[Snapshot]) -> Encoded:
        factors = len(snapshots), 2 * len(self._scaling.gain)
        channels = len(snapshots), len(self._places)
        batch = Encoded(
            np.zeros((*factors, INPUTS), np.float32),
            np.zeros(factors, np.bool_),
            np.empty(len(snapshots), np.complex128),
            np.empty(channels, np.complex128),
            np.zeros(channels),
            np.empty(channels, np.bool_),
            np.zeros(channels, np.bool_),
        )
        for k, snapshot in enumerate(snapshots):
            readings = read(self._fleet, snapshot)
            batch.used[k] = used = readings.used & self._known
            batch.phasor[k] = readings.phasor
            batch.common[k] = common = self._common(readings, used)
            sigmas = readings.sigma_magnitude, readings.sigma_angle
            out = batch.inputs[k], batch.present[k], batch.variance[k], batch.seen[k]
            _encode(*self._constants, common, used, readings.axis, readings.magnitude, sigmas, out)
        return batch

    def decode(self, answer: Float32Array, common: ComplexArray) -> ComplexArray:
        """Shape (snapshots, buses): the voltages that the network's answers stand for."""
        return _decode(answer, common, self._scaling.reference_pu, self._scaling.output_pu[0])

    def targets(self, voltage_pu: ComplexArray, common: ComplexArray) -> Float32Array:
        """The answers that would decode to these voltages."""
        level = np.abs(common)[:, None]
        departure = voltage_pu * common.conj()[:, None] / level - level * self._scaling.reference_pu
        return (departure / self._scaling.output_pu).astype(np.complex64).view(np.float32)

    def _common(self, readings: Readings, used: BoolArray) -> complex:
        if self._angle is not None:
            angle = self._angle.estimate(Snapshot(0, readings.phasor * used))
            return complex(math.cos(angle), math.sin(angle))
        rows = used & self._fleet.is_voltage
        if not rows.any():
            return MISSING
        # c × reference should match each voltage along its direction, and be zero across it.
        turned = self._reference[rows] * readings.axis[rows].conj()
        magnitude = readings.magnitude[rows]
        along = readings.sigma_magnitude[rows].clip(*SIGMA_RANGE)
        across = readings.sigma_angle[rows].clip(*SIGMA_RANGE) * np.hypot(magnitude, COUPLING_PU)
        design = np.concatenate([turned.conj() / along, 1j * turned.conj() / across])
        matrix = design.view(np.float64).reshape(-1, 2)
        right = matrix[: len(along)].T @ (magnitude / along)
        return complex(*np.linalg.solve(matrix.T @ matrix, right))


@compiled
def _encode(
    layout: tuple[IntArray, BoolArray],
    scales: tuple[ComplexArray, ComplexArray, FloatArray],
    moments: tuple[float, ...],
    common: complex,
    used: BoolArray,
    axis: ComplexArray,
    magnitude: FloatArray,
    sigmas: tuple[FloatArray, FloatArray],
    out: tuple[Float32Array, BoolArray, FloatArray, BoolArray],
) -> None:
    (sigma_magnitude, sigma_angle), (inputs, present, variance, seen) = sigmas, out
    (places, is_voltage), (reference, gain, reach) = layout, scales
    log_mean, log_spread, level_mean, level_spread = moments
    level = abs(common)
    turn_back = common.conjugate() * (1 / level)
    for c in range(len(used)):
        direction = axis[c] * turn_back
        departure = magnitude[c] * direction - reference[c] * (level if is_voltage[c] else 1.0)
        # Written so that a NaN common angle leaves every channel out.
        if not (used[c] and departure.real**2 + departure.imag**2 <= reach[c] ** 2):
            continue
        along = min(max(sigma_magnitude[c], SIGMA_RANGE[0]), SIGMA_RANGE[1]) ** 2
        across = min(max(sigma_angle[c] * magnitude[c], SIGMA_RANGE[0]), SIGMA_RANGE[1]) ** 2
        seen[c], variance[c] = True, along + across
        value, u = departure * gain[c], direction * gain[c]
        real = along * u.real**2 + across * u.imag**2
        imaginary = along * u.imag**2 + across * u.real**2
        correlation = (along - across) * u.real * u.imag / math.sqrt(real * imaginary)
        for factor, part, part_variance in (
            (2 * places[c], value.real, real),
            (2 * places[c] + 1, value.imag, imaginary),
        ):
            log_variance = (math.log(part_variance) - log_mean) / log_spread
            present[factor] = True
            inputs[factor, 0] = part
            inputs[factor, 1] = min(max(log_variance, -MAX_LOG_VARIANCE), MAX_LOG_VARIANCE)
            inputs[factor, 2] = correlation
            inputs[factor, 3] = (level - level_mean) / level_spread


@compiled
def _decode(
    answer: Float32Array, common: ComplexArray, reference_pu: ComplexArray, output_pu: float
) -> ComplexArray:
    voltage = np.empty((len(answer), len(reference_pu)), np.complex128)
    for k in range(len(answer)):
        turn = common[k] * (output_pu / abs(common[k]))
        for bus in range(len(reference_pu)):
            departure = complex(answer[k, 2 * bus], answer[k, 2 * bus + 1])
            voltage[k, bus] = common[k] * reference_pu[bus] + turn * departure
    return voltage
