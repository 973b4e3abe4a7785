"""The node-level form as one compiled function, for a CPU. It needs no torch and only ReLU.

Everything that no measurement touches is worked out once: the variables' first layer, the fixed
share of the factors' first layer and the attention scores between variables.
"""

from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.model import rows
from gridtwin.model.compiled import compiled
from gridtwin.model.gat.graph import FactorGraph, SingleArray
from gridtwin.model.gat.kernels import aggregate, embed, load, multiply, score
from gridtwin.model.gat.parameters import INPUTS, LAYERS, WIDTH, Parameters, fold

# A node's projections, in the order of the stacked arrays. Those that the last layer needs of a
# factor, and those that later layers need of any node, come first.
V_SELF, V_FV_TARGET, V_VV_TARGET, V_VV_SOURCE, V_VF_SOURCE, V_ATTENDS, V_ATTENDED = range(7)
F_FV_SOURCE, F_SELF, F_VF_TARGET, F_ATTENDS, F_ATTENDED = range(5)
FV, VV, VF, READOUT = range(4)
_CACHE_LINE = 64


class _Constants(NamedTuple):
    start: tuple[IntArray, ...]
    source: tuple[IntArray, ...]
    variable_matrices: SingleArray
    variable_biases: SingleArray
    factor_matrices: SingleArray
    factor_biases: SingleArray
    first_variables: SingleArray
    first_factors: SingleArray
    input_matrices: SingleArray
    output_matrices: SingleArray
    """Of the three messages, then the readout's hidden layer."""
    vectors: SingleArray
    """The last layers of the two attentions, then the readout's bias and last layer."""
    variable_scores: SingleArray


class _Workspace(NamedTuple):
    variables: SingleArray
    """The projections, then the embeddings and the summed messages. `factors` likewise."""
    factors: SingleArray
    attention: tuple[SingleArray, ...]


class CompiledGat:
    """An instance serves one thread."""

    def __init__(self, graph: FactorGraph, parameters: Parameters) -> None:
        self._constants = _constants(graph, parameters)
        self._factors = graph.factors
        self._workspace = _Workspace(
            _aligned(np.zeros((V_ATTENDS + 2, graph.variables, WIDTH), np.float32)),
            _aligned(np.zeros((F_ATTENDS + 2, graph.factors, WIDTH), np.float32)),
            tuple(np.zeros(len(source), np.float32) for source in self._constants.source),
        )

    def answer(self, inputs: SingleArray, present: BoolArray) -> SingleArray:
        # The kernels do not check bounds.
        if inputs.shape != (*present.shape, INPUTS) or present.shape[1:] != (self._factors,):
            raise ValueError(f"Inputs of shape {inputs.shape} for {self._factors} factors.")
        answer = np.empty((len(inputs), self._workspace.variables.shape[1]), np.float32)
        inputs, present = np.ascontiguousarray(inputs, np.float32), np.ascontiguousarray(present)
        _run(self._constants, self._workspace, inputs, present, answer)
        return answer


def _constants(graph: FactorGraph, parameters: Parameters) -> _Constants:
    w = fold(parameters)
    fv, vv, vf = w.factor_to_variable, w.variable_to_variable, w.variable_to_factor
    by_variable, by_factor, zero = w.variable_attention, w.factor_attention, 0 * fv.bias
    variable_matrices, variable_biases = _stacked(
        (w.variable_self, w.variable_bias),
        (fv.target, fv.bias),
        (vv.target, vv.bias),
        (vv.source, zero),
        (vf.source, zero),
        (by_variable.target, by_variable.bias),
        (by_factor.source, zero),
    )
    factor_matrices, factor_biases = _stacked(
        (fv.source, zero),
        (w.factor_self, w.factor_bias),
        (vf.target, vf.bias),
        (by_factor.target, by_factor.bias),
        (by_variable.source, zero),
    )
    variables = graph.variable_features @ w.variable_input
    factors = graph.factor_features @ w.factor_input[INPUTS:]
    first_variables = _aligned(variables @ variable_matrices + variable_biases)
    vectors = [by_variable.output.T, by_factor.output.T, w.readout_bias[None], w.readout_output.T]

    edges = graph.factor_to_variable, graph.variable_to_variable, graph.variable_to_factor
    variable_scores = np.empty(len(edges[VV].source), np.float32)
    ends = _aligned(variables @ by_variable.source), first_variables[V_ATTENDS]
    score(edges[VV].start, edges[VV].source, *ends, _aligned(vectors[0]), variable_scores)
    return _Constants(
        tuple(kind.start for kind in edges),
        tuple(kind.source for kind in edges),
        variable_matrices,
        variable_biases,
        factor_matrices,
        factor_biases,
        first_variables,
        _aligned(factors @ factor_matrices + factor_biases),
        _aligned(w.factor_input[:INPUTS] @ factor_matrices),
        _aligned(np.stack([fv.output, vv.output, vf.output, w.readout_hidden])),
        _aligned(np.stack(vectors)),
        variable_scores,
    )


