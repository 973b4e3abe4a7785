"""The node-level form as one compiled function, for a CPU. It needs no torch and only ReLU.

Everything that no measurement touches is worked out once: the variables' first layer and the fixed
share of the factors'. Snapshots go through one at a time, so that a small grid stays in the cache.
"""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, Float32Array, IntArray
from gridtwin.model.algebra import rows
from gridtwin.model.algebra.compiled import aligned_zeros, compiled
from gridtwin.model.gat.graph import AugmentedGraph
from gridtwin.model.gat.kernels import aggregate, embed, load, multiply, score, softmax
from gridtwin.model.gat.parameters import INPUTS, LAYERS, WIDTH, Matrix, Parameters, fold

# A node's projections in the order of the stacked arrays: those of every layer, those of all
# layers but the last, and those of the attention.
V_SELF, V_FV_TARGET, V_VV_TARGET, V_VV_SOURCE, V_VF_SOURCE = range(5)
V_ATTENDS, V_ATTENDED_BY_V, V_ATTENDED_BY_F = range(5, 8)
F_FV_SOURCE, F_SELF, F_VF_TARGET, F_ATTENDS, F_ATTENDED = range(5)
# In a workspace the attention's projections give way to the summed messages and the embedding.
V_FV_TOTAL, V_VV_TOTAL, V_EMBEDDING = range(5, 8)
F_TOTAL, F_EMBEDDING = range(3, 5)
FV, VV, VF, READOUT = range(4)
VARIABLE_ATTENTION, FACTOR_ATTENTION, READOUT_BIAS, READOUT_OUTPUT = range(4)


class Constants(NamedTuple, Generic[Matrix]):
    variable_matrices: Matrix
    variable_biases: Matrix
    factor_matrices: Matrix
    factor_biases: Matrix
    first_variables: Matrix
    first_factors: Matrix
    input_matrices: Matrix
    output_matrices: Matrix
    """Of the three messages, then the readout's hidden layer."""
    vectors: Matrix


class Workspace(NamedTuple):
    """A graph, and room for one snapshot. Layers beyond the room overwrite the earlier ones."""

    start: tuple[IntArray, ...]
    source: tuple[IntArray, ...]
    attention: tuple[Float32Array, ...]
    variables: Float32Array
    """Shape (layers, V_EMBEDDING + 1, variables, WIDTH). `factors` likewise."""
    factors: Float32Array
    readout: Float32Array


class CompiledGat:
    """An instance serves one thread."""

    def __init__(self, graph: AugmentedGraph, parameters: Parameters) -> None:
        features = graph.variable_features, graph.factor_features
        self._constants = Constants(*map(aligned, constants_of(parameters, *features, np.stack)))
        self._workspace = workspace(graph, layers=1)

    def answer(self, inputs: Float32Array, present: BoolArray) -> Float32Array:
        inputs, present = checked(self._workspace, inputs, present)
        answer = np.empty((len(inputs), len(self._workspace.readout)), np.float32)
        _run(self._constants, self._workspace, inputs, present, answer)
        return answer


