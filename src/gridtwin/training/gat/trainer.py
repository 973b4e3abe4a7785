"""From a recipe to a model file.

Data, first weights and batches all follow from the seed, and a batch from its step alone. A run
that is resumed therefore ends with the weights that it would have had without the break.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gridtwin.arrays import ComplexArray, Float32Array
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.gat.encoding import Encoder
from gridtwin.model.gat.estimator import fastest_form
from gridtwin.model.gat.graph import build_graph, refuse_injections
from gridtwin.model.gat.nodal import NodalGat, tensors_of
from gridtwin.model.gat.parameters import fold, random_parameters
from gridtwin.model.gat.weights import GatModel, save_model
from gridtwin.phasors.estimates import mean_squared_error
from gridtwin.training.checkpoint import Checkpoint
from gridtwin.training.gat.backward import ROOT_FLOOR, CompiledGradient
from gridtwin.training.gat.calibration import fit_scaling, fit_tolerance
from gridtwin.training.gat.examples import Examples, Stream, random_stream
from gridtwin.training.gat.recipe import GatRecipe
from gridtwin.training.gat.supply import training_samples
from gridtwin.training.soap import Soap

WARM_UP = 0.03
"""The share of the steps over which the learning rate rises."""
ATTENTION_PACE = 0.04
"""On the learning rate. An edge whose attention falls to zero early gets no gradient to return."""
VALIDATIONS = 20
MAX_CHECKPOINT_STEPS = 500

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained:
    validation_mse: float
    constant_mse: float
    """Of answering the mean label, which is spared the turning of the angles."""


def train_gat(
    fleet: Fleet,
    recipe: GatRecipe,
    output: Path,
    device: str = "cpu",
    report: Callable[[int, float], None] = lambda *_: None,
) -> Trained:
    """Train on 'cpu' or 'cuda', going on from the checkpoint beside `output` if there is one.

    `report` is told each step and the latest validation error, which is NaN before the first.
    """
    refuse_injections(fleet)
    if not fleet.is_voltage.any():
        raise InputError("The fleet measures no voltage, and gat needs one for the common angle.")
    # Checkpoints from before there was this key still resume.
    unset = None if recipe.data.dataset else {"data": {"dataset"}}
    settings = recipe.model_dump(mode="json", exclude=unset)
    run_of = [settings, fleet.network.fingerprint, fleet.fingerprint.hex()]
    checkpoint = Checkpoint(output.with_name(f"{output.name}.checkpoint"), run_of)
    kept = output.with_name(f"{output.name}.samples")
    run = _Run(fleet, recipe, *training_samples(fleet, recipe, kept), device)
    steps = recipe.optimiser.steps
    checkpoint.restore(run.state)
    resumed_at, mse = int(run.state["step"]), math.nan
    if resumed_at:
        _log.info("Resuming at step %d of %d from %s.", resumed_at, steps, checkpoint.path)
    period = min(math.ceil(steps / VALIDATIONS), MAX_CHECKPOINT_STEPS)
    for step in range(resumed_at + 1, steps + 1):
        run.advance(step)
        if step % period == 0 or step == steps:
            mse = run.validate()
            checkpoint.save(run.state)
        report(step, mse)
    model, mse = run.best_model()
    save_model(model, output)
    checkpoint.path.unlink()
    kept.unlink(missing_ok=True)
    return Trained(mse, run.constant_mse)


class _Run:
    def __init__(
        self, fleet: Fleet, recipe: GatRecipe, training: Examples, validation: Examples, device: str
    ) -> None:
        self._fleet, self._recipe, self._device = fleet, recipe, device
        self._validation, architecture = validation, recipe.network
        self._random = partial(random_stream, recipe.seed)
        self._scaling = fit_scaling(fleet, training, architecture)
        places = np.arange(len(fleet.channels))
        self._encoder = Encoder(fleet, places, architecture.centre, self._scaling)
        self._data = self._usable(training)
        self._held_out = self._encoder.encode(self._validation.snapshots)
        mean = np.nanmean(training.label_pu, axis=0)
        self.constant_mse = mean_squared_error(self._validation.label_pu, mean)

        self._graph = build_graph(fleet, architecture.augmented)
        self._network = (
            CompiledGradient(self._graph)
            if (device, architecture.activation) == ("cpu", "relu")
            else NodalGat(self._graph, architecture.activation, device)
        )
        first = random_parameters(self._graph, self._random(Stream.WEIGHTS))
        self._weights = {k: v.requires_grad_() for k, v in tensors_of(first, device).items()}
        self._best = tensors_of(first, device)
        paces = {v: ATTENTION_PACE for k, v in self._weights.items() if "attention" in k}
        self._optimiser = Soap(self._weights.values(), paces)
        self.state = {"step": torch.tensor([0]), "best_loss": torch.tensor([1e30])}
        groups = {"weights": self._weights, "best": self._best, "soap": self._optimiser.state()}
        for prefix, group in groups.items():
            self.state |= {f"{prefix}.{name}": value for name, value in group.items()}

    def advance(self, step: int) -> None:
        optimiser = self._recipe.optimiser
        rows = self._random(Stream.BATCHES, step).integers(len(self._data[0]), size=optimiser.batch)
        inputs, present, targets = (values[rows] for values in self._data)
        root = optimiser.loss == "rms"
        if isinstance(self._network, CompiledGradient):
            self._network.add_to(self._weights, inputs, present, targets, root)
        else:
            x, mask, y = (torch.tensor(a, device=self._device) for a in (inputs, present, targets))
            loss_of(self._network(fold(self._weights), x, mask) - y, root).backward()
        norm = torch.nn.utils.clip_grad_norm_(self._weights.values(), 1.0)
        if not norm.isfinite():
            raise GridtwinError(f"Training diverged at step {step}. Lower the learning rate.")
        rise, fall = (
            step / (WARM_UP * optimiser.steps),
            (optimiser.steps - step + 1) / optimiser.steps,
        )
        self._optimiser.step(step, optimiser.learning_rate * min(rise, fall))
        self.state["step"].fill_(step)

    @torch.no_grad()
    def validate(self) -> float:
        """The error on the held-out samples. Weights with the least loss so far are kept."""
        voltage, label = self._voltages(self._weights), self._validation.label_pu
        error = np.nan_to_num((voltage - label) / self._scaling.output_pu).view(np.float64)
        loss = loss_of(torch.from_numpy(error), self._recipe.optimiser.loss == "rms")
        if loss < self.state["best_loss"]:
            self.state["best_loss"].copy_(loss)
            for name, value in self._weights.items():
                self._best[name].copy_(value)
        return mean_squared_error(voltage, label)

    def best_model(self) -> tuple[GatModel, float]:
        fleet, architecture = self._fleet, self._recipe.network
        voltage = self._voltages(self._best)
        model = GatModel(
            grid=fleet.network.name,
            fingerprint=fleet.network.fingerprint,
            bus=fleet.channels.bus,
            branch=fleet.channels.branch,
            activation=architecture.activation,
            augmented=architecture.augmented,
            centre=architecture.centre,
            scaling=self._scaling,
            parameters=_arrays(self._best),
            tolerance_pu=fit_tolerance(fleet, self._held_out, self._validation.bad, voltage),
            recipe=self._recipe.model_dump(mode="json", exclude_none=True),
        )
        return model, mean_squared_error(voltage, self._validation.label_pu)

    def _voltages(self, weights: Mapping[str, Tensor]) -> ComplexArray:
        activation, batch = self._recipe.network.activation, self._held_out
        network = fastest_form(self._graph, _arrays(weights), activation, self._device)
        return self._encoder.decode(network(batch.inputs, batch.present), batch.common)

    def _usable(self, examples: Examples) -> tuple[NDArray[Any], ...]:
        """Inputs, masks and targets of the snapshots that have a common angle and whole labels."""
        batch = self._encoder.encode(examples.snapshots)
        targets = self._encoder.targets(examples.label_pu, batch.common)
        usable = np.isfinite(targets).all(axis=1)
        if not usable.any():
            raise InputError(
                "No sample has both a measured voltage and a label at every bus. WLS labels need "
                'a fleet that observes the whole grid: add PMUs, or use labels = "truth".'
            )
        return batch.inputs[usable], batch.present[usable], targets[usable]


def loss_of(error: Tensor, root: bool) -> Tensor:
    squared = error.square().mean(dim=1)
    return ((squared + ROOT_FLOOR).sqrt() if root else squared).mean()


def _arrays(weights: Mapping[str, Tensor]) -> dict[str, Float32Array]:
    return {name: value.detach().cpu().numpy() for name, value in weights.items()}
