"""An experiment: cells that each train `gat` in the paper's set-up, with changes, and test it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from gridtwin.textio.documents import Positive, Section, validate
from gridtwin.training.gat.recipe import GatRecipe

PAPER_SET_UP: Mapping[str, Any] = {
    "network": {"screen": False},
    "data": {
        "samples": 10_000,
        "operating_points": 200,
        "validation": 200,
        "labels": "wls",
        "variance": 1e-5,
        "noise": [1.0],
        "operation": {"spread": 0.05, "redispatch": 0.0, "setpoints": 0.0},
        "corruption": [{}],
    },
}


class Cell(Section):
    label: str
    seeds: tuple[Annotated[int, Field(ge=0)], ...] = (0,)
    """A model is trained for each. With none the cell is reported as not run."""
    train: dict[str, Any] = Field(default_factory=dict)
    """Keys of a `gat` training recipe, over the experiment's."""
    test_samples: Annotated[int, Field(ge=2, le=100_000)] = 1000
    lost: tuple[int, ...] = ()
    """Buses whose PMUs send nothing in the test. The labels are those of the whole fleet."""
    stray_variance: Positive | None = None
    """One phasor of each test snapshot has this variance. The labels are those without it."""
    baselines: tuple[str, ...] = ()
    """Estimators to score too; 'common-phasor' and 'local-linear' are fitted regressions."""
    by_bus: bool = False
    paper: dict[str, Positive] = Field(default_factory=dict)
    """The paper's figures: 'trained' for its network, and baselines by name."""


class Experiment(Section):
    version: Literal[1] = 1
    kind: Literal["paper"]
    title: str
    train: dict[str, Any] = Field(default_factory=dict)
    """Keys of a `gat` training recipe, over the paper's set-up."""
    cell: Annotated[tuple[Cell, ...], Field(min_length=1)]

    def recipe(self, cell: Cell, source: object) -> GatRecipe:
        values = _merged(_merged(PAPER_SET_UP, self.train), cell.train)
        return validate(GatRecipe, values, f"{source}, `train` of cell {cell.label!r}")


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