def constants_of(
    parameters: Mapping[str, Matrix],
    variable_features: Matrix,
    factor_features: Matrix,
    stack: Callable[[list[Matrix]], Matrix],
) -> Constants[Matrix]:
    """Of arrays, or of tensors so that gradients find their way back to the parameters."""
    w = fold(parameters)
    fv, vv, vf = w.factor_to_variable, w.variable_to_variable, w.variable_to_factor
    by_variable, by_factor, zero = w.variable_attention, w.factor_attention, fv.bias * 0

    def stacked(*layers: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return stack([matrix for matrix, _ in layers]), stack([bias for _, bias in layers])[:, None]

    variable_matrices, variable_biases = stacked(
        (w.variable_self, w.variable_bias),
        (fv.target, fv.bias),
        (vv.target, vv.bias),
        (vv.source, zero),
        (vf.source, zero),
        (by_variable.target, by_variable.bias),
        (by_variable.source, zero),
        (by_factor.source, zero),
    )
    factor_matrices, factor_biases = stacked(
        (fv.source, zero),
        (w.factor_self, w.factor_bias),
        (vf.target, vf.bias),
        (by_factor.target, by_factor.bias),
        (by_variable.source, zero),
    )
    from_features = w.factor_input @ factor_matrices
    return Constants(
        variable_matrices,
        variable_biases,
        factor_matrices,
        factor_biases,
        variable_features @ (w.variable_input @ variable_matrices) + variable_biases,
        factor_features @ from_features[:, INPUTS:] + factor_biases,
        from_features[:, :INPUTS],
        stack([fv.output, vv.output, vf.output, w.readout_hidden]),
        stack([by_variable.output.T, by_factor.output.T, w.readout_bias[None], w.readout_output.T]),
    )


def workspace(graph: AugmentedGraph, layers: int) -> Workspace:
    edges = graph.factor_to_variable, graph.variable_to_variable, graph.variable_to_factor
    return Workspace(
        tuple(kind.start for kind in edges),
        tuple(kind.source for kind in edges),
        tuple(np.zeros(len(kind.source), np.float32) for kind in edges),
        aligned_zeros((layers, V_EMBEDDING + 1, graph.variables, WIDTH), np.float32),
        aligned_zeros((layers, F_EMBEDDING + 1, graph.factors, WIDTH), np.float32),
        aligned_zeros((graph.variables, WIDTH), np.float32),
    )


def aligned(values: Float32Array) -> Float32Array:
    """A C-contiguous copy whose rows start on cache lines."""
    copy = aligned_zeros(values.shape, np.float32)
    copy[...] = values
    return copy


def checked(
    work: Workspace, inputs: Float32Array, present: BoolArray
) -> tuple[Float32Array, BoolArray]:
    """A batch as the kernels need it. They do not check bounds."""
    factors = work.factors.shape[2]
    if inputs.shape != (*present.shape, INPUTS) or present.shape[1:] != (factors,):
        raise ValueError(f"Inputs of shape {inputs.shape} for {factors} factors.")
    return np.ascontiguousarray(inputs, np.float32), np.ascontiguousarray(present)


@compiled
def _run(
    c: Constants[Float32Array],
    work: Workspace,
    inputs: Float32Array,
    present: BoolArray,
    answer: Float32Array,
) -> None:
    for snapshot in range(len(inputs)):
        forward(c, work, inputs[snapshot], present[snapshot], answer[snapshot])


@compiled
def forward(
    c: Constants[Float32Array],
    work: Workspace,
    inputs: Float32Array,
    present: BoolArray,
    answer: Float32Array,
) -> None:
    """Answer one snapshot."""
    _attend(c, work, inputs, present)
    for layer in range(LAYERS):
        _layer(c, work, inputs, layer)
    variables, hidden = work.variables[-1, V_EMBEDDING], work.readout
    multiply(variables, c.output_matrices[READOUT], c.vectors[READOUT_BIAS], True, hidden)
    for v in range(len(hidden)):
        answer[v] = rows.dot(load(hidden, v * WIDTH), load(c.vectors[READOUT_OUTPUT], 0))


@compiled
def _layer(c: Constants[Float32Array], work: Workspace, inputs: Float32Array, layer: int) -> None:
    last, now, before = layer == LAYERS - 1, layer % len(work.factors), layer - 1
    v, f, a = work.variables[now], work.factors[now], work.attention
    variables = work.variables[before % len(work.factors), V_EMBEDDING]
    factors = work.factors[before % len(work.factors), F_EMBEDDING]
    for k in range(F_SELF if last else F_ATTENDS):
        if layer == 0:
            embed(inputs, c.input_matrices[k], c.first_factors[k], f[k])
        else:
            multiply(factors, c.factor_matrices[k], c.factor_biases[k], False, f[k])
    if layer > 0:
        for k in range(V_VF_SOURCE if last else V_ATTENDS):
            multiply(variables, c.variable_matrices[k], c.variable_biases[k], False, v[k])

    p, start, source = c.first_variables if layer == 0 else v, work.start, work.source
    aggregate(start[FV], source[FV], f[F_FV_SOURCE], p[V_FV_TARGET], a[FV], v[V_FV_TOTAL])
    multiply(v[V_FV_TOTAL], c.output_matrices[FV], p[V_SELF], False, v[V_EMBEDDING])
    aggregate(start[VV], source[VV], p[V_VV_SOURCE], p[V_VV_TARGET], a[VV], v[V_VV_TOTAL])
    multiply(v[V_VV_TOTAL], c.output_matrices[VV], v[V_EMBEDDING], True, v[V_EMBEDDING])
    if not last:
        aggregate(start[VF], source[VF], p[V_VF_SOURCE], f[F_VF_TARGET], a[VF], f[F_TOTAL])
        multiply(f[F_TOTAL], c.output_matrices[VF], f[F_SELF], True, f[F_EMBEDDING])


@compiled
def _attend(
    c: Constants[Float32Array], work: Workspace, inputs: Float32Array, present: BoolArray
) -> None:
    start, source, a = work.start, work.source, work.attention
    factors, v, vector = work.factors[0, F_TOTAL], c.first_variables, c.vectors[VARIABLE_ATTENTION]
    embed(inputs, c.input_matrices[F_ATTENDED], c.first_factors[F_ATTENDED], factors)
    score(start[FV], source[FV], factors, v[V_ATTENDS], vector, a[FV])
    score(start[VV], source[VV], v[V_ATTENDED_BY_V], v[V_ATTENDS], vector, a[VV])
    for edge, factor in enumerate(source[FV]):
        if not present[factor]:
            a[FV][edge] = -np.inf
    softmax(((a[FV], start[FV]), (a[VV], start[VV])))

    embed(inputs, c.input_matrices[F_ATTENDS], c.first_factors[F_ATTENDS], factors)
    score(start[VF], source[VF], v[V_ATTENDED_BY_F], factors, c.vectors[FACTOR_ATTENTION], a[VF])
    softmax(((a[VF], start[VF]),))
