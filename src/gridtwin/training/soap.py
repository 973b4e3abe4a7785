"""SOAP: Adam in the eigenbasis of each matrix's gradient covariances (arXiv:2409.11321).

Estimation is a regression to several digits. There Adam alone crawls, and for matrices as small
as these the rotations cost little.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

MOMENTUM = 0.95
MEMORY = 0.99
"""Of the second moments and the covariances."""
REFRESH_STEPS = 20


class Soap:
    """Tensors of one shape are stacked and treated together. A vector counts as a single row."""

    def __init__(
        self, parameters: Iterable[Tensor], paces: Mapping[Tensor, float] | None = None
    ) -> None:
        """`paces` are factors on the learning rate of some of the parameters."""
        self._paces = paces or {}
        groups = defaultdict(list)
        for parameter in parameters:
            groups[torch.atleast_2d(parameter).shape].append(parameter)
        self._groups: list[tuple[list[Tensor], dict[str, Tensor]]] = []
        for (rows, columns), group in groups.items():
            size, like = len(group), group[0]
            state = {name: like.new_zeros(size, rows, columns) for name in ("mean", "square")}
            for side, length in (("left", rows), ("right", columns)):
                state[side] = like.new_zeros(size, length, length)
                state[f"{side}_basis"] = torch.eye(length).to(like).repeat(size, 1, 1)
            self._groups.append((group, state))

    def state(self) -> dict[str, Tensor]:
        """All that it remembers. Copying into these tensors restores it."""
        states = enumerate(state for _, state in self._groups)
        return {f"{k}.{name}": value for k, state in states for name, value in state.items()}

    @torch.no_grad()
    def step(self, step: int, learning_rate: float) -> None:
        """Apply and clear the gradients. Steps count from 1."""
        size = learning_rate * (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
        for group, state in self._groups:
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in group]
            gradient = torch.cat([part.flatten() for part in gradients]).view_as(state["mean"])
            state["mean"].lerp_(gradient, 1 - MOMENTUM)
            state["left"].baddbmm_(gradient, gradient.mT, beta=MEMORY)
            state["right"].baddbmm_(gradient.mT, gradient, beta=MEMORY)
            if step < REFRESH_STEPS or step % REFRESH_STEPS == 0:
                _refresh(state)
            left, right = state["left_basis"], state["right_basis"]
            state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - MEMORY)
            turned = (left.mT @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-10))
            for parameter, change in zip(group, left @ turned @ right.mT, strict=True):
                parameter.sub_(
                    change.view_as(parameter), alpha=size * self._paces.get(parameter, 1)
                )
                parameter.grad = None


def _refresh(state: dict[str, Tensor]) -> None:
    """Move each basis by one power iteration, and carry the second moments over to it."""
    overlaps = []
    for side in ("left", "right"):
        old = state[f"{side}_basis"]
        covariance = state[side] / state[side].amax(dim=(1, 2), keepdim=True).clamp_min(1e-30)
        image = covariance @ old + 1e-7 * old
        order = (old * image).sum(dim=1, keepdim=True).argsort(descending=True)
        new = torch.linalg.qr(image.gather(2, order.expand_as(image))).Q
        overlaps.append((old.mT @ new).square_())
        old.copy_(new)
    state["square"].copy_(overlaps[0].mT @ state["square"] @ overlaps[1])
