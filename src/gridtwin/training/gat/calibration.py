"""The constants around the network: its scaling, and how well its answers fit sound channels."""

from dataclasses import replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.gat.encoding import Encoded, Encoder, Scaling
from gridtwin.model.graph.readings import MAX_MAGNITUDE_PU
from gridtwin.training.gat.examples import Examples
from gridtwin.training.gat.recipe import Architecture

MAX_PHASORS = 1_000_000
"""The scaling is fitted to the first snapshots that hold this many."""
MARGIN = 1.5
"""Limits lie this far beyond what sound channels showed."""
_LEAST_PU = 1e-4
_WIDE = 100.0
"""A spread of the log variance that leaves every value unclipped."""


def fit_scaling(fleet: Fleet, examples: Examples, architecture: Architecture) -> Scaling:
    """Scale voltages, currents and answers each by one number, so that sizes stay comparable."""
    channels, voltages = len(fleet.channels), fleet.is_voltage
    drop = np.where(voltages, 1, fleet.coefficients[:, 1]) ** -1
    everything = np.full(channels, 2 * MAX_MAGNITUDE_PU)
    moments = np.array([0, _WIDE]), np.array([1.0, 1.0]), np.ones(1)
    raw = Scaling(examples.truth_pu.mean(axis=0), drop, everything, *moments)
    encoder = Encoder(fleet, np.arange(channels), architecture.centre, raw)
    first = slice(max(MAX_PHASORS // channels, 1))
    batch = encoder.encode(examples.snapshots[first])
    sound = batch.seen & ~examples.bad[first]

    values = np.hypot(batch.inputs[:, ::2, 0], batch.inputs[:, 1::2, 0])
    spread = np.where(voltages, _rms(values[sound & voltages]), _rms(values[sound & ~voltages]))
    reach = MARGIN * np.where(sound, values, 0).max(axis=0) / np.abs(drop)
    log_variance = (_WIDE * batch.inputs[:, ::2, 1] - 2 * np.log(spread))[sound]
    level = np.abs(batch.common[np.isfinite(batch.common)])
    return replace(
        raw,
        gain=drop / spread,
        reach_pu=np.maximum(reach, 0.05) if architecture.screen else everything,
        log_variance=np.array([log_variance.mean(), max(log_variance.std(), 1.0)]),
        level=np.array([level.mean(), max(level.std(), 0.01)]),
        output_pu=np.array([_rms(encoder.targets(examples.label_pu[first], batch.common))]),
    )


def fit_tolerance(
    fleet: Fleet, batch: Encoded, bad: BoolArray, voltage_pu: ComplexArray
) -> FloatArray:
    """For each channel, a misfit that the answers seldom exceed while the channel is sound."""
    misfit = np.where(batch.seen & ~bad, np.abs(fleet.measure(voltage_pu) - batch.phasor), 0)
    return np.asarray(MARGIN * np.quantile(misfit, 0.98, axis=0))


def _rms(values: np.typing.NDArray[np.floating]) -> float:
    finite = values[np.isfinite(values)].astype(np.float64)
    return max(float(np.sqrt(np.square(finite).sum() / max(finite.size, 1))), _LEAST_PU)
