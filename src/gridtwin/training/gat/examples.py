"""Labelled snapshots, as a recipe describes them or a dataset holds them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.disturbances import OperatingPoint
from gridtwin.simulation.instruments.noise import draw_noise, measure
from gridtwin.simulation.samples import Sample, draw_operating_points, draw_sample
from gridtwin.textio.progress import Progress
from gridtwin.training.gat.recipe import Stray, TrainingData

_FLOW_COST = 20
"""A power flow takes about as long as so many samples."""


class Stream(IntEnum):
    """Uses of random numbers that must not overlap."""

    TRAINING = 0
    VALIDATION = 1
    TEST = 2
    WEIGHTS = 3
    BATCHES = 4


def random_stream(seed: int, stream: Stream, step: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, stream, step])


@dataclass(frozen=True, eq=False)
class Examples:
    """Angles are the case's, with the slack at rest, as in the paper. Rows are snapshots."""

    snapshots: list[Snapshot]
    truth_pu: ComplexArray
    label_pu: ComplexArray
    """WLS labels are solved before a stray phasor is put in."""
    bad: BoolArray


def draw_examples(
    fleet: Fleet,
    data: TrainingData,
    count: int,
    rng: np.random.Generator,
    progress: Progress = lambda _: None,
) -> Examples:
    fleet = fleet if data.variance is None else fleet.with_variance(data.variance)
    fleets = [_noisier(fleet, factor) for factor in data.noise]
    wls = WlsEstimator(fleet) if data.labels == "wls" else None
    network = fleet.network
    solved = min(count, data.operating_points)
    work = _FLOW_COST * solved + count
    points = draw_operating_points(
        network, solved, data.operation, rng, lambda done: progress(_FLOW_COST * done / work)
    )
    truth, label = np.empty((2, count, len(network.buses)), np.complex128)
    examples = Examples([], truth, label, np.empty((count, len(fleet.channels)), np.bool_))
    for k in range(count):
        progress((work - count + k) / work)
        point, pmus = points[k % len(points)], fleets[rng.integers(len(fleets))]
        sample = draw_sample(pmus, point, data.corruption[rng.integers(len(data.corruption))], rng)
        turn = np.vdot(sample.truth.voltage_pu, point.voltage_pu)
        snapshot = replace(
            sample.snapshot,
            phasors=sample.snapshot.phasors * (turn / abs(turn)),
            sigma_magnitude_pu=pmus.channels.sigma_magnitude_pu,
            sigma_angle_rad=pmus.channels.sigma_angle_rad,
        )
        examples.truth_pu[k], examples.bad[k] = point.voltage_pu, sample.bad
        examples.label_pu[k] = wls.estimate(snapshot).voltage_pu if wls else point.voltage_pu
        if data.stray and rng.random() < data.stray.share:
            channel = rng.integers(len(fleet.channels))
            snapshot.phasors[channel] = _strays(fleet, point, data.stray, rng)[channel]
            examples.bad[k, channel] = True
        examples.snapshots.append(snapshot)
    return examples


def examples_of(fleet: Fleet, samples: Sequence[Sample]) -> Examples:
    buses = fleet.network.buses
    slack = int(np.argmax(buses.kind == BusKind.SLACK))
    truth = np.array([sample.truth.voltage_pu for sample in samples])
    turns = np.exp(1j * (np.angle(buses.voltage_pu[slack]) - np.angle(truth[:, slack])))
    snapshots = [
        replace(sample.snapshot, phasors=sample.snapshot.phasors * turn)
        for sample, turn in zip(samples, turns, strict=True)
    ]
    truth *= turns[:, None]
    return Examples(snapshots, truth, truth, np.array([sample.bad for sample in samples]))


def _noisier(fleet: Fleet, factor: float) -> Fleet:
    channels = replace(
        fleet.channels,
        sigma_magnitude_pu=factor * fleet.channels.sigma_magnitude_pu,
        sigma_angle_rad=factor * fleet.channels.sigma_angle_rad,
    )
    return replace(fleet, channels=channels)


def _strays(
    fleet: Fleet, point: OperatingPoint, stray: Stray, rng: np.random.Generator
) -> ComplexArray:
    errors = math.sqrt(stray.variance) * draw_noise(rng, (len(fleet.channels),))
    return measure(fleet.with_variance(1), point.voltage_pu, errors, point.open_branches)
