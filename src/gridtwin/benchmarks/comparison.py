"""A comparison of estimators as a document. Written out in full, it is a run's manifest."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridtwin.benchmarks.variants import Variant
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.fleet.fleet import Fleet, fleet_at
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.simulation.samples import (
    Corruption,
    Operation,
    Sample,
    draw_operating_points,
    draw_sample,
    with_breakers,
)
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.documents import Count, Positive, Section
from gridtwin.training.dataset_reader import StoredDataset, dataset_fleet


class Site(Section):
    """A fleet on a grid."""

    grid: str = ""
    fleet: str = "default"
    dataset: str | None = None
    """In place of `grid` and `fleet`: those that this dataset was made with."""
    pmus: Count | None = None
    """In place of `fleet`: this many PMUs, at buses drawn by the seed."""
    rate_hz: Count | None = None
    variance: Positive | None = None
    snapshots: Count = 600
    accuracy: Accuracy | None = None
    """What the estimators are told. The simulator keeps to the fleet."""

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if bool(self.grid) == bool(self.dataset):
            raise ValueError("Give either a grid or a dataset")
        return self

    def load(self, seed: int) -> Fleet:
        fleet = dataset_fleet(Path(self.dataset)) if self.dataset else self._placed(seed)
        return fleet if self.variance is None else fleet.with_variance(self.variance)

    def _placed(self, seed: int) -> Fleet:
        network = load_grid(self.grid)
        if self.pmus is None:
            fleet = load_fleet(network, self.fleet, self.rate_hz)
        elif self.pmus > len(network.buses):
            raise InputError(
                f"pmus is {self.pmus}, but {self.grid} has {len(network.buses)} buses."
            )
        else:
            buses = np.random.default_rng(seed).choice(len(network.buses), self.pmus, False)
            fleet = fleet_at(network, np.sort(buses))
            fleet = replace(fleet, rate_hz=self.rate_hz or fleet.rate_hz)
        return fleet


class Condition(Section):
    """A scenario, run through time; a dataset; or independent snapshots."""

    label: str
    scenario: Scenario | None = None
    dataset: str | None = None
    runs: Count = 1
    """How often the scenario is run, each time with the next seed."""
    periods: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Spans of each run in seconds, by name, that are scored apart. The rest is not scored."""
    operation: Operation = Operation()
    corruption: Corruption = Corruption()
    points: Count = 40
    """How many operating points the independent snapshots share."""
    breakers: bool = False
    """Whether an outage is reported, if a PMU that is not lost measures the line."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        drawn = self.operation != Operation() or self.corruption != Corruption()
        if sum(map(bool, (self.scenario, self.dataset, drawn))) > 1:
            raise ValueError("Give a scenario, a dataset, or operation and corruption: only one")
        if not self.scenario and (self.runs > 1 or self.periods):
            raise ValueError("runs and periods need a scenario")
        return self

    @property
    def independent(self) -> bool:
        return not (self.scenario or self.dataset)

    def periods_of(self, fleet: Fleet, sample: Sample) -> list[str]:
        """The labels under which a sample is scored."""
        time_s = sample.truth.slot / fleet.rate_hz
        inside = [name for name, (start, end) in self.periods.items() if start <= time_s < end]
        return inside if self.periods else [""]

    def samples(self, fleet: Fleet, count: int, seed: int) -> Iterator[Sample]:
        """Each run of a scenario begins at slot 0."""
        if self.dataset:
            yield from islice(StoredDataset(Path(self.dataset)).samples(fleet), count)
            return
        if self.scenario is not None:
            for run in range(self.runs):
                simulator = Simulator(fleet, self.scenario, seed + run)
                yield from (simulator.step() for _ in range(count))
            return
        rng = np.random.default_rng(seed)
        points = draw_operating_points(fleet.network, min(self.points, count), self.operation, rng)
        for slot in range(count):
            sample = draw_sample(fleet, points[slot % len(points)], self.corruption, rng, slot)
            yield with_breakers(fleet, sample) if self.breakers else sample


class Comparison(Section):
    """Every estimator meets every site under every condition."""

    version: Literal[1] = 1
    kind: Literal["comparison"] = "comparison"
    seed: Annotated[int, Field(ge=0)] = 0
    estimators: tuple[str, ...] = ()
    """Without any: the default ones for each site, `robust` and `wls`."""
    model: Path | None = None
    site: Annotated[tuple[Site, ...], Field(min_length=1)]
    condition: Annotated[tuple[Condition, ...], Field(min_length=1)]
    variant: tuple[Variant, ...] = ()
    """Each condition's snapshots are scored once in each of these, or as they are."""
    made_with: dict[str, str] = Field(default_factory=dict)
    """Versions and fingerprints of a finished run. A repeat says where its own differ."""
