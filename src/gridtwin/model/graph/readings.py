"""A snapshot's phasors as factors: which can be used, and how their polar errors look."""

import math
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.algebra.equations import Factors
from gridtwin.phasors.frames import Snapshot

MAX_MAGNITUDE_PU = 1e5
"""No grid carries this. Larger readings are treated as missing, before their squares overflow."""
ZERO_SIGMAS = 4

Given = tuple[ComplexArray, BoolArray, FloatArray, FloatArray, IntArray, BoolArray]
"""For each channel its phasor, whether it is connected, and its σ of magnitude and of angle. Then
the fleet's `channel_start` and `is_voltage`."""


class Readings(NamedTuple):
    used: BoolArray
    phasor: ComplexArray
    """Zero where not used."""
    axis: ComplexArray
    """The phasor's direction; 1 where it has none."""
    magnitude: FloatArray
    sigma_magnitude: FloatArray
    sigma_angle: FloatArray
    zero: BoolArray
    """Which channels read nothing but their noise."""


def read(fleet: Fleet, snapshot: Snapshot) -> Readings:
    return as_readings(given_in(fleet, snapshot))


def given_in(fleet: Fleet, snapshot: Snapshot) -> Given:
    channels, layout = fleet.channels, (fleet.channel_start, fleet.is_voltage)
    connected = fleet.connected(snapshot.open_branches)
    # A copy, because kernels would be compiled anew for an array that is read-only or strided.
    phasors = np.array(snapshot.phasors, np.complex128)
    if phasors.shape != connected.shape:
        raise InputError(
            f"The snapshot's phasors have the shape {phasors.shape}. "
            f"There must be one for each of the fleet's {len(connected)} channels."
        )
    if fleet.correction is not None:
        phasors *= fleet.correction
    sigma_magnitude = _or_declared(snapshot.sigma_magnitude_pu, channels.sigma_magnitude_pu)
    sigma_angle = _or_declared(snapshot.sigma_angle_rad, channels.sigma_angle_rad)
    if spread := fleet.spread:
        magnitude = as_readings(
            (phasors, connected, sigma_magnitude, sigma_angle, *layout)
        ).magnitude
        along, across = fleet.noise.at(magnitude)
        # What a snapshot states of its own noise stands in place of the fleet's.
        along = np.where(sigma_magnitude == channels.sigma_magnitude_pu, along, sigma_magnitude**2)
        stated = (sigma_angle * magnitude) ** 2
        across = np.where(sigma_angle == channels.sigma_angle_rad, across, stated)
        steady = spread.steady.at(magnitude)
        sigma_magnitude = np.sqrt(along + steady[0])
        sigma_angle = np.sqrt(across + steady[1]) / np.maximum(magnitude, sigma_magnitude)
    return phasors, connected, sigma_magnitude, sigma_angle, *layout


def _or_declared(given: FloatArray | None, declared: FloatArray) -> FloatArray:
    return declared if given is None else np.where(given > 0, given, declared)


@compiled
def as_factors(readings: Readings, floor_pu: float, softened: bool) -> Factors:
    """The variance across a phasor is σ_angle² × max(magnitude, floor)².

    `softened` adds terms that keep a current near zero from fixing its own direction.
    """
    _, phasor, axis, magnitude, sigma_magnitude, sigma_angle, _ = readings
    along, across = np.empty(len(magnitude)), np.empty(len(magnitude))
    for k, length in enumerate(magnitude):
        along[k] = sigma_magnitude[k] ** 2
        soft = along[k] if softened else 0.0
        turning = sigma_angle[k] ** 2 * (max(length, floor_pu) ** 2 + soft) + 0.01 * soft
        # A phasor of exactly zero has no direction, so its error is the same in all.
        across[k] = along[k] if length == 0 else turning
    return Factors(phasor, axis, along, across)


@compiled
def as_readings(given: Given) -> Readings:
    """Leave out what is missing, on an open branch, or from a PMU that sends only zeros."""
    phasors, connected, sigma_magnitude, sigma_angle, channel_start, is_voltage = given
    used, zero = connected.copy(), np.empty_like(connected)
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
            axis[channel] = value * (1 / length)
    for pmu in range(len(channel_start) - 1 if zeros else 0):
        dead = False
        for channel in range(channel_start[pmu], channel_start[pmu + 1]):
            value = phasors[channel]
            dead |= is_voltage[channel] and value.real * value.real + value.imag * value.imag == 0
        for channel in range(channel_start[pmu], channel_start[pmu + 1] if dead else 0):
            used[channel] &= magnitude[channel] > 0
    for channel in range(len(zero)):
        zero[channel] = magnitude[channel] < ZERO_SIGMAS * sigma_magnitude[channel]
    return Readings(used, phasor, axis, magnitude, sigma_magnitude, sigma_angle, zero)
