"""Backpropagation through the compiled form, for training on a CPU.

A snapshot goes forward and straight back while its activations are in the cache, and zeros are
skipped both ways. Autograd only carries the summed gradients from the constants to the parameters.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from gridtwin.arrays import BoolArray, Float32Array
from gridtwin.model.algebra import rows
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.gat import compiled as gat
from gridtwin.model.gat.compiled import FV, READOUT, VF, VV, Constants, Workspace
from gridtwin.model.gat.graph import AugmentedGraph
from gridtwin.model.gat.kernels import embed, load, multiply, zeros
from gridtwin.model.gat.parameters import LAYERS, WIDTH
from gridtwin.training.gat.adjoints import (
    add_products,
    add_rows,
    through_aggregate,
    through_embed,
    through_relu,
    through_score,
    through_softmax,
)

ROOT_FLOOR = 1e-6
"""Added under the root of a snapshot's loss, whose slope would be infinite at zero."""
Arrays = Constants[Float32Array]


class CompiledGradient:
    def __init__(self, graph: AugmentedGraph) -> None:
        self._features = torch.tensor(graph.variable_features), torch.tensor(graph.factor_features)
        self._work, self._d_work = gat.workspace(graph, LAYERS), gat.workspace(graph, 1)

    def add_to(
        self,
        weights: Mapping[str, Tensor],
        inputs: Float32Array,
        present: BoolArray,
        targets: Float32Array,
        root: bool,
    ) -> None:
        """Add the gradient of the batch's mean loss: each snapshot's MSE, or its `root`."""
        tensors = gat.constants_of(weights, *self._features, torch.stack)
        c = Constants(*(gat.aligned(tensor.detach().numpy()) for tensor in tensors))
        d = Constants(*(gat.aligned(np.zeros_like(values)) for values in c))
        transposed = c._replace(
            variable_matrices=gat.aligned(c.variable_matrices.mT),
            factor_matrices=gat.aligned(c.factor_matrices.mT),
            output_matrices=gat.aligned(c.output_matrices.mT),
        )
        answer = np.empty(len(self._work.readout), np.float32)
        for x, mask, target in zip(*gat.checked(self._work, inputs, present), targets, strict=True):
            gat.forward(c, self._work, x, mask, answer)
            error = answer - target
            slope = float(error @ error / len(error) + ROOT_FLOOR) ** -0.5 if root else 2.0
            _backward(transposed, self._work, x, error * (slope / targets.size), d, self._d_work)
        gradients = d._replace(output_matrices=d.output_matrices.mT)
        torch.autograd.backward(tensors, [torch.from_numpy(values) for values in gradients])


@compiled
def _backward(
    c: Arrays,
    work: Workspace,
    inputs: Float32Array,
    d_answer: Float32Array,
    d: Arrays,
    d_work: Workspace,
) -> None:
    """The square matrices of `c` come transposed, and so do the output matrices of `d`."""
    hidden, d_hidden, d_output = work.readout, d_work.readout, d.vectors[gat.READOUT_OUTPUT]
    for v in range(len(hidden)):
        row, output = load(hidden, v * WIDTH), load(c.vectors[gat.READOUT_OUTPUT], 0)
        rows.store(d_output, 0, rows.add_scaled(load(d_output, 0), d_answer[v], row))
        scaled = rows.add_scaled(zeros(), d_answer[v], output)
        rows.store(d_hidden, v * WIDTH, rows.where_positive(row, scaled))
    add_rows(d_hidden, d.vectors[gat.READOUT_BIAS])
    variables, d_variables = work.variables[-1], d_work.variables[0]
    _through_output(c, d, READOUT, variables[-1], d_hidden, d_variables[-1])
    for d_attention in d_work.attention:
        d_attention.fill(0)
    for layer in range(LAYERS - 1, -1, -1):
        _through_messages(c, work, layer, d, d_work)
        _through_projections(c, work, inputs, layer, d, d_work)
    _through_attention(c, work, inputs, d, d_work)


@compiled
def _through_output(
    c: Arrays, d: Arrays, which: int, x: Float32Array, d_out: Float32Array, d_x: Float32Array
) -> None:
    add_products(d_out, x, d.output_matrices[which])
    d_x.fill(0)
    multiply(d_out, c.output_matrices[which], d_x, False, d_x)


