"""What the trust network is trained on, and for how long."""

from operator import not_
from typing import Annotated, Literal

from pydantic import Field

from gridtwin.simulation.samples import Corruption, Operation
from gridtwin.textio.documents import Count, Positive, Section, Share


class FieldWorld(Section):
    """Fleets that state their errors apart. Each draws one value from each range, by logarithm."""

    noise: tuple[Positive, Positive] = (5e-5, 1e-3)
    """As a share of the reading."""
    case_sigma: tuple[Positive, Annotated[Positive, Field(le=0.1)]] = (1e-4, 0.06)
    """From a calibrated case to one as it came. The instruments err by a twentieth of it."""


class GuidedRecipe(Section):
    version: Literal[1] = 1
    estimator: Literal["guided"]
    seed: Annotated[int, Field(ge=0)] = 0
    grids: Annotated[tuple[str, ...], Field(min_length=1)]
    points_per_grid: Count = 200
    """Operating points under each of the `operation` tables."""
    fleets_per_grid: Count = 24
    """Placements from sparse to a PMU at every bus, each with its own noise level."""
    variance: tuple[Positive, Positive] = (1e-6, 1e-4)
    field: FieldWorld | None = Field(default=None, exclude_if=not_)
    """In place of `variance`."""
    from_shipped: bool = Field(default=False, exclude_if=not_)
    """Start from the shipped weights, not from random ones."""
    operation: Annotated[tuple[Operation, ...], Field(min_length=1)]
    corruption: Annotated[tuple[Corruption, ...], Field(min_length=1)]
    """Each snapshot draws one table of each kind."""
    breakers: Share = 0.0
    """The chance that the PMUs on an open line report it."""
    layers: Count = 2
    steps: Count = 5000
    batch: Count = 12
    learning_rate: Positive = 0.005
    state_weight: Annotated[float, Field(ge=0)] = 1.0
    """Of the error of each solve, beside the labels' cross-entropy."""
