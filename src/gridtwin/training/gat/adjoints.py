"""The derivatives of the network's kernels. A name `d_x` is the loss's gradient by x."""

import numpy as np

from gridtwin.arrays import Float32Array, IntArray
from gridtwin.model.algebra import rows
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.gat.kernels import load, zeros
from gridtwin.model.gat.parameters import WIDTH


@compiled
def add_products(x: Float32Array, y: Float32Array, total: Float32Array) -> None:
    """total += xᵀ @ y, skipping the zeros of x."""
    for node in range(len(x)):
        row, remaining = load(y, node * WIDTH), rows.nonzero_bits(load(x, node * WIDTH))
        while remaining:
            k = rows.lowest_bit(remaining)
            remaining &= remaining - 1
            scale = x[node, np.uint64(k)]
            rows.store(total, k * WIDTH, rows.add_scaled(load(total, k * WIDTH), scale, row))


@compiled
def add_rows(x: Float32Array, total: Float32Array) -> None:
    """total += x. `total` has a row for each node, or one for their sum."""
    step = WIDTH if len(total) > 1 else 0
    for node in range(len(x)):
        rows.store(total, node * step, rows.add(load(total, node * step), load(x, node * WIDTH)))


@compiled
def through_relu(out: Float32Array, d_out: Float32Array, d_in: Float32Array) -> None:
    for at in range(0, out.size, WIDTH):
        rows.store(d_in, at, rows.where_positive(load(out, at), load(d_out, at)))


@compiled
def through_embed(
    inputs: Float32Array, d_out: Float32Array, d_matrix: Float32Array, d_base: Float32Array
) -> None:
    """Adds to both gradients."""
    add_rows(d_out, d_base)
    for k in range(inputs.shape[1]):
        total = load(d_matrix, k * WIDTH)
        for node in range(len(inputs)):
            total = rows.add_scaled(total, inputs[node, k], load(d_out, node * WIDTH))
        rows.store(d_matrix, k * WIDTH, total)


@compiled
def through_aggregate(
    edges: tuple[IntArray, IntArray],
    arguments: tuple[Float32Array, Float32Array, Float32Array],
    d_out: Float32Array,
    gradients: tuple[Float32Array, Float32Array, Float32Array],
) -> None:
    """Sets the gradients of the sources and the targets, and adds to that of the attention."""
    (start, source), (sources, targets, attention) = edges, arguments
    d_sources, d_targets, d_attention = gradients
    d_sources.fill(0)
    for j in range(len(targets)):
        d_target = zeros()
        for edge in range(start[j], start[j + 1]):
            at, a = source[edge] * WIDTH, attention[edge]
            hidden = rows.add(load(sources, at), load(targets, j * WIDTH))
            passed = rows.where_positive(hidden, load(d_out, j * WIDTH))
            d_attention[edge] += rows.dot(passed, hidden)
            d_target = rows.add_scaled(d_target, a, passed)
            rows.store(d_sources, at, rows.add_scaled(load(d_sources, at), a, passed))
        rows.store(d_targets, j * WIDTH, d_target)


@compiled
def through_score(
    edges: tuple[IntArray, IntArray],
    arguments: tuple[Float32Array, Float32Array, Float32Array],
    d_out: Float32Array,
    gradients: tuple[Float32Array, Float32Array, Float32Array],
) -> None:
    """Adds to the gradients of the sources, the targets and the vector."""
    (start, source), (sources, targets, vector) = edges, arguments
    d_sources, d_targets, d_vector = gradients
    for j in range(len(targets)):
        d_target = load(d_targets, j * WIDTH)
        for edge in range(start[j], start[j + 1]):
            at, d = source[edge] * WIDTH, d_out[edge]
            hidden = rows.add(load(sources, at), load(targets, j * WIDTH))
            passed = rows.where_positive(hidden, load(vector, 0))
            d_target = rows.add_scaled(d_target, d, passed)
            rows.store(d_sources, at, rows.add_scaled(load(d_sources, at), d, passed))
            active = rows.where_positive(hidden, hidden)
            rows.store(d_vector, 0, rows.add_scaled(load(d_vector, 0), d, active))
        rows.store(d_targets, j * WIDTH, d_target)


@compiled
def through_softmax(kinds: tuple[tuple[Float32Array, Float32Array, IntArray], ...]) -> None:
    """A kind is its attention, gradient and `start`. The gradient becomes that of the scores."""
    for node in range(len(kinds[0][2]) - 1):
        mean = np.float32(0)
        for attention, gradient, start in kinds:
            for edge in range(start[node], start[node + 1]):
                mean += attention[edge] * gradient[edge]
        for attention, gradient, start in kinds:
            for edge in range(start[node], start[node + 1]):
                gradient[edge] = attention[edge] * (gradient[edge] - mean)
