"""The same snapshots once more, on a grid or with instruments that are a little different."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridtwin.fleet.fleet import Fleet
from gridtwin.simulation.instruments.noise import draw_outliers
from gridtwin.simulation.samples import Sample
from gridtwin.textio.documents import Positive, Section, Share


class Variant(Section):
    label: str = ""
    scale: tuple[Positive, Positive] = (1.0, 1.0)
    """The range of a factor on all of a snapshot's phasors, and on its true state."""
    setpoint_error: Share = 0.0
    """In the estimators' case, each bus's setpoint is this much too high or too low."""
    outliers: Share = 0.0
    """Of the phasors, besides those that are bad already."""

    def as_known(self, fleet: Fleet, seed: int) -> Fleet:
        """The fleet on the case that the estimators are given."""
        network, generators = fleet.network, fleet.network.generators
        sign = np.random.default_rng(seed).choice([-1, 1], len(network.buses))[generators.bus]
        setpoints = generators.setpoint_vm_pu * (1 + self.setpoint_error * sign)
        generators = replace(generators, setpoint_vm_pu=setpoints)
        return replace(fleet, network=replace(network, generators=generators))

    def of(self, fleet: Fleet, samples: Iterable[Sample], seed: int) -> Iterator[Sample]:
        rng, channels = np.random.default_rng([seed, 1]), fleet.channels
        for sample in samples:
            factor = rng.uniform(*self.scale)
            phasors = sample.snapshot.phasors * factor
            bad = (rng.random(len(phasors)) < self.outliers) & np.isfinite(phasors)
            errors = draw_outliers(rng, int(bad.sum()))
            magnitude = np.abs(phasors[bad]) + channels.sigma_magnitude_pu[bad] * errors.real
            angle = np.angle(phasors[bad]) + channels.sigma_angle_rad[bad] * errors.imag
            phasors[bad] = magnitude * np.exp(1j * angle)
            yield replace(
                sample,
                snapshot=replace(sample.snapshot, phasors=phasors),
                truth=replace(sample.truth, voltage_pu=sample.truth.voltage_pu * factor),
                bad=sample.bad | bad,
            )
