"""A snapshot's phasors as factors: which can be used, and how their polar errors look."""

import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.least_squares import Factors
from gridtwin.phasors.frames import Snapshot

MAX_MAGNITUDE_PU = 1e5
"""No grid carries this. Larger readings are treated as missing, before their squares overflow."""
ZERO_SIGMAS = 4


class Readings(NamedTuple):
    used: BoolArray
    phasor: ComplexArray
    """Zero where not used."""
    axis: ComplexArray
    """The phasor's direction; 1 where it has none."""
    magnitude: FloatArray
    sigma_magnitude: FloatArray
    sigma_angle: FloatArray
    open_branches: IntArray
    zero: BoolArray
    """Which channels read nothing but their noise."""

    def factors(self, floor_pu: float = 0.0, softened: bool = False) -> Factors:
        """The variance across a phasor is σ_angle² × max(magnitude, floor)².

        `softened` adds terms that keep a current near zero from fixing its own direction.
        """
        polar = self.magnitude, self.sigma_magnitude, self.sigma_angle
        return Factors(self.phasor, self.axis, *_variances(*polar, floor_pu, softened))


def read(fleet: Fleet, snapshot: Snapshot) -> Readings:
    """Leave out what is missing, on an open branch, or from a PMU that sends only zeros."""
    channels = fleet.channels
    used = fleet.connected(snapshot.open_branches)
    phasors = np.ascontiguousarray(snapshot.phasors, np.complex128)
    if fleet.correction is not None:
        phasors = phasors * fleet.correction
    phasor, axis, magnitude = _to_polar(phasors, fleet.channel_start, fleet.is_voltage, used)
    sigma_magnitude = _or_declared(snapshot.sigma_magnitude_pu, channels.sigma_magnitude_pu)
    sigma_angle = _or_declared(snapshot.sigma_angle_rad, channels.sigma_angle_rad)
    if spread := fleet.spread:
        along, across = fleet.noise.at(magnitude)
        # What a snapshot states of its own noise stands in place of the fleet's.
        along = np.where(sigma_magnitude == channels.sigma_magnitude_pu, along, sigma_magnitude**2)
        stated = (sigma_angle * magnitude) ** 2
        across = np.where(sigma_angle == channels.sigma_angle_rad, across, stated)
        steady = spread.steady.at(magnitude)
        sigma_magnitude = np.sqrt(along + steady[0])
        sigma_angle = np.sqrt(across + steady[1]) / np.maximum(magnitude, sigma_magnitude)
    polar = magnitude, sigma_magnitude, sigma_angle
    zero = magnitude < ZERO_SIGMAS * sigma_magnitude
    return Readings(used, phasor, axis, *polar, snapshot.open_branches, zero)


def _or_declared(given: FloatArray | None, declared: FloatArray) -> FloatArray:
    return declared if given is None else np.where(given > 0, given, declared)


@compiled
def _variances(
    magnitude: FloatArray,
    sigma_magnitude: FloatArray,
    sigma_angle: FloatArray,
    floor_pu: float,
    softened: bool,
) -> tuple[FloatArray, FloatArray]:
    along, across = np.empty(len(magnitude)), np.empty(len(magnitude))
    for k, length in enumerate(magnitude):
        along[k] = sigma_magnitude[k] ** 2
        soft = along[k] if softened else 0.0
        turning = sigma_angle[k] ** 2 * (max(length, floor_pu) ** 2 + soft) + 0.01 * soft
        # A phasor of exactly zero has no direction, so its error is the same in all.
        across[k] = along[k] if length == 0 else turning
    return along, across


@compiled
def _to_polar(
    phasors: ComplexArray, channel_start: IntArray, is_voltage: BoolArray, used: BoolArray
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    phasor, axis = np.zeros_like(phasors), np.ones_like(phasors)
    magnitude = np.zeros(len(phasors))
    zeros = 0
    for channel, value in enumerate(phasors):
        length = math.sqrt(value.real * value.real + value.imag * value.imag)
        if not length < MAX_MAGNITUDE_PU:
            used[channel] = False
        elif length == 0:
            zeros += 1
        elif used[channel]:
            phasor[channel], magnitude[channel] = value, length
            axis[channel] = complex(value.real / length, value.imag / length)
    for pmu in range(len(channel_start) - 1 if zeros else 0):
        dead = False
        for channel in range(channel_start[pmu], channel_start[pmu + 1]):
            value = phasors[channel]
            dead |= is_voltage[channel] and value.real * value.real + value.imag * value.imag == 0
        for channel in range(channel_start[pmu], channel_start[pmu + 1] if dead else 0):
            used[channel] &= magnitude[channel] > 0
    return phasor, axis, magnitude
