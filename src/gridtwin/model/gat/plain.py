"""The network as the paper writes it, edge by edge in PyTorch Geometric: the definition.

For every edge i → j, with one set of parameters for all four layers:

    a_ij  = softmax over i of Attend(h_i⁰, h_j⁰)
    m_j^k = Σ_i a_ij Message(h_i^k, h_j^k)
    h_j^(k+1) = σ(Update(m_j^k, h_j^k))
    x_v   = Readout(h_v⁴)

A variable's softmax runs over its factors and its neighbouring variables together. A missing
factor is taken out of the graph.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import softmax

from gridtwin.arrays import BoolArray, Float32Array
from gridtwin.model.gat.graph import AugmentedGraph, Edges
from gridtwin.model.gat.parameters import (
    INPUTS,
    LAYERS,
    WIDTH,
    Activation,
    Parameters,
)


class TwoLayers(nn.Module):
    def __init__(self, inputs: int, outputs: int, activation: nn.Module) -> None:
        super().__init__()
        self.hidden = nn.Linear(inputs, WIDTH)
        self.activation = activation
        self.output = nn.Linear(WIDTH, outputs, bias=False)

    def forward(self, *parts: Tensor) -> Tensor:
        result: Tensor = self.output(self.activation(self.hidden(torch.cat(parts, dim=-1))))
        return result


class Messages(MessagePassing):  # type: ignore[misc]
    """m_j = Σ_i a_ij Message(h_i, h_j), over the edges of one kind.

    Shapes: x ((sources, WIDTH), (targets, WIDTH)), edge_index (2, edges), attention (edges, 1)
    → (targets, WIDTH).
    """

    def __init__(self, activation: nn.Module) -> None:
        super().__init__(aggr="sum")
        self.network = TwoLayers(2 * WIDTH, WIDTH, activation)

    def forward(self, x: tuple[Tensor, Tensor], edge_index: Tensor, attention: Tensor) -> Tensor:
        result: Tensor = self.propagate(edge_index, x=x, attention=attention)
        return result

    def message(self, x_j: Tensor, x_i: Tensor, attention: Tensor) -> Tensor:
        result: Tensor = attention * self.network(x_j, x_i)
        return result


class PlainGat(nn.Module):
    """Shapes: inputs (factors, INPUTS), present (factors,) → (variables,)."""

    def __init__(
        self, graph: AugmentedGraph, parameters: Parameters, activation: Activation = "relu"
    ) -> None:
        super().__init__()
        self.activation = nn.ReLU() if activation == "relu" else nn.Tanh()
        self.variable_input = nn.Linear(graph.variable_features.shape[1], WIDTH, bias=False)
        self.factor_input = nn.Linear(INPUTS + graph.factor_features.shape[1], WIDTH, bias=False)
        self.variable_attention = TwoLayers(2 * WIDTH, 1, self.activation)
        self.factor_attention = TwoLayers(2 * WIDTH, 1, self.activation)
        self.factor_to_variable = Messages(self.activation)
        self.variable_to_variable = Messages(self.activation)
        self.variable_to_factor = Messages(self.activation)
        self.variable_update = nn.Linear(2 * WIDTH, WIDTH)
        self.factor_update = nn.Linear(2 * WIDTH, WIDTH)
        self.readout = TwoLayers(WIDTH, 1, self.activation)
        self.load_state_dict({name: torch.tensor(value) for name, value in parameters.items()})

        for name, value in {
            "variable_features": torch.tensor(graph.variable_features),
            "factor_features": torch.tensor(graph.factor_features),
            "from_factors": _edge_index(graph.factor_to_variable),
            "from_variables": _edge_index(graph.variable_to_variable),
            "to_factors": _edge_index(graph.variable_to_factor),
        }.items():
            self.register_buffer(name, value, persistent=False)

    variable_features: Tensor
    factor_features: Tensor
    from_factors: Tensor
    from_variables: Tensor
    to_factors: Tensor

    def forward(self, inputs: Tensor, present: Tensor) -> Tensor:
        fv = self.from_factors[:, present[self.from_factors[0]]]
        vv = self.from_variables
        vf = self.to_factors[:, present[self.to_factors[1]]]
        variables = self.variable_input(self.variable_features)
        factors = self.factor_input(torch.cat([inputs, self.factor_features], dim=-1))

        target = torch.cat([fv[1], vv[1]])
        sources = torch.cat([factors[fv[0]], variables[vv[0]]])
        score = self.variable_attention(sources, variables[target])
        attention = softmax(score, target, num_nodes=len(variables))
        a_fv, a_vv = attention.split([fv.shape[1], vv.shape[1]])
        score = self.factor_attention(variables[vf[0]], factors[vf[1]])
        a_vf = softmax(score, vf[1], num_nodes=len(factors))

        for layer in range(LAYERS):
            to_variables = self.factor_to_variable((factors, variables), fv, a_fv)
            to_variables += self.variable_to_variable((variables, variables), vv, a_vv)
            # Nothing reads the factors after the last layer.
            if layer < LAYERS - 1:
                to_factors = self.variable_to_factor((variables, factors), vf, a_vf)
                factors = self.activation(self.factor_update(torch.cat([to_factors, factors], -1)))
            variables = torch.cat([to_variables, variables], -1)
            variables = self.activation(self.variable_update(variables))
        result: Tensor = self.readout(variables).squeeze(-1)
        return result

    @torch.inference_mode()
    def answer(self, inputs: Float32Array, present: BoolArray) -> Float32Array:
        """Run a batch of arrays, one snapshot after the other."""
        device = self.variable_features.device
        batch = torch.from_numpy(inputs).to(device), torch.from_numpy(present).to(device)
        return torch.stack([self(*snapshot) for snapshot in zip(*batch, strict=True)]).cpu().numpy()


def _edge_index(edges: Edges) -> Tensor:
    return torch.from_numpy(np.stack([edges.source, edges.target]))
