"""A dataset's snapshots as torch_geometric graphs. It needs only the dataset's own folder."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Dataset, HeteroData

from gridtwin.errors import InputError
from gridtwin.textio.documents import read_toml
from gridtwin.training.dataset import DESCRIPTION, FORMAT_VERSION, READING, SCHEMAS, TWO_PORT

_PLACE = ["bus", "to_bus", "circuit"]


class SnapshotGraphs(Dataset):  # type: ignore[misc]
    """The augmented factor graph of each snapshot, with a node for each phasor and each bus.

    data["phasor"].x   real, imaginary, σ of the magnitude, σ of the angle in rad, 1 for a current
    data["phasor"].y   1 if it is bad
    data["bus"].y      the true voltage: real, imaginary
    ("phasor", "measures", "bus") and its reverse carry the complex coefficient in the phasor's
    equation; ("bus", "branch", "bus") carries the admittance between the two.
    """

    def __init__(self, folder: Path) -> None:
        if (version := read_toml(folder / DESCRIPTION).get("version")) != FORMAT_VERSION:
            raise InputError(
                f"Dataset {folder} has format version {version}, and this gridtwin reads "
                f"version {FORMAT_VERSION}. Upgrade gridtwin."
            )
        try:
            tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in SCHEMAS}
        except (OSError, ValueError) as error:
            raise InputError(f"Dataset {folder} is incomplete: {error}") from error
        self._times = pd.Index(tables["states"]["time"].unique())
        buses = pd.Index(tables["states"]["bus"].unique())
        states = tables["states"]
        self._truth = _rectangular(states["vm_pu"], states["va_deg"]).view(-1, len(buses), 2)

        # Each branch from both of its ends, with the coefficients of the near and the far bus.
        branches = tables["branches"]
        mirrored = branches.rename(columns={"bus": "to_bus", "to_bus": "bus"})
        ends = pd.MultiIndex.from_frame(pd.concat([branches[_PLACE], mirrored[_PLACE]]))
        two_port = torch.tensor(branches[list(TWO_PORT)].to_numpy(np.float32)).view(-1, 2, 2, 2)
        self._coefficients = torch.cat([two_port[:, 0], two_port[:, 1].flip(1)])
        rows = [buses.get_indexer(ends.get_level_values(name)) for name in _PLACE[:2]]
        self._ends = torch.tensor(np.stack(rows))
        self._in_service = torch.tensor(np.tile(branches["in_service"], 2))

        phasors, outages = tables["measurements"], tables["outages"].query("reported")
        self._end = torch.tensor(ends.get_indexer(pd.MultiIndex.from_frame(phasors[_PLACE])))
        self._bus = torch.tensor(buses.get_indexer(phasors["bus"]))
        self._bad = torch.tensor(phasors["bad"].to_numpy(np.float32))
        magnitude, angle, sigma, sigma_angle = (phasors[name] for name in READING)
        rest = np.stack([sigma, np.radians(sigma_angle), self._end >= 0], 1, dtype=np.float32)
        self._x = torch.cat([_rectangular(magnitude, angle), torch.tensor(rest)], dim=1)
        instants = self._times.get_indexer(phasors["time"])
        self._start = np.searchsorted(instants, np.arange(len(self._times) + 1))
        self._outage_at = self._times.get_indexer(outages["time"])
        self._outage = ends.get_indexer(pd.MultiIndex.from_frame(outages[_PLACE]))
        super().__init__()

    def len(self) -> int:
        return len(self._times)

    def get(self, idx: int) -> HeteroData:
        rows = slice(self._start[idx], self._start[idx + 1])
        closed = self._in_service.clone()
        closed.view(2, -1)[:, self._outage[self._outage_at == idx]] = False
        end, bus = self._end[rows], self._bus[rows]
        voltages = torch.where(end < 0)[0]
        currents = torch.where((end >= 0) & closed[end])[0]
        factor = torch.cat([voltages, currents.repeat_interleave(2)])
        variable = torch.cat([bus[voltages], self._ends[:, end[currents]].T.flatten()])
        ones = torch.tensor([1.0, 0.0]).expand(len(voltages), 2)
        coefficients = torch.cat([ones, self._coefficients[end[currents]].flatten(end_dim=1)])

        data = HeteroData(time_ns=self._times[idx].value)
        data["phasor"].x, data["phasor"].y = self._x[rows], self._bad[rows]
        data["bus"].y, data["bus"].num_nodes = self._truth[idx], self._truth.shape[1]
        edges = {
            ("phasor", "measures", "bus"): (torch.stack([factor, variable]), coefficients),
            ("bus", "measured_by", "phasor"): (torch.stack([variable, factor]), coefficients),
            ("bus", "branch", "bus"): (self._ends[:, closed], self._coefficients[closed, 1]),
        }
        for kind, (edge_index, edge_attr) in edges.items():
            data[kind].edge_index, data[kind].edge_attr = edge_index, edge_attr
        return data


def _rectangular(magnitude: pd.Series, angle_deg: pd.Series) -> torch.Tensor:
    values = magnitude.to_numpy() * np.exp(1j * np.radians(angle_deg.to_numpy()))
    return torch.view_as_real(torch.tensor(values, dtype=torch.complex64))
