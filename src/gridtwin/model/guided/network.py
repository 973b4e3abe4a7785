"""The definition of the trust network, in torch_geometric."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import HeteroData
from torch_geometric.nn import SimpleConv

from gridtwin.arrays import Float32Array
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.guided.features import FEATURES
from gridtwin.model.guided.rounds import Question
from gridtwin.model.guided.weights import WIDTH, GuidedModel

OWN = ("factor", "own", "bus")
FAR = ("factor", "far", "bus")
BRANCH = ("bus", "branch", "bus")


def to_pyg(graph: FactorGraph) -> HeteroData:
    """The augmented factor graph: a node for each judged factor and for each bus."""
    network, factors = graph.fleet.network, np.arange(len(graph.own_bus))
    branches = network.branches
    ends = np.stack([branches.from_bus, branches.to_bus])[:, branches.in_service]
    far = np.stack([np.repeat(factors, np.diff(graph.far_start)), graph.far_bus])
    data = HeteroData()
    data["factor"].num_nodes, data["bus"].num_nodes = len(factors), len(network.buses)
    data[OWN].edge_index = torch.from_numpy(np.stack([factors, graph.own_bus]))
    data[FAR].edge_index = torch.from_numpy(far)
    data[BRANCH].edge_index = torch.from_numpy(np.concatenate([ends, ends[::-1]], axis=1))
    return data


class TrustLayer(nn.Module):
    """One exchange between factors and buses. Every maximum is zero over no neighbours.

        v_b = relu(G [max of h over b's own factors, max of h over its far ones])
        [o_b, q_b] = relu(S [v_b, max of v over b's neighbours])
        h_f ← relu(U h_f + A o_(f's own bus) + max of q over f's far buses)

    `x` has the shape (factors, width) after any batch axis, and is zero for a factor
    that is not present.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.largest = SimpleConv(aggr="max")
        self.gather = nn.Linear(2 * width, width)
        self.spread = nn.Linear(2 * width, 2 * width)
        self.own = nn.Linear(width, width, bias=False)
        self.update = nn.Linear(width, width)

    def forward(self, x: Tensor, data: HeteroData) -> Tensor:
        size = (x.size(-2), data["bus"].num_nodes)
        heard = [self.largest((x, None), data[kind].edge_index, size=size) for kind in (OWN, FAR)]
        bus = self.gather(torch.cat(heard, dim=-1)).relu()
        around = self.largest(bus, data[BRANCH].edge_index)
        own, far = self.spread(torch.cat([bus, around], dim=-1)).relu().chunk(2, dim=-1)
        from_far = self.largest((far, None), data[FAR].edge_index.flip(0), size=size[::-1])
        from_own = self.own(own).index_select(-2, data[OWN].edge_index[1])
        updated: Tensor = (self.update(x) + from_own + from_far).relu()
        return updated


class TrustNetwork(nn.Module):
    """From features (factors, FEATURES) to (factors, 3): see `judged_belief` for what they mean."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES, width)
        self.layers = nn.ModuleList(TrustLayer(width) for _ in range(layers))
        self.head = nn.Linear(width, 3)

    def forward(self, features: Tensor, present: Tensor, data: HeteroData) -> Tensor:
        x = self.embed(features).relu()
        for layer in self.layers:
            x = layer(x * present[..., None], data)
        verdicts: Tensor = self.head(x)
        return verdicts


class TorchJudge:
    """The network on a device, which keeps the graph. For CUDA the buffers are pinned."""

    batch = 8
    """How many questions share one transfer and one pass."""

    def __init__(self, graph: FactorGraph, model: GuidedModel, device: str) -> None:
        self._network = TrustNetwork(WIDTH, model.layers)
        self._network.load_state_dict({k: torch.tensor(v) for k, v in model.parameters.items()})
        self._network.to(device)
        self._data, self._device = to_pyg(graph).to(device), device
        shape = (self.batch, FEATURES + 1, len(graph.own_bus))
        self._inputs = torch.empty(shape, pin_memory=device == "cuda")

    @torch.no_grad()
    def __call__(self, questions: Sequence[Question]) -> list[Float32Array]:
        for host, question in zip(self._inputs.numpy(), questions, strict=False):
            host[:-1], host[-1] = question
        inputs = self._inputs[: len(questions)].to(self._device, non_blocking=True)
        verdicts = self._network(inputs[:, :-1].mT, inputs[:, -1], self._data)
        return list(verdicts.mT.contiguous().cpu().numpy())
