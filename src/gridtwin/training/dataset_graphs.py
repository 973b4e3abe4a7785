"""A dataset's snapshots as torch_geometric graphs. It needs only the dataset's own folder."""

from pathlib import Path

import torch
from torch_geometric.data import Dataset, HeteroData

from gridtwin.fleet.fleet import Fleet
from gridtwin.training.dataset_reader import StoredDataset, dataset_fleet
from gridtwin.training.graphs import GraphBuilder, as_pairs


class SnapshotGraphs(Dataset):  # type: ignore[misc]
    """The graphs of `GraphBuilder`, with labels.

    data["phasor"].y   1 if it is bad
    data["bus"].y      the true voltage: real, imaginary
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stored = one = StoredDataset(folder)
        self._builder = GraphBuilder(one.ends, one.two_port, one.in_service, one.shunt_pu)
        self._fleet: Fleet | None = None
        super().__init__()

    @property
    def fleet(self) -> Fleet:
        self._fleet = self._fleet or dataset_fleet(self._folder)
        return self._fleet

    def len(self) -> int:
        return len(self._stored)

    def get(self, idx: int) -> HeteroData:
        one, rows = self._stored, self._stored.rows(idx)
        readings = one.phasors[rows], one.sigmas[rows], one.bus[rows], one.branch[rows]
        data = self._builder.graph(int(one.time_ns[idx]), *readings, one.reported_open[idx])
        data["phasor"].y = torch.tensor(one.bad[rows], dtype=torch.float32)
        data["bus"].y = as_pairs(one.truth_pu[idx])
        return data
