"""A snapshot as a torch_geometric graph, the same from a dataset as from a live stream."""

import copy
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import HeteroData
from torch_geometric.utils import coalesce

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.graph.common_angle import common_angle
from gridtwin.phasors.frames import Snapshot, slot_time_ns

MEASURES = "phasor", "measures", "bus"


class GraphBuilder:
    """The augmented factor graphs of one grid, with a node for each phasor and each bus.

    data["phasor"].x   real, imaginary, σ of the magnitude, σ of the angle in rad, 1 for a current
    ("phasor", "measures", "bus") and its reverse carry the complex coefficient in the phasor's
    equation; ("bus", "branch", "bus") carries the admittance between the two.
    """

    def __init__(
        self, ends: IntArray, two_port: ComplexArray, in_service: BoolArray, shunt_pu: ComplexArray
    ) -> None:
        # Each branch from both of its ends, with the coefficients of the near and the far bus.
        self._ends = torch.tensor(np.concatenate([ends, ends[:, ::-1]]).T)
        self._coefficients = as_pairs(np.concatenate([two_port[:, 0], two_port[:, 1, ::-1]]))
        self._in_service, self._shunts = torch.tensor(np.tile(in_service, 2)), as_pairs(shunt_pu)

    def graph(
        self,
        time_ns: int,
        phasors: ComplexArray,
        sigmas: FloatArray,
        bus: IntArray,
        branch: IntArray,
        open_branches: IntArray,
    ) -> HeteroData:
        """Of the phasors that are present. `bus` and `branch` are as in `Channels`."""
        closed = self._in_service.clone()
        closed.view(2, -1)[:, open_branches] = False
        at, kind = torch.tensor(bus), torch.tensor(branch)
        voltages, currents = (
            torch.where(mask)[0] for mask in (kind == ChannelKind.VOLTAGE, kind >= 0)
        )
        end = kind[currents]
        end += len(closed) // 2 * (self._ends[0, end] != at[currents])
        currents, end = currents[closed[end]], end[closed[end]]
        factor = torch.cat([voltages, currents.repeat_interleave(2)])
        pairs = torch.stack([factor, torch.cat([at[voltages], self._ends[:, end].T.flatten()])])
        ones = torch.tensor([1.0, 0.0]).expand(len(voltages), 2)
        coefficients = torch.cat([ones, self._coefficients[end].flatten(end_dim=1)])
        if len(injections := torch.where(kind == ChannelKind.INJECTION)[0]):
            more, values = self._injection_edges(injections, at[injections], closed)
            pairs, coefficients = torch.cat([pairs, more], 1), torch.cat([coefficients, values])

        data = HeteroData(time_ns=time_ns)
        rest = np.column_stack([sigmas, branch != ChannelKind.VOLTAGE]).astype(np.float32)
        data["phasor"].x = torch.cat([as_pairs(phasors), torch.tensor(rest)], dim=1)
        data["bus"].num_nodes = len(self._shunts)
        edges = {
            MEASURES: (pairs, coefficients),
            ("bus", "measured_by", "phasor"): (pairs.flip(0), coefficients),
            ("bus", "branch", "bus"): (self._ends[:, closed], self._coefficients[closed, 1]),
        }
        for name, (edge_index, edge_attr) in edges.items():
            data[name].edge_index, data[name].edge_attr = edge_index, edge_attr
        return data

    def _injection_edges(
        self, factor: Tensor, bus: Tensor, closed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each injection's row of the admittance matrix."""
        index, end = torch.where((bus[:, None] == self._ends[0]) & closed)
        factors = torch.cat([factor, factor[index].repeat_interleave(2)])
        buses = torch.cat([bus, self._ends[:, end].T.flatten()])
        values = torch.cat([self._shunts[bus], self._coefficients[end].flatten(end_dim=1)])
        pairs, sums = coalesce(torch.stack([factors, buses]), values)
        return pairs, sums


def to_graph(snapshot: Snapshot, fleet: Fleet) -> HeteroData:
    """The graph that `load_dataset` gives for this snapshot, without its labels."""
    channels = fleet.channels
    if len(snapshot.phasors) != len(channels):
        raise InputError(
            f"The snapshot has {len(snapshot.phasors)} phasors, and the fleet {len(channels)} "
            "channels. Give the fleet that measured it."
        )
    given = snapshot.sigma_magnitude_pu, snapshot.sigma_angle_rad
    usual = channels.sigma_magnitude_pu, channels.sigma_angle_rad
    sigmas = np.column_stack([b if a is None else a for a, b in zip(given, usual, strict=True)])
    rows = np.isfinite(snapshot.phasors)
    return _builder(fleet).graph(
        slot_time_ns(snapshot.slot, fleet.rate_hz),
        snapshot.phasors[rows],
        sigmas[rows],
        channels.bus[rows],
        channels.branch[rows],
        snapshot.open_branches,
    )


def without_common_angle(
    graph: HeteroData, fleet: Fleet
) -> tuple[HeteroData, Callable[[Tensor], ComplexArray]]:
    """The graph turned to the case's angles, and a function that turns a network's answer back.

    That takes a real and an imaginary part for each bus, and gives voltages for a `State`. They
    are NaN if no voltage was measured, and the graph is then left as it is.
    """
    x, (phasor, bus) = graph["phasor"].x, graph[MEASURES].edge_index
    measured = x[phasor, 4] == 0
    voltages, buses = x[phasor[measured]], bus[measured].cpu().numpy()
    reference = fleet.network.buses.voltage_pu[buses]
    angle = common_angle(_complex(voltages), reference, voltages[:, 3].cpu().numpy())
    cosine, sine = np.cos(np.nan_to_num(angle)), np.sin(np.nan_to_num(angle))
    turn = x.new_tensor([[cosine, -sine], [sine, cosine]])
    turned = copy.copy(graph)
    turned["phasor"].x = torch.cat([x[:, :2] @ turn, x[:, 2:]], dim=1)
    if "y" in graph["bus"]:
        turned["bus"].y = graph["bus"].y @ turn
    return turned, lambda answer: _complex(answer) * complex(np.exp(1j * angle))


def as_pairs(values: ComplexArray) -> Tensor:
    return torch.view_as_real(torch.tensor(values, dtype=torch.complex64))


def _complex(pairs: Tensor) -> ComplexArray:
    return np.asarray(pairs.detach().cpu().numpy()[:, :2] @ np.array([1, 1j]), np.complex128)


@lru_cache(maxsize=8)
def _builder(fleet: Fleet) -> GraphBuilder:
    branches, shunt_pu = fleet.network.branches, fleet.network.buses.shunt_pu
    return GraphBuilder(branches.ends, branches.two_port, branches.in_service, shunt_pu)
