"""A dataset's snapshots as torch_geometric graphs. It needs only the dataset's own folder."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Dataset, HeteroData
from torch_geometric.utils import coalesce

from gridtwin.errors import InputError
from gridtwin.fleet.places import INJECTION
from gridtwin.formats.tables.output import READING
from gridtwin.textio.documents import read_toml
from gridtwin.training.dataset import DESCRIPTION, FORMAT_VERSION, TWO_PORT

_TABLES = ("measurements", "states", "outages", "branches")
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
            tables = {name: _read(folder, name) for name in _TABLES}
            injections = (
                tables["measurements"]["to_bus"].eq(INJECTION).to_numpy(bool, na_value=False)
            )
            # Only injections need the shunts, which the first datasets lack.
            shunts = (
                _read(folder, "shunts")[["g_pu", "b_pu"]] if injections.any() else np.empty((0, 2))
            )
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
        phasors["to_bus"] = pd.to_numeric(phasors["to_bus"].mask(injections))
        self._is_injection = torch.tensor(injections)
        self._shunts = torch.tensor(np.array(shunts, np.float32))
        self._end = torch.tensor(ends.get_indexer(pd.MultiIndex.from_frame(phasors[_PLACE])))
        self._bus = torch.tensor(buses.get_indexer(phasors["bus"]))
        self._bad = torch.tensor(phasors["bad"].to_numpy(np.float32))
        magnitude, angle, sigma, sigma_angle = (phasors[name] for name in READING)
        is_current = (self._end >= 0) | self._is_injection
        rest = np.stack([sigma, np.radians(sigma_angle), is_current], 1, dtype=np.float32)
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
        voltages = torch.where((end < 0) & ~self._is_injection[rows])[0]
        currents = torch.where((end >= 0) & closed[end])[0]
        factor = torch.cat([voltages, currents.repeat_interleave(2)])
        variable = torch.cat([bus[voltages], self._ends[:, end[currents]].T.flatten()])
        ones = torch.tensor([1.0, 0.0]).expand(len(voltages), 2)
        coefficients = torch.cat([ones, self._coefficients[end[currents]].flatten(end_dim=1)])
        pairs = torch.stack([factor, variable])
        if len(injections := torch.where(self._is_injection[rows])[0]):
            more, values = self._injection_edges(injections, bus[injections], closed)
            pairs, coefficients = torch.cat([pairs, more], 1), torch.cat([coefficients, values])

        data = HeteroData(time_ns=self._times[idx].value)
        data["phasor"].x, data["phasor"].y = self._x[rows], self._bad[rows]
        data["bus"].y, data["bus"].num_nodes = self._truth[idx], self._truth.shape[1]
        edges = {
            ("phasor", "measures", "bus"): (pairs, coefficients),
            ("bus", "measured_by", "phasor"): (pairs.flip(0), coefficients),
            ("bus", "branch", "bus"): (self._ends[:, closed], self._coefficients[closed, 1]),
        }
        for kind, (edge_index, edge_attr) in edges.items():
            data[kind].edge_index, data[kind].edge_attr = edge_index, edge_attr
        return data

    def _injection_edges(
        self, factor: torch.Tensor, bus: torch.Tensor, closed: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each injection's row of the admittance matrix."""
        index, end = torch.where((bus[:, None] == self._ends[0]) & closed)
        factors = torch.cat([factor, factor[index].repeat_interleave(2)])
        buses = torch.cat([bus, self._ends[:, end].T.flatten()])
        values = torch.cat([self._shunts[bus], self._coefficients[end].flatten(end_dim=1)])
        pairs, sums = coalesce(torch.stack([factors, buses]), values)
        return pairs, sums


def _read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_parquet(folder / f"{name}.parquet")


def _rectangular(magnitude: pd.Series, angle_deg: pd.Series) -> torch.Tensor:
    values = magnitude.to_numpy() * np.exp(1j * np.radians(angle_deg.to_numpy()))
    return torch.view_as_real(torch.tensor(values, dtype=torch.complex64))
