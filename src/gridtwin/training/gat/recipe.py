"""What decides a `gat` model. The defaults train one for service, like the shipped model."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridtwin.model.gat.encoding import Centre
from gridtwin.model.gat.parameters import Activation
from gridtwin.simulation.samples import Corruption, Operation
from gridtwin.textio.documents import Count, Positive, Section, Share


class Architecture(Section):
    activation: Activation = "relu"
    augmented: bool = True
    centre: Centre = "angle"
    screen: bool = True
    """Leave out a phasor that lies far outside all sound ones of the training."""


class Stray(Section):
    """The paper's outlier: one phasor of a snapshot drawn with another variance."""

    share: Share = 1.0
    """Of the snapshots."""
    variance: Positive


class TrainingData(Section):
    dataset: str | None = None
    """A folder to learn from. Of the other keys, only `samples` and `validation` then count."""
    samples: Count | None = None
    """By default 100,000, or as many as hold ten million phasors if that is fewer."""
    operating_points: Count = 4_000
    """Power flows. The samples measure them in turn, each with noise of its own."""
    validation: Count = 500
    """Further samples, of further operating points, that choose the best step."""
    labels: Literal["truth", "wls"] = "truth"
    variance: Positive | None = None
    """Of every magnitude and angle, in place of the fleet's accuracy."""
    noise: Annotated[tuple[Positive, ...], Field(min_length=1)] = (0.3, 1.0, 1.0, 1.0, 1.0, 2.5)
    """Factors on the PMUs' standard deviations. Each sample draws one."""
    operation: Operation = Operation(
        level=(0.5, 1.2), spread=0.2, redispatch=0.3, setpoints=0.01, outage=0.05
    )
    corruption: Annotated[tuple[Corruption, ...], Field(min_length=1)] = (
        Corruption(),
        Corruption(outliers=0.01, lost=0.02),
        Corruption(outliers=0.02, lost=0.05, faulty=0.02),
        Corruption(outliers=0.04, lost=0.2),
    )
    """Each sample draws one."""
    stray: Stray | None = None

    @model_validator(mode="after")
    def _labels_need_sound_data(self) -> Self:
        if self.labels == "wls" and self.corruption != (Corruption(),):
            raise ValueError("WLS labels need sound measurements. Set corruption = [{}]")
        return self


class Optimiser(Section):
    steps: Count = 10_000
    batch: Count = 16
    learning_rate: Positive = 8e-3
    """At its peak. It rises over the first steps and then falls in a line to zero."""
    loss: Literal["rms", "mse"] = "rms"
    """'rms' takes each snapshot's root, so that the hardest do not drown the ordinary ones."""


class GatRecipe(Section):
    version: Literal[1] = 1
    estimator: Literal["gat"] = "gat"
    grid: str = "ieee30"
    fleet: str = "default"
    seed: Annotated[int, Field(ge=0)] = 0
    network: Architecture = Architecture()
    data: TrainingData = TrainingData()
    optimiser: Optimiser = Optimiser()
