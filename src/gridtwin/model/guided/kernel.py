"""The trust network compiled for the CPU, where it needs no torch. network.py defines it.

The matrices are too small for BLAS to pay, so four nodes' rows at a time stay in registers.
A matrix has a row for each input, and its bias as the last.
"""

from collections.abc import Sequence

import numpy as np

from gridtwin.arrays import BoolArray, Float32Array, IntArray
from gridtwin.model.algebra import rows
from gridtwin.model.algebra.compiled import aligned_zeros, compiled, glue, inlined
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.guided.patches import Patch, whole
from gridtwin.model.guided.rounds import Question
from gridtwin.model.guided.weights import WIDTH, GuidedModel

zeros, load = rows.of_width(WIDTH)
PAIR = 2 * WIDTH
_BY_BUS, _BY_FACTOR = (PAIR, 1), (WIDTH, 1)
_OWN_ROW, _FAR_ROW, _FACTOR_ROW = (0, PAIR), (WIDTH, PAIR), (0, WIDTH)
"""The `steps` and the `place`s of `_dense`."""
Edges = tuple[IntArray, IntArray, IntArray, IntArray]
Arrays = tuple[Float32Array, ...]
Network = tuple[tuple[Float32Array, Arrays, tuple[Float32Array, Float32Array]], Arrays]
"""The embedding, the layers' matrices and the head; and room to work in."""


