"""The network with its matrix products on the nodes instead of the edges, in batches.

This form trains and serves on a GPU. What is left for an edge is an add, an activation and a
weighted sum (see `Folded`). The graph stays on the device, and a missing factor gets no attention.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from gridtwin.arrays import BoolArray, Float32Array
from gridtwin.model.gat.graph import AugmentedGraph, Edges
from gridtwin.model.gat.parameters import (
    INPUTS,
    LAYERS,
    WIDTH,
    Activation,
    Folded,
    Parameters,
    fold,
)

MAX_BATCH_EDGES = 2_000_000
"""Inference takes as many snapshots at once as have this many edges: 0.5 GB for an edge tensor."""
_ABSENT = -1e30
"""The score of a missing factor. Finite, so that a node with none present does not get NaN."""


class _Relation:
    """The edges of one kind, on a device."""

    def __init__(self, edges: Edges, device: str, activation: Activation) -> None:
        self.activate = torch.relu if activation == "relu" else torch.tanh
        self.source = torch.from_numpy(edges.source).to(device)
        self.target = torch.from_numpy(edges.target).to(device)

    def score(self, sources: Tensor, targets: Tensor, vector: Tensor) -> Tensor:
        return (self._hidden(sources, targets) @ vector).squeeze(-1)

    def aggregate(self, sources: Tensor, targets: Tensor, attention: Tensor) -> Tensor:
        messages = self._hidden(sources, targets) * attention[..., None]
        return targets.new_zeros(targets.shape).index_add_(1, self.target, messages)

    def _hidden(self, sources: Tensor, targets: Tensor) -> Tensor:
        return self.activate(
            sources.index_select(1, self.source) + targets.index_select(1, self.target)
        )


class _Embedding:
    """The nodes' embeddings `x @ first`. The product waits, since `x` is narrow at the start."""

    def __init__(self, x: Tensor, snapshots: int, first: Tensor | None = None) -> None:
        self.x, self.snapshots, self.first = x, snapshots, first

    def project(self, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        matrix = matrix if self.first is None else self.first @ matrix
        return torch.nn.functional.linear(self.x, matrix.T, bias).expand(self.snapshots, -1, WIDTH)


class NodalGat:
    """Shapes: inputs (snapshots, factors, INPUTS), present (snapshots, factors)
    → (snapshots, variables).
    """

    def __init__(self, graph: AugmentedGraph, activation: Activation, device: str) -> None:
        self.activate = torch.relu if activation == "relu" else torch.tanh
        self.variable_features = torch.from_numpy(graph.variable_features).to(device)
        self.factor_features = torch.from_numpy(graph.factor_features).to(device)
        self.fv = _Relation(graph.factor_to_variable, device, activation)
        self.vv = _Relation(graph.variable_to_variable, device, activation)
        self.vf = _Relation(graph.variable_to_factor, device, activation)
        self.into_variables = torch.cat([self.fv.target, self.vv.target])

    def __call__(self, weights: Folded[Tensor], inputs: Tensor, present: Tensor) -> Tensor:
        snapshots = len(inputs)
        features = torch.cat([inputs, self.factor_features.expand(snapshots, -1, -1)], dim=-1)
        variables = _Embedding(self.variable_features[None], snapshots, weights.variable_input)
        factors = _Embedding(features, snapshots, weights.factor_input)
        a_fv, a_vv, a_vf = self._attend(weights, variables, factors, present)

        for layer in range(LAYERS):
            new_variables = variables.project(weights.variable_self, weights.variable_bias)
            for relation, message, sources, attention in (
                (self.fv, weights.factor_to_variable, factors, a_fv),
                (self.vv, weights.variable_to_variable, variables, a_vv),
            ):
                targets = variables.project(message.target, message.bias)
                total = relation.aggregate(sources.project(message.source), targets, attention)
                new_variables = new_variables + total @ message.output
            if layer < LAYERS - 1:
                message = weights.variable_to_factor
                targets = factors.project(message.target, message.bias)
                total = self.vf.aggregate(variables.project(message.source), targets, a_vf)
                own = factors.project(weights.factor_self, weights.factor_bias)
                factors = _Embedding(self.activate(own + total @ message.output), snapshots)
            variables = _Embedding(self.activate(new_variables), snapshots)

        hidden = self.activate(variables.project(weights.readout_hidden, weights.readout_bias))
        return (hidden @ weights.readout_output).squeeze(-1)

    def _attend(
        self, weights: Folded[Tensor], variables: _Embedding, factors: _Embedding, present: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        network = weights.variable_attention
        targets = variables.project(network.target, network.bias)
        absent = ~present[:, self.fv.source]
        from_factors = self.fv.score(factors.project(network.source), targets, network.output)
        # The same in every snapshot.
        sources = variables.project(network.source)[:1]
        from_variables = self.vv.score(sources, targets[:1], network.output)
        scores = [
            from_factors.masked_fill(absent, _ABSENT),
            from_variables.expand(len(present), -1),
        ]
        attention = _softmax(torch.cat(scores, dim=1), self.into_variables, targets.shape[1])
        a_fv, a_vv = attention.split([len(self.fv.source), len(self.vv.source)], dim=1)

        network = weights.factor_attention
        targets = factors.project(network.target, network.bias)
        to_factors = self.vf.score(variables.project(network.source), targets, network.output)
        a_vf = _softmax(to_factors, self.vf.target, targets.shape[1])
        return a_fv.masked_fill(absent, 0), a_vv, a_vf


def _softmax(scores: Tensor, target: Tensor, nodes: int) -> Tensor:
    """Over the edges into each node, for scores of shape (snapshots, edges)."""
    index = target.expand_as(scores)
    largest = scores.new_full((len(scores), nodes), _ABSENT)
    largest.scatter_reduce_(1, index, scores.detach(), "amax")
    weights = (scores - largest.gather(1, index)).exp()
    return weights / torch.zeros_like(largest).scatter_add_(1, index, weights).gather(1, index)


def tensors_of(parameters: Parameters, device: str) -> Mapping[str, Tensor]:
    return {name: torch.tensor(value, device=device) for name, value in parameters.items()}


class _Captured:
    """One snapshot's operations as a CUDA graph, which takes one launch in place of some 250."""

    def __init__(self, run: Callable[[Tensor, Tensor], Tensor], graph: AugmentedGraph) -> None:
        self._inputs = torch.zeros(1, graph.factors, INPUTS, device="cuda")
        self._present = torch.ones(1, graph.factors, dtype=torch.bool, device="cuda")
        # The libraries set themselves up in the first runs, which may not be captured.
        aside = torch.cuda.Stream()
        aside.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(aside):
            for _ in range(3):
                run(self._inputs, self._present)
        torch.cuda.current_stream().wait_stream(aside)
        self._graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(self._graph, capture_error_mode="thread_local"):
            self._answer = run(self._inputs, self._present)

    def __call__(self, inputs: Tensor, present: Tensor) -> Tensor:
        self._inputs.copy_(inputs, non_blocking=True)
        self._present.copy_(present, non_blocking=True)
        self._graph.replay()
        return self._answer


class DeviceGat:
    """The node-level form with fixed weights, fed from arrays through buffers made once.

    For CUDA the buffers are pinned, so that a batch costs two asynchronous copies in, one out and
    a single wait. A snapshot on its own is replayed from a captured graph.
    """

    def __init__(
        self, graph: AugmentedGraph, parameters: Parameters, activation: Activation, device: str
    ) -> None:
        self._network = NodalGat(graph, activation, device)
        self._weights = fold(tensors_of(parameters, device))
        self._device = device
        edges = len(graph.factor_to_variable.source) + len(graph.variable_to_variable.source)
        size, pinned = min(max(MAX_BATCH_EDGES // max(edges, 1), 1), 256), device == "cuda"
        self._inputs = torch.empty(size, graph.factors, INPUTS, pin_memory=pinned)
        self._present = torch.empty(size, graph.factors, dtype=torch.bool, pin_memory=pinned)
        self._answer = torch.empty(size, graph.variables, pin_memory=pinned)
        with torch.inference_mode():
            self._alone = _Captured(self._run, graph) if device == "cuda" else self._run

    @torch.inference_mode()
    def answer(self, inputs: Float32Array, present: BoolArray) -> Float32Array:
        answer = np.empty((len(inputs), self._answer.shape[1]), np.float32)
        for first in range(0, len(inputs), len(self._inputs)):
            part = slice(first, first + len(self._inputs))
            count = len(inputs[part])
            self._inputs.numpy()[:count] = inputs[part]
            self._present.numpy()[:count] = present[part]
            run = self._alone if count == 1 else self._run
            result = run(self._inputs[:count], self._present[:count])
            # This copy blocks, after which the buffers are free for the next part.
            answer[part] = self._answer[:count].copy_(result).numpy()
        return answer

    def _run(self, inputs: Tensor, present: Tensor) -> Tensor:
        there = (values.to(self._device, non_blocking=True) for values in (inputs, present))
        return self._network(self._weights, *there)
