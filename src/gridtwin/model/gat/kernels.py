"""Compiled loops over the nodes and edges of one snapshot, for the network with ReLU.

Embeddings are C-contiguous float32 arrays of shape (nodes, WIDTH). Edges come as `start` and
`source` of `Edges`. Results are written into the last arguments.
"""

import numpy as np

from gridtwin.arrays import Float32Array, IntArray
from gridtwin.model.algebra import rows
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.gat.parameters import WIDTH

zeros, load = rows.of_width(WIDTH)


@compiled
def multiply(
    x: Float32Array, matrix: Float32Array, base: Float32Array, rectify: bool, out: Float32Array
) -> None:
    """out = base + x @ matrix, through ReLU if asked. `base` has one row, or one for each node.

    It skips the zeros of x. ReLU leaves so many that this beats BLAS, which it equals without any.
    """
    step = WIDTH if len(base) > 1 else 0
    for node in range(len(x)):
        total = load(base, node * step)
        remaining = rows.nonzero_bits(load(x, node * WIDTH))
        while remaining:
            k = rows.lowest_bit(remaining)
            remaining &= remaining - 1
            total = rows.add_scaled(total, x[node, np.uint64(k)], load(matrix, k * WIDTH))
        rows.store(out, node * WIDTH, rows.where_positive(total, total) if rectify else total)


@compiled
def embed(
    inputs: Float32Array, matrix: Float32Array, base: Float32Array, out: Float32Array
) -> None:
    """out = base + inputs @ matrix, for inputs of a few columns."""
    for node in range(len(inputs)):
        total = load(base, node * WIDTH)
        for k in range(inputs.shape[1]):
            total = rows.add_scaled(total, inputs[node, k], load(matrix, k * WIDTH))
        rows.store(out, node * WIDTH, total)


@compiled
def score(
    start: IntArray,
    source: IntArray,
    sources: Float32Array,
    targets: Float32Array,
    vector: Float32Array,
    out: Float32Array,
) -> None:
    """out[edge] = ReLU(sources[i] + targets[j]) · vector, for each edge i → j."""
    for j in range(len(targets)):
        for edge in range(start[j], start[j + 1]):
            hidden = rows.add(load(sources, source[edge] * WIDTH), load(targets, j * WIDTH))
            out[edge] = rows.dot(rows.where_positive(hidden, hidden), load(vector, 0))


@compiled
def aggregate(
    start: IntArray,
    source: IntArray,
    sources: Float32Array,
    targets: Float32Array,
    attention: Float32Array,
    out: Float32Array,
) -> None:
    """out[j] = Σ attention[edge] × ReLU(sources[i] + targets[j]), over the edges i → j."""
    for j in range(len(targets)):
        total = zeros()
        for edge in range(start[j], start[j + 1]):
            hidden = rows.add(load(sources, source[edge] * WIDTH), load(targets, j * WIDTH))
            total = rows.add_scaled(total, attention[edge], rows.where_positive(hidden, hidden))
        rows.store(out, j * WIDTH, total)


@compiled
def softmax(kinds: tuple[tuple[Float32Array, IntArray], ...]) -> None:
    """In place, over each node's edges of all kinds together. A kind is its scores and `start`."""
    for node in range(len(kinds[0][1]) - 1):
        largest, total = np.float32(-1e30), np.float32(1e-30)
        for scores, start in kinds:
            for edge in range(start[node], start[node + 1]):
                largest = max(largest, scores[edge])
        for scores, start in kinds:
            for edge in range(start[node], start[node + 1]):
                # Cut off before the weights become subnormal, which processors handle slowly.
                gap = scores[edge] - largest
                scores[edge] = np.exp(gap) if gap > -30 else np.float32(0)
                total += scores[edge]
        for scores, start in kinds:
            for edge in range(start[node], start[node + 1]):
                scores[edge] /= total