class CompiledJudge:
    batch = 1
    """How many questions are worth putting together."""

    def __init__(self, graph: FactorGraph, model: GuidedModel) -> None:
        self._whole = whole(graph)

        def matrices(*names: str) -> Float32Array:
            """For each WIDTH of the outputs, that part of each of these layers."""
            parts = [_with_bias(model, name) for name in names]
            inputs, outputs = parts[0].shape
            stacked = aligned_zeros((outputs // WIDTH, len(parts), inputs, WIDTH), np.float32)
            stacked[:] = np.split(np.array(parts), len(stacked), axis=2)
            return stacked

        embed = matrices("embed")[0, 0]
        head = model.parameters["head.weight"], model.parameters["head.bias"]
        layers = tuple(
            part
            for name in ("gather", "spread", "own", "update")
            for part in matrices(*(f"layers.{layer}.{name}" for layer in range(model.layers)))
        )
        x = aligned_zeros((len(graph.own_bus) * WIDTH,), np.float32)
        heard, told = aligned_zeros((2, (self._whole.buses + 1) * PAIR), np.float32)
        self.network: Network = (embed, layers, head), (x, heard, told)

    def __call__(self, questions: Sequence[Question]) -> list[Float32Array]:
        return [self.answer(self._whole, *question) for question in questions]

    def answer(self, patch: Patch, features: Float32Array, present: BoolArray) -> Float32Array:
        return judge_patch(self.network, patch, features, present)


@glue
def judge_patch(
    network: Network, patch: Patch, features: Float32Array, present: BoolArray
) -> Float32Array:
    edges = patch.own_bus, patch.far_start, patch.far_bus, patch.branch_ends
    return _answer(network, edges, patch.buses, features, present)


def _with_bias(model: GuidedModel, name: str) -> Float32Array:
    weight = model.parameters[f"{name}.weight"]
    return np.vstack([weight.T, model.parameters.get(f"{name}.bias", 0 * weight[:, 0])])


@compiled
def _answer(
    network: Network,
    edges: Edges,
    buses: int,
    features: Float32Array,
    present: BoolArray,
) -> Float32Array:
    (embed, (gather, to_own, to_far, own, update), head), work = network
    factors, size = len(present), (buses + 1) * PAIR
    x, heard, told = work[0][: factors * WIDTH], work[1][:size], work[2][:size]
    told[-PAIR:] = 0
    _dense(factors, features.ravel(), (1, factors), embed, 0.0, x, _FACTOR_ROW)
    for k in range(len(gather)):
        _layer(edges, (gather[k], to_own[k], to_far[k], own[k], update[k]), present, x, heard, told)
    return _read_out(x, *head)


@compiled
def _dense(
    nodes: int,
    source: Float32Array,
    steps: tuple[int, int],
    matrix: Float32Array,
    floor: float,
    target: Float32Array,
    place: tuple[int, int],
) -> None:
    """max(floor, bias + inputs @ matrix) for each node. The target may be the source.

    `steps` lead from node to node and from input to input in the source. `place` is the first
    node's offset in the target, and the step to the next.
    """
    inputs, least = len(matrix) - 1, rows.filled(zeros(), np.float32(floor))
    for n0 in range(0, nodes, 4):
        # Past the end, the last node is done again.
        n1, n2, n3 = min(n0 + 1, nodes - 1), min(n0 + 2, nodes - 1), min(n0 + 3, nodes - 1)
        y0 = y1 = y2 = y3 = load(matrix, inputs * WIDTH)
        for k in range(inputs):
            weights, at = load(matrix, k * WIDTH), k * steps[1]
            y0 = rows.add_scaled(y0, source[np.uint64(at + n0 * steps[0])], weights)
            y1 = rows.add_scaled(y1, source[np.uint64(at + n1 * steps[0])], weights)
            y2 = rows.add_scaled(y2, source[np.uint64(at + n2 * steps[0])], weights)
            y3 = rows.add_scaled(y3, source[np.uint64(at + n3 * steps[0])], weights)
        rows.store(target, place[0] + n0 * place[1], rows.maximum(y0, least))
        rows.store(target, place[0] + n1 * place[1], rows.maximum(y1, least))
        rows.store(target, place[0] + n2 * place[1], rows.maximum(y2, least))
        rows.store(target, place[0] + n3 * place[1], rows.maximum(y3, least))


@compiled
def _layer(
    edges: Edges,
    matrices: tuple[Float32Array, ...],
    present: BoolArray,
    x: Float32Array,
    heard: Float32Array,
    told: Float32Array,
) -> None:
    """A bus has two rows: for its own factors and for its far ones."""
    own_bus, far_start, far_bus, branch_ends = edges
    gather, to_own, to_far, own, update = matrices
    buses = len(heard) // PAIR - 1

    heard[:] = 0
    for factor in range(len(present)):
        if present[factor]:
            row = load(x, factor * WIDTH)
            _raise(heard, PAIR * own_bus[factor], row)
            for entry in range(far_start[factor], far_start[factor + 1]):
                _raise(heard, PAIR * far_bus[np.uint64(entry)] + WIDTH, row)
        else:
            rows.store(x, factor * WIDTH, zeros())

    _dense(buses, heard, _BY_BUS, gather, 0.0, heard, _OWN_ROW)
    for bus in range(buses):
        rows.store(heard, PAIR * bus + WIDTH, zeros())
    for branch in range(len(branch_ends)):
        one, other = PAIR * branch_ends[branch, 0], PAIR * branch_ends[branch, 1]
        _raise(heard, one + WIDTH, load(heard, other))
        _raise(heard, other + WIDTH, load(heard, one))
    _dense(buses, heard, _BY_BUS, to_own, 0.0, told, _OWN_ROW)
    _dense(buses, heard, _BY_BUS, to_far, 0.0, told, _FAR_ROW)
    _dense(buses, told, _BY_BUS, own, -np.inf, told, _OWN_ROW)

    _dense(len(present), x, _BY_FACTOR, update, -np.inf, x, _FACTOR_ROW)
    for factor in range(len(present)):
        far = zeros()
        for entry in range(far_start[factor], far_start[factor + 1]):
            far = rows.maximum(far, load(told, PAIR * far_bus[np.uint64(entry)] + WIDTH))
        total = rows.add(load(x, factor * WIDTH), rows.add(load(told, PAIR * own_bus[factor]), far))
        rows.store(x, factor * WIDTH, rows.maximum(total, zeros()))


@inlined
def _raise(array: Float32Array, at: int, row: object) -> None:
    rows.store(array, at, rows.maximum(load(array, at), row))


@compiled
def _read_out(x: Float32Array, weight: Float32Array, bias: Float32Array) -> Float32Array:
    verdicts = np.empty((len(bias), len(x) // WIDTH), np.float32)
    for factor in range(verdicts.shape[1]):
        row = load(x, factor * WIDTH)
        for output in range(3):
            verdicts[output, factor] = bias[output] + rows.dot(row, load(weight, output * WIDTH))
    return verdicts
