"""What a step must obey if nothing has happened in a region, as linear equations.

The unknown is x = V − V₀, the voltages after the step less a guess of them. The rows say:

    a channel     moved as the voltages imply
    a bus         injects what it did, turned with its voltage
    a generator   holds its voltage

Only changes appear, so steady errors of the case and the instruments mostly cancel.
"""

from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.causes.region import Region
from gridtwin.arrays import ComplexArray, FloatArray

TRANSIENT_REACTANCE = 0.25
"""Of a generator, on its own rating."""
_EMPTY_BUS_PU = 5e-4
_CONDITION = 1e-5
_FREE = 1e4


@dataclass(frozen=True)
class Temper:
    """How closely a grid keeps to the laws. Each step is weighed under several."""

    drift: float
    """Of each load and generator, as a share of it each second."""
    model: float
    """The case's error, as a share of each change."""
    swing: float
    """How much of a step each generator may take up."""
    voltage: float
    """How much of the largest move of a voltage a generator's may make."""
    faulted: bool = False
    """Loads and machines answer as admittances, as they do in a short circuit."""


CALM = Temper(0.005, 0.01, 0.005, 0.02)
ROUGH = Temper(0.015, 0.05, 0.02, 0.1)
SAGGING = Temper(0.005, 0.02, 0.03, 2.0)
"""The machines are steady, but their regulators are slow or at a limit."""
SWINGING = Temper(0.012, 0.04, 0.25, 0.6)
FAULTED = Temper(0.02, 0.04, 0.02, _FREE, faulted=True)


@dataclass(frozen=True, eq=False)
class Laws:
    """target = matrix @ [Re x, Im x] + common @ shares + errors, with a last row that is void."""

    guess_pu: ComplexArray
    matrix: ComplexArray
    target: ComplexArray
    common: ComplexArray
    """Shape (rows, 4): what moves together, by a likely amount. These are all loads, all generators
    by their output and by their inertia, and all their voltages."""
    axis: ComplexArray
    along: FloatArray
    across: FloatArray
    """The σ of each row's error, along its axis and across it."""
    leeway: FloatArray
    """Shape (buses, 2): the part of those that is left to the generators at each bus."""


def laws_of(region: Region, guess_pu: ComplexArray, temper: Temper) -> Laws:
    size, before = len(region.buses), region.voltage_pu
    direction = _unit(guess_pu)
    turn, ratio = direction / _unit(before), guess_pu / before
    load, output = region.load_pu * turn, region.output_pu * turn
    admittance, on_diagonal = region.admittance_pu, np.arange(size)
    plain = np.concatenate([region.measurement, admittance, np.eye(size), np.zeros((1, size))])
    moved = np.concatenate([region.measurement, admittance]) @ (guess_pu - before)
    if temper.faulted:
        machine = region.generating * region.rating_pu / (1j * TRANSIENT_REACTANCE)
        answer = region.load_pu / before - machine
        injected, by_real, by_imaginary = answer * (guess_pu - before), answer, 1j * answer
    else:
        injected, turning = load + output - region.load_pu - region.output_pu, 1j * (load + output)
        by_real, by_imaginary = turning * (1 / guess_pu).imag, turning * (1 / guess_pu).real
    matrix, first = np.concatenate([plain, 1j * plain], axis=1), len(region.channels)
    matrix[first + on_diagonal, on_diagonal] -= by_real
    matrix[first + on_diagonal, size + on_diagonal] -= by_imaginary
    change = np.concatenate([region.after - region.before, injected]) - moved
    target = np.concatenate([change, (np.abs(before) - np.abs(guess_pu)) * direction, [0]])

    drift, step_pu = temper.drift * max(region.step.span_s, 0.5), region.current_step_pu
    common = np.zeros((len(target), 4), np.complex128)
    active = (output / direction).real
    generation = np.abs(region.fleet.network.generators.power_pu.real).sum() + 0.1
    common[first : first + size, 0] = -load * drift
    common[first : first + size, 1] = -active * direction * (drift + step_pu / generation)
    inertia = region.rating_pu * region.generating
    taken_up = 8 * temper.swing * step_pu * inertia / (inertia.sum() + 1e-9)
    common[first : first + size, 2] = -taken_up * direction
    sagging = 0 if temper.faulted else temper.voltage * region.voltage_step_pu
    common[first + size : -1, 3] = sagging * direction

    channel_along, channel_across = _channel_sigmas(region, temper)
    rise = np.abs(ratio - 1) / 2 if temper.faulted else np.abs(np.abs(ratio) - 1)
    loose = np.abs(load) * np.hypot(drift, rise + 0.1 * region.voltage_step_pu)
    loose += _EMPTY_BUS_PU + _CONDITION * np.abs(admittance.diagonal())
    # What passes through a bus is misjudged by the errors of the impedances around it.
    through = np.abs(admittance * (guess_pu - before - (guess_pu - before)[:, None]))
    loose += 0.1 * temper.model * np.minimum(through.max(axis=1), step_pu)
    along = np.abs(output) * np.hypot(drift, rise) + (temper.swing + 0.15 * region.slack) * step_pu
    across = np.where(region.held, 0.05 * region.rating_pu + step_pu, along)
    if temper.faulted:
        along = across = along + np.abs(machine) * (0.6 * rise + 0.01) + 0.2 * np.abs(output)
    leeway = np.stack([along, across], axis=1) * region.generating[:, None]
    along, across = (
        np.where(region.interior, np.hypot(loose, one * region.generating), _FREE)
        for one in (along, across)
    )
    held = np.where(region.held, 3e-4 + temper.voltage * (region.voltage_step_pu + 0.003), _FREE)
    return Laws(
        guess_pu,
        matrix,
        target,
        common,
        np.concatenate([_unit(region.after), direction, direction, [1]]),
        np.concatenate([channel_along, along, np.minimum(held, _FREE), [_FREE]]),
        np.concatenate([channel_across, across, np.full(size + 1, _FREE)]),
        leeway,
    )


def _channel_sigmas(region: Region, temper: Temper) -> tuple[FloatArray, FloatArray]:
    """The scatter that was seen, shared out as the declared accuracies would."""
    channels, rows = region.fleet.channels, region.channels
    declared = channels.sigma_magnitude_pu[rows] ** 2
    turning = (channels.sigma_angle_rad[rows] * np.abs(region.after)) ** 2
    share = np.clip(declared / (declared + turning), 0.15, 0.7)
    variance = region.step.variance[rows]
    moved = np.abs(region.after - region.before)
    model = (temper.model * np.where(region.fleet.is_voltage[rows], 0.3, 1) * moved) ** 2
    return np.sqrt(share * variance + model), np.sqrt((1 - share) * variance + model)


def _unit(values: ComplexArray) -> ComplexArray:
    return np.asarray(np.exp(1j * np.angle(values)), np.complex128)
