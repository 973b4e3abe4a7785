"""The edge kernels as differentiable torch functions, for training on a CPU.

Autograd would keep several (snapshots, edges, WIDTH) tensors and spend most of a step moving them.
These keep only the nodes' projections, and work the edges out again on the way back.
"""

from typing import Any

import torch
from torch import Tensor

from gridtwin.arrays import IntArray
from gridtwin.model import rows
from gridtwin.model.compiled import compiled
from gridtwin.model.gat import kernels
from gridtwin.model.gat.graph import Edges, SingleArray
from gridtwin.model.gat.kernels import load, zeros
from gridtwin.model.gat.parameters import WIDTH


class Score(torch.autograd.Function):
    """`kernels.score` over a batch."""

    @staticmethod
    def forward(ctx: Any, edges: Edges, sources: Tensor, targets: Tensor, vector: Tensor) -> Tensor:
        ctx.edges, ctx.saved = edges, _arrays(sources, targets, vector)
        out = sources.new_empty(len(sources), len(edges.source))
        _score(edges.start, edges.source, ctx.saved, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(_score_backward, ctx.edges, ctx.saved, outer[0])


class Aggregate(torch.autograd.Function):
    """`kernels.aggregate` over a batch."""

    @staticmethod
    def forward(
        ctx: Any, edges: Edges, sources: Tensor, targets: Tensor, attention: Tensor
    ) -> Tensor:
        ctx.edges, ctx.saved = edges, _arrays(sources, targets, attention)
        out = targets.new_empty(targets.shape)
        _aggregate(edges.start, edges.source, ctx.saved, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(_aggregate_backward, ctx.edges, ctx.saved, outer[0])


def _arrays(*tensors: Tensor) -> tuple[SingleArray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def _gradients(
    kernel: Any, edges: Edges, saved: tuple[SingleArray, ...], outer: Tensor
) -> tuple[Tensor | None, ...]:
    sources, targets, last = saved
    gradients = torch.zeros(sources.shape), torch.empty(targets.shape), torch.zeros(last.shape)
    kernel(edges.start, edges.source, saved, *_arrays(outer), _arrays(*gradients))
    return None, *gradients


@compiled
def _score(
    start: IntArray, source: IntArray, saved: tuple[SingleArray, ...], out: SingleArray
) -> None:
    sources, targets, vector = saved
    for b in range(len(out)):
        kernels.score(start, source, sources[b], targets[b], vector, out[b])


@compiled
def _aggregate(
    start: IntArray, source: IntArray, saved: tuple[SingleArray, ...], out: SingleArray
) -> None:
    sources, targets, attention = saved
    for b in range(len(out)):
        kernels.aggregate(start, source, sources[b], targets[b], attention[b], out[b])


@compiled
def _score_backward(
    start: IntArray,
    source: IntArray,
    saved: tuple[SingleArray, ...],
    outer: SingleArray,
    gradients: tuple[SingleArray, ...],
) -> None:
    sources, targets, vector = saved
    d_sources, d_targets, d_vector = gradients
    for b in range(len(targets)):
        for j in range(targets.shape[1]):
            at_j = (b * targets.shape[1] + j) * WIDTH
            d_target = zeros()
            for edge in range(start[j], start[j + 1]):
                at_i = (b * sources.shape[1] + source[edge]) * WIDTH
                hidden = rows.add(load(sources, at_i), load(targets, at_j))
                passed, d = rows.where_positive(hidden, load(vector, 0)), outer[b, edge]
                d_target = rows.add_scaled(d_target, d, passed)
                rows.store(d_sources, at_i, rows.add_scaled(load(d_sources, at_i), d, passed))
                active = rows.where_positive(hidden, hidden)
                rows.store(d_vector, 0, rows.add_scaled(load(d_vector, 0), d, active))
            rows.store(d_targets, at_j, d_target)


@compiled
def _aggregate_backward(
    start: IntArray,
    source: IntArray,
    saved: tuple[SingleArray, ...],
    outer: SingleArray,
    gradients: tuple[SingleArray, ...],
) -> None:
    sources, targets, attention = saved
    d_sources, d_targets, d_attention = gradients
    for b in range(len(targets)):
        for j in range(targets.shape[1]):
            at_j = (b * targets.shape[1] + j) * WIDTH
            d_target = zeros()
            for edge in range(start[j], start[j + 1]):
                at_i = (b * sources.shape[1] + source[edge]) * WIDTH
                hidden = rows.add(load(sources, at_i), load(targets, at_j))
                passed, a = rows.where_positive(hidden, load(outer, at_j)), attention[b, edge]
                d_attention[b, edge] = rows.dot(passed, hidden)
                d_target = rows.add_scaled(d_target, a, passed)
                rows.store(d_sources, at_i, rows.add_scaled(load(d_sources, at_i), a, passed))
            rows.store(d_targets, at_j, d_target)