@compiled
def _through_messages(c: Arrays, work: Workspace, layer: int, d: Arrays, d_work: Workspace) -> None:
    """From the gradients of a layer's embeddings to those of its projections."""
    v, f, a = work.variables[layer], work.factors[layer], work.attention
    dv, df, da = d_work.variables[0], d_work.factors[0], d_work.attention
    p = c.first_variables if layer == 0 else v
    through_relu(v[gat.V_EMBEDDING], dv[gat.V_EMBEDDING], dv[gat.V_SELF])
    through_relu(f[gat.F_EMBEDDING], df[gat.F_EMBEDDING], df[gat.F_SELF])
    # Each kind of edge: its sources, targets and totals, their gradients, and the update's.
    for kind, sources, targets, total, d_sources, d_targets, d_total, d_update in (
        (FV, f[gat.F_FV_SOURCE], p[gat.V_FV_TARGET], v[gat.V_FV_TOTAL],
         df[gat.F_FV_SOURCE], dv[gat.V_FV_TARGET], dv[gat.V_FV_TOTAL], dv[gat.V_SELF]),
        (VV, p[gat.V_VV_SOURCE], p[gat.V_VV_TARGET], v[gat.V_VV_TOTAL],
         dv[gat.V_VV_SOURCE], dv[gat.V_VV_TARGET], dv[gat.V_VV_TOTAL], dv[gat.V_SELF]),
        (VF, p[gat.V_VF_SOURCE], f[gat.F_VF_TARGET], f[gat.F_TOTAL],
         dv[gat.V_VF_SOURCE], df[gat.F_VF_TARGET], df[gat.F_TOTAL], df[gat.F_SELF]),
    ):  # fmt: skip
        if kind != VF or layer < LAYERS - 1:
            _through_output(c, d, kind, total, d_update, d_total)
            edges, gradients = (
                (work.start[kind], work.source[kind]),
                (d_sources, d_targets, da[kind]),
            )
            through_aggregate(edges, (sources, targets, a[kind]), d_total, gradients)


@compiled
def _through_projections(
    c: Arrays, work: Workspace, inputs: Float32Array, layer: int, d: Arrays, d_work: Workspace
) -> None:
    """From the gradients of a layer's projections to those of the embeddings before it."""
    dv, df, last = d_work.variables[0], d_work.factors[0], layer == LAYERS - 1
    if layer == 0:
        for k in range(gat.V_ATTENDS):
            add_rows(dv[k], d.first_variables[k])
        for k in range(gat.F_ATTENDS):
            through_embed(inputs, df[k], d.input_matrices[k], d.first_factors[k])
        return
    for count, nodes, d_nodes, matrices, d_matrices, d_biases in (
        (gat.V_VF_SOURCE if last else gat.V_ATTENDS, work.variables[layer - 1], dv,
         c.variable_matrices, d.variable_matrices, d.variable_biases),
        (gat.F_SELF if last else gat.F_ATTENDS, work.factors[layer - 1], df,
         c.factor_matrices, d.factor_matrices, d.factor_biases),
    ):  # fmt: skip
        embedding, d_embedding = nodes[-1], d_nodes[-1]
        d_embedding.fill(0)
        for k in range(count):
            add_products(embedding, d_nodes[k], d_matrices[k])
            add_rows(d_nodes[k], d_biases[k])
            multiply(d_nodes[k], matrices[k], d_embedding, False, d_embedding)


@compiled
def _through_attention(
    c: Arrays, work: Workspace, inputs: Float32Array, d: Arrays, d_work: Workspace
) -> None:
    start, source, a, da = work.start, work.source, work.attention, d_work.attention
    through_softmax(((a[FV], da[FV], start[FV]), (a[VV], da[VV], start[VV])))
    through_softmax(((a[VF], da[VF], start[VF]),))
    v, dv = c.first_variables, d.first_variables
    room = d_work.factors[0]
    attended, attends, d_attended, d_attends = room[0], room[1], room[2], room[3]
    for k, out, d_out in (
        (gat.F_ATTENDED, attended, d_attended),
        (gat.F_ATTENDS, attends, d_attends),
    ):
        embed(inputs, c.input_matrices[k], c.first_factors[k], out)
        d_out.fill(0)
    for kind, vector, sources, targets, d_sources, d_targets in (
        (FV, gat.VARIABLE_ATTENTION, attended, v[gat.V_ATTENDS], d_attended, dv[gat.V_ATTENDS]),
        (VV, gat.VARIABLE_ATTENTION, v[gat.V_ATTENDED_BY_V], v[gat.V_ATTENDS],
         dv[gat.V_ATTENDED_BY_V], dv[gat.V_ATTENDS]),
        (VF, gat.FACTOR_ATTENTION, v[gat.V_ATTENDED_BY_F], attends,
         dv[gat.V_ATTENDED_BY_F], d_attends),
    ):  # fmt: skip
        arguments = sources, targets, c.vectors[vector]
        gradients = d_sources, d_targets, d.vectors[vector]
        through_score((start[kind], source[kind]), arguments, da[kind], gradients)
    for k, d_out in ((gat.F_ATTENDED, d_attended), (gat.F_ATTENDS, d_attends)):
        through_embed(inputs, d_out, d.input_matrices[k], d.first_factors[k])