def _stacked(*layers: tuple[SingleArray, SingleArray]) -> tuple[SingleArray, SingleArray]:
    matrices, biases = zip(*layers, strict=True)
    return _aligned(np.stack(matrices)), _aligned(np.stack(biases)[:, None])


def _aligned(values: SingleArray) -> SingleArray:
    """A C-contiguous copy whose rows start on cache lines, so that no load straddles two."""
    room = np.empty(values.size + _CACHE_LINE // 4, np.float32)
    first = -room.ctypes.data % _CACHE_LINE // 4
    copy = room[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy


@compiled
def _run(
    c: _Constants, work: _Workspace, inputs: SingleArray, present: BoolArray, answer: SingleArray
) -> None:
    for snapshot in range(len(inputs)):
        _attend(c, work, inputs[snapshot], present[snapshot])
        for layer in range(LAYERS):
            _layer(c, work, inputs[snapshot], layer)
        hidden = work.variables[-1]
        multiply(work.variables[-2], c.output_matrices[READOUT], c.vectors[2], True, hidden)
        for v in range(len(hidden)):
            answer[snapshot, v] = rows.dot(load(hidden, v * WIDTH), load(c.vectors[3], 0))


@compiled
def _layer(c: _Constants, work: _Workspace, inputs: SingleArray, layer: int) -> None:
    last = layer == LAYERS - 1
    v, f = c.first_variables if layer == 0 else work.variables, work.factors
    variables, factors = work.variables[-2], f[-2]
    for k in range(F_SELF if last else F_ATTENDS):
        if layer == 0:
            embed(inputs, c.input_matrices[k], c.first_factors[k], f[k])
        else:
            multiply(factors, c.factor_matrices[k], c.factor_biases[k], False, f[k])
    if layer > 0:
        for k in range(V_VF_SOURCE if last else V_ATTENDS):
            multiply(variables, c.variable_matrices[k], c.variable_biases[k], False, v[k])

    total, a = work.variables[-1], work.attention
    aggregate(c.start[FV], c.source[FV], f[F_FV_SOURCE], v[V_FV_TARGET], a[FV], total)
    multiply(total, c.output_matrices[FV], v[V_SELF], False, variables)
    aggregate(c.start[VV], c.source[VV], v[V_VV_SOURCE], v[V_VV_TARGET], a[VV], total)
    multiply(total, c.output_matrices[VV], variables, True, variables)
    if not last:
        aggregate(c.start[VF], c.source[VF], v[V_VF_SOURCE], f[F_VF_TARGET], a[VF], f[-1])
        multiply(f[-1], c.output_matrices[VF], f[F_SELF], True, factors)


@compiled
def _attend(c: _Constants, work: _Workspace, inputs: SingleArray, present: BoolArray) -> None:
    a_fv, a_vv, a_vf = work.attention
    factors, v = work.factors[-1], c.first_variables
    embed(inputs, c.input_matrices[F_ATTENDED], c.first_factors[F_ATTENDED], factors)
    score(c.start[FV], c.source[FV], factors, v[V_ATTENDS], c.vectors[0], a_fv)
    for edge, factor in enumerate(c.source[FV]):
        if not present[factor]:
            a_fv[edge] = -np.inf
    for edge in range(len(a_vv)):
        a_vv[edge] = c.variable_scores[edge]
    _softmax(a_fv, c.start[FV], a_vv, c.start[VV])

    embed(inputs, c.input_matrices[F_ATTENDS], c.first_factors[F_ATTENDS], factors)
    score(c.start[VF], c.source[VF], v[V_ATTENDED], factors, c.vectors[1], a_vf)
    _softmax(a_vf, c.start[VF], a_vf, np.zeros_like(c.start[VF]))


@compiled
def _softmax(
    first: SingleArray, first_start: IntArray, second: SingleArray, second_start: IntArray
) -> None:
    """In place, over each node's edges of two kinds together."""
    for node in range(len(first_start) - 1):
        kinds = (
            (first, first_start[node], first_start[node + 1]),
            (second, second_start[node], second_start[node + 1]),
        )
        largest, total = np.float32(-1e30), np.float32(1e-30)
        for scores, start, end in kinds:
            for edge in range(start, end):
                largest = max(largest, scores[edge])
        for scores, start, end in kinds:
            for edge in range(start, end):
                scores[edge] = np.exp(scores[edge] - largest)
                total += scores[edge]
        for scores, start, end in kinds:
            for edge in range(start, end):
                scores[edge] /= total
