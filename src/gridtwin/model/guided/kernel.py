"""The trust network compiled for the CPU, where it needs no torch. network.py defines it.

The matrices are too small for BLAS to pay, so each node's row stays in registers from its inputs
to its messages. A layer's matrices are stacked into one array, with a row for each input.
"""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.model import rows
from gridtwin.model.compiled import compiled, inlined
from gridtwin.model.factor_graph import FactorGraph
from gridtwin.model.guided.features import FEATURES, Float32Array
from gridtwin.model.guided.weights import WIDTH, GuidedModel

zeros, load = rows.of_width(WIDTH)
Edges = tuple[IntArray, IntArray, IntArray]
PAIR = 2 * WIDTH
# Where each matrix starts in a layer's stack. Its bias follows it.
_GATHER, _TO_OWN, _TO_FAR, _UPDATE, _OWN = np.cumsum([0, *[PAIR + 1] * 3, WIDTH + 1]).tolist()


class CompiledJudge:
    def __init__(self, graph: FactorGraph, model: GuidedModel) -> None:
        branches = graph.fleet.network.branches
        self._edges = (graph.own_bus, graph.far_start, graph.far_bus)
        self._ends = np.stack([branches.from_bus, branches.to_bus], axis=1)[branches.in_service]

        def stacked(name: str) -> Float32Array:
            bias = model.parameters.get(f"{name}.bias", np.zeros(WIDTH, np.float32))
            return np.vstack([model.parameters[f"{name}.weight"].T, bias])

        self._embed = np.ascontiguousarray(stacked("embed"))
        self._head = model.parameters["head.weight"], model.parameters["head.bias"]
        self._layers = []
        for layer in range(model.layers):
            names = ("gather", "spread", "update", "own")
            gather, spread, update, own = (stacked(f"layers.{layer}.{name}") for name in names)
            stack = np.vstack([gather, *np.hsplit(spread, 2), update, own])
            self._layers.append(np.ascontiguousarray(stack))
        self._x = np.empty((len(graph.own_bus), WIDTH), np.float32)
        self._heard, self._told = np.empty((2, len(graph.fleet.network.buses), PAIR), np.float32)

    def __call__(self, features: Float32Array, present: BoolArray) -> Float32Array:
        x, heard, told = self._x, self._heard, self._told
        _embed(features, self._embed, x)
        for stack in self._layers:
            heard.fill(0)
            _gather(self._edges, x, present, heard)
            _exchange(self._ends, stack, heard, told)
            _update(self._edges, stack, told, x)
        return _read_out(x, *self._head)


@inlined
def _affine(
    x: Float32Array, first: int, step: int, count: int, stack: Float32Array, matrix: int
) -> object:
    """The bias plus the matrix times `count` values of flat x. Two sums hide the adder's delay."""
    even, odd = load(stack, (matrix + count) * WIDTH), zeros()
    for k in range(0, count, 2):
        at, row = first + k * step, (matrix + k) * WIDTH
        even = rows.add_scaled(even, x[np.uint64(at)], load(stack, row))
        odd = rows.add_scaled(odd, x[np.uint64(at + step)], load(stack, row + WIDTH))
    return rows.add(even, odd)


@compiled
def _embed(features: Float32Array, matrix: Float32Array, x: Float32Array) -> None:
    flat = features.ravel()
    for factor in range(len(x)):
        total = _affine(flat, factor, len(x), FEATURES, matrix, 0)
        rows.store(x, factor * WIDTH, rows.maximum(total, zeros()))


@compiled
def _gather(edges: Edges, x: Float32Array, present: BoolArray, heard: Float32Array) -> None:
    own_bus, far_start, far_bus = edges
    for factor in range(len(x)):
        if present[factor]:
            row, at = load(x, factor * WIDTH), PAIR * own_bus[factor]
            rows.store(heard, at, rows.maximum(load(heard, at), row))
            for entry in range(far_start[factor], far_start[factor + 1]):
                at = PAIR * far_bus[np.uint64(entry)] + WIDTH
                rows.store(heard, at, rows.maximum(load(heard, at), row))
        else:
            rows.store(x, factor * WIDTH, zeros())


@compiled
def _exchange(ends: IntArray, stack: Float32Array, heard: Float32Array, told: Float32Array) -> None:
    """From what each bus heard to what it tells its own and its far factors."""
    inputs, outputs = heard.ravel(), told.ravel()
    for at in range(0, len(inputs), PAIR):
        total = _affine(inputs, at, 1, PAIR, stack, _GATHER)
        rows.store(inputs, at, rows.maximum(total, zeros()))
        rows.store(inputs, at + WIDTH, zeros())
    for branch in range(len(ends)):
        one, other = PAIR * ends[branch, 0], PAIR * ends[branch, 1]
        for here, there in ((one + WIDTH, other), (other + WIDTH, one)):
            rows.store(inputs, here, rows.maximum(load(inputs, here), load(inputs, there)))
    for at in range(0, len(inputs), PAIR):
        for half, matrix in ((0, _TO_OWN), (WIDTH, _TO_FAR)):
            total = _affine(inputs, at, 1, PAIR, stack, matrix)
            rows.store(outputs, at + half, rows.maximum(total, zeros()))
    for at in range(0, len(inputs), PAIR):
        rows.store(outputs, at, _affine(outputs, at, 1, WIDTH, stack, _OWN))


@compiled
def _update(edges: Edges, stack: Float32Array, told: Float32Array, x: Float32Array) -> None:
    own_bus, far_start, far_bus = edges
    flat = x.ravel()
    for factor in range(len(x)):
        far = zeros()
        for entry in range(far_start[factor], far_start[factor + 1]):
            far = rows.maximum(far, load(told, PAIR * far_bus[np.uint64(entry)] + WIDTH))
        news = rows.add(load(told, PAIR * own_bus[factor]), far)
        total = rows.add(_affine(flat, factor * WIDTH, 1, WIDTH, stack, _UPDATE), news)
        rows.store(flat, factor * WIDTH, rows.maximum(total, zeros()))


@compiled
def _read_out(x: Float32Array, weight: Float32Array, bias: Float32Array) -> Float32Array:
    verdicts = np.empty((len(bias), len(x)), np.float32)
    for factor in range(len(x)):
        row = load(x, factor * WIDTH)
        for output in range(3):
            verdicts[output, factor] = bias[output] + rows.dot(row, load(weight, output * WIDTH))
    return verdicts
