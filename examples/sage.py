"""A GraphSAGE estimator of your own. `python sage.py DATASET WEIGHTS` trains it."""

import sys

import numpy as np
import torch
from torch_geometric.loader import DataLoader
from torch_geometric.nn import MLP, GraphSAGE
from torch_geometric.utils import scatter

import gridtwin

SCALE_PU, WIDTH = 0.05, 48


class Network(torch.nn.Module):
    """Learns how far each bus is from its voltage in the case."""

    def __init__(self, fleet):
        super().__init__()
        self.case = torch.tensor(fleet.network.buses.voltage_pu, dtype=torch.complex64)
        self.identity = torch.nn.Parameter(0.1 * torch.randn(len(self.case), WIDTH))
        self.listen = MLP([3, WIDTH, WIDTH], norm=None)
        self.spread = GraphSAGE(WIDTH, WIDTH, num_layers=3, out_channels=2, jk="cat")

    def forward(self, graph):
        x, edges, buses = graph["phasor"].x, graph["measures"], graph["bus"].num_nodes
        (phasor, bus), coefficient = edges.edge_index, torch.view_as_complex(edges.edge_attr)
        row = torch.arange(buses) % len(self.case)
        expected = scatter(coefficient * self.case[row[bus]], phasor, dim_size=len(x))
        # Each phasor tells each of its buses which change of voltage would explain it.
        change = (torch.complex(x[:, 0], x[:, 1]) - expected)[phasor] / coefficient
        said = torch.cat([torch.view_as_real(change / SCALE_PU).tanh(), x[phasor, 4:]], dim=1)
        heard = scatter(self.listen(said), bus, dim_size=buses) + self.identity[row]
        answer = self.spread(heard, graph["branch"].edge_index)
        return torch.view_as_real(self.case[row]) + SCALE_PU * answer


class Sage(gridtwin.Estimator):
    def __init__(self, fleet, options=None):
        super().__init__(fleet, options)
        self.network = Network(fleet)
        self.network.load_state_dict(torch.load(self.options.model))

    @torch.no_grad()
    def estimate(self, snapshot):
        graph = gridtwin.to_graph(snapshot, self.fleet)
        graph, turn_back = gridtwin.without_common_angle(graph, self.fleet)
        voltage = turn_back(self.network(graph))
        status = np.where(np.isnan(voltage), gridtwin.Status.UNOBSERVABLE, gridtwin.Status.INFERRED)
        return gridtwin.State(voltage, status.astype(np.uint8))


def train(folder, weights, epochs=20):
    torch.manual_seed(0)
    dataset = gridtwin.load_dataset(folder)
    graphs = [gridtwin.without_common_angle(graph, dataset.fleet)[0] for graph in dataset]
    network, batches = Network(dataset.fleet), DataLoader(graphs, batch_size=16, shuffle=True)
    optimiser = torch.optim.Adam(network.parameters())
    pace = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, epochs * len(batches))
    for epoch in range(1, epochs + 1):
        for batch in batches:
            optimiser.zero_grad()
            loss = torch.nn.functional.l1_loss(network(batch), batch["bus"].y)
            loss.backward()
            optimiser.step()
            pace.step()
        print(f"Epoch {epoch} of {epochs}: {loss.item():.4f} pu")
    torch.save(network.state_dict(), weights)


if __name__ == "__main__":
    train(*sys.argv[1:])
