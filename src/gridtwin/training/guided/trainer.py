"""The training loop. The network learns on the states that its own earlier rounds lead to.

Each round's loss has two parts: the cross-entropy of its verdicts, and the error of the solve that
follows. The solve is not part of torch's graph; its gradient comes from one more substitution.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch_geometric.data import Batch

from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError
from gridtwin.model.device import choose_device
from gridtwin.model.guided.features import LOG_SCALE, MISS
from gridtwin.model.guided.network import TrustNetwork
from gridtwin.model.guided.rounds import ROUNDS
from gridtwin.model.guided.weights import SHIPPED, WIDTH, GuidedModel, load_model, save_model
from gridtwin.textio.documents import read_toml, validate
from gridtwin.training.checkpoint import Checkpoint
from gridtwin.training.guided.episodes import Episode, Stage, draw_episodes, make_stages
from gridtwin.training.guided.recipe import GuidedRecipe
from gridtwin.training.soap import Soap

CHECKPOINT_STEPS = 200
WARM_UP_STEPS = 100


def train_guided(recipe_path: Path, output: Path, device: str = "auto") -> GuidedModel:
    """Train by a recipe and write the model. An interrupted run resumes where it was."""
    recipe = validate(GuidedRecipe, read_toml(recipe_path), recipe_path)
    console, rng = Console(stderr=True), np.random.default_rng(recipe.seed)
    trainer = Trainer(recipe, choose_device(device))
    identity = {"recipe": recipe.model_dump(mode="json")}
    checkpoint = Checkpoint(output.with_name(f"{output.name}.checkpoint"), identity)
    checkpoint.restore(trainer.state)
    checkpoint.save(trainer.state)
    grids = track(recipe.grids, "Power flows", console=console)
    stages = [stage for grid in grids for stage in make_stages(recipe, grid, rng)]
    losses = []
    for _ in track(range(trainer.steps, recipe.steps), "Training", console=console):
        losses.append(trainer.step(stages))
        if trainer.steps % CHECKPOINT_STEPS == 0:
            checkpoint.save(trainer.state)
            labels, error = np.mean(losses[-CHECKPOINT_STEPS:], axis=0)
            console.print(f"Step {trainer.steps}: label loss {labels:.4f}, state loss {error:.4f}")
    save_model(trainer.model, output)
    checkpoint.path.unlink()
    return trainer.model


class Trainer:
    def __init__(self, recipe: GuidedRecipe, device: str) -> None:
        self._recipe, self._device = recipe, device
        with torch.random.fork_rng([]):
            torch.manual_seed(recipe.seed)
            self._network = TrustNetwork(WIDTH, recipe.layers)
        with torch.no_grad():
            # Most factors are right. Starting from that keeps the first solves sensible.
            self._network.head.bias.copy_(torch.tensor([-3.0, -2.0, 1.0]))
        if recipe.from_shipped:
            shipped = load_model(SHIPPED)
            if shipped.layers != recipe.layers:
                raise InputError(f"from_shipped needs layers = {shipped.layers}.")
            self._network.load_state_dict(
                {k: torch.tensor(v) for k, v in shipped.parameters.items()}
            )
        self._network.to(device)
        self._optimiser = Soap(self._network.parameters())
        self._steps = torch.zeros(1, dtype=torch.int64)

    @property
    def model(self) -> GuidedModel:
        parameters = {k: v.cpu().numpy().copy() for k, v in self._network.state_dict().items()}
        return GuidedModel(parameters, self._recipe.layers, self._recipe.model_dump(mode="json"))

    def step(self, stages: list[Stage]) -> tuple[float, float]:
        """Learn from one batch. Returns the last round's two losses."""
        recipe = self._recipe
        episodes = draw_episodes(recipe, stages, np.random.default_rng([recipe.seed, self.steps]))
        self._steps += 1
        rate = min(self.steps / WARM_UP_STEPS, 1, 2 * (1 - self.steps / (recipe.steps + 1)))
        losses = self._play(episodes)
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
        self._optimiser.step(self.steps, recipe.learning_rate * rate)
        return losses

    def _play(self, episodes: list[Episode]) -> tuple[float, float]:
        data = Batch.from_data_list([episode.stage.data for episode in episodes]).to(self._device)
        present = self._joined([episode.problem.present for episode in episodes])
        cuts = np.cumsum([len(episode.problem.present) for episode in episodes])[:-1]
        for done in range(ROUNDS):
            features = self._joined([episode.question(done) for episode in episodes])
            wrong = self._joined([episode.wrong() for episode in episodes])
            log_odds, caution, alarm = self._network(features, present, data).unbind(dim=1)
            doubt = log_odds + caution + alarm.sigmoid() * LOG_SCALE * features[:, MISS]
            trust = present * torch.sigmoid(-doubt.clamp(max=40))
            trusts = np.split(trust.detach().cpu().numpy().astype(np.float64), cuts)
            beliefs = np.split(((log_odds < 0) & (present > 0)).cpu().numpy(), cuts)
            for episode, *belief in zip(episodes, beliefs, trusts, strict=True):
                episode.answer(*belief)
            lateness = (done + 1) / ROUNDS
            losses = [_state_loss(episode, lateness**2 / 2) for episode in episodes]
            errors, slopes = zip(*losses, strict=True)
            labels = binary_cross_entropy_with_logits(log_odds, wrong, present)
            # Its gradient is the state loss's; its value means nothing.
            state = (trust * self._joined(list(slopes))).sum() / len(episodes)
            (lateness * (10 * labels + self._recipe.state_weight * state)).backward()
        return float(labels.detach()), float(np.mean(errors))

    def _joined(self, arrays: list[NDArray[Any]]) -> Tensor:
        return torch.from_numpy(np.concatenate(arrays, dtype=np.float32)).to(self._device)

    @property
    def state(self) -> dict[str, Tensor]:
        """All that a checkpoint holds. Copying into these tensors restores it."""
        return {**self._network.state_dict(), **self._optimiser.state(), "steps": self._steps}

    @property
    def steps(self) -> int:
        return int(self._steps)


def _state_loss(episode: Episode, exponent: float) -> tuple[float, FloatArray]:
    """The last solve's loss, and its derivative by the trust in each judged factor.

    The loss is a root of 1 + mean(|error|² / tolerated). The mean squared error is what counts,
    but under it one early disaster would outweigh a thousand snapshots.
    """
    system = episode.stage.graph.system
    error = system.voltage_pu - episode.truth_pu
    ratio = float(np.mean(np.abs(error) ** 2 / episode.tolerated_pu2))
    loss = (1 + ratio) ** exponent
    slope = 2 * error * loss / (episode.tolerated_pu2 * len(error) * (1 + ratio))
    return loss - 1, system.trust_gradient(slope)[: len(episode.problem.present)]
