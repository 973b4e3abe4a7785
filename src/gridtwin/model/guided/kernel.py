"""The trust network compiled for the CPU, where it needs no torch. network.py defines it."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.model import rows
from gridtwin.model.compiled import compiled
from gridtwin.model.factor_graph import FactorGraph
from gridtwin.model.guided.features import Float32Array
from gridtwin.model.guided.weights import WIDTH, GuidedModel

zeros, load = rows.of_width(WIDTH)
Edges = tuple[IntArray, IntArray, IntArray]


class CompiledJudge:
    """Products go to BLAS. What lies between them is fused into three loops over the edges."""

    def __init__(self, graph: FactorGraph, model: GuidedModel) -> None:
        branches = graph.fleet.network.branches
        self._edges = (graph.own_bus, graph.far_start, graph.far_bus)
        self._ends = np.stack([branches.from_bus, branches.to_bus], axis=1)[branches.in_service]
        weights = {name: np.ascontiguousarray(v.T) for name, v in model.parameters.items()}
        self._embed = weights["embed.weight"], weights["embed.bias"]
        self._head = model.parameters["head.weight"], weights["head.bias"][:, None]
        self._layers = [
            {name.split(".", 2)[2]: v for name, v in weights.items() if f"layers.{layer}." in name}
            for layer in range(model.layers)
        ]
        self._factors = np.empty((2, len(graph.own_bus), WIDTH), np.float32)
        self._buses = np.empty((2, len(graph.fleet.network.buses), 2 * WIDTH), np.float32)

    def __call__(self, features: Float32Array, present: BoolArray) -> Float32Array:
        (x, spare), (heard, told) = self._factors, self._buses
        np.dot(features.T, self._embed[0], out=x)
        _activate(x, self._embed[1])
        for layer in self._layers:
            _gather(self._edges, x, present, heard)
            _look_around(self._ends, heard @ layer["gather.weight"], layer["gather.bias"], heard)
            np.dot(heard, layer["spread.weight"], out=told)
            _activate(told, layer["spread.bias"])
            own = told[:, :WIDTH] @ layer["own.weight"]
            np.dot(x, layer["update.weight"], out=spare)
            _update(self._edges, own, told, layer["update.bias"], spare)
            x, spare = spare, x
        verdicts: Float32Array = self._head[0] @ x.T + self._head[1]
        return verdicts


@compiled
def _activate(x: Float32Array, bias: Float32Array) -> None:
    for first in range(0, x.size, len(bias)):
        for part in range(0, len(bias), WIDTH):
            total = rows.add(load(x, first + part), load(bias, part))
            rows.store(x, first + part, rows.maximum(total, zeros()))


@compiled
def _gather(edges: Edges, x: Float32Array, present: BoolArray, heard: Float32Array) -> None:
    own_bus, far_start, far_bus = edges
    heard[:] = 0
    for factor in range(len(x)):
        if present[factor]:
            row, at = load(x, factor * WIDTH), 2 * WIDTH * own_bus[factor]
            rows.store(heard, at, rows.maximum(load(heard, at), row))
            for entry in range(far_start[factor], far_start[factor + 1]):
                at = 2 * WIDTH * far_bus[entry] + WIDTH
                rows.store(heard, at, rows.maximum(load(heard, at), row))


@compiled
def _look_around(ends: IntArray, bus: Float32Array, bias: Float32Array, out: Float32Array) -> None:
    for row in range(len(bus)):
        total = rows.add(load(bus, row * WIDTH), load(bias, 0))
        rows.store(out, 2 * WIDTH * row, rows.maximum(total, zeros()))
        rows.store(out, 2 * WIDTH * row + WIDTH, zeros())
    for branch in range(len(ends)):
        one, other = 2 * WIDTH * ends[branch, 0], 2 * WIDTH * ends[branch, 1]
        rows.store(out, one + WIDTH, rows.maximum(load(out, one + WIDTH), load(out, other)))
        rows.store(out, other + WIDTH, rows.maximum(load(out, other + WIDTH), load(out, one)))


@compiled
def _update(
    edges: Edges, own: Float32Array, told: Float32Array, bias: Float32Array, x: Float32Array
) -> None:
    own_bus, far_start, far_bus = edges
    for factor in range(len(x)):
        far = zeros()
        for entry in range(far_start[factor], far_start[factor + 1]):
            far = rows.maximum(far, load(told, 2 * WIDTH * far_bus[entry] + WIDTH))
        told_here = rows.add(load(own, WIDTH * own_bus[factor]), far)
        total = rows.add(rows.add(load(x, factor * WIDTH), load(bias, 0)), told_here)
        rows.store(x, factor * WIDTH, rows.maximum(total, zeros()))
