"""A dataset's tables as arrays, and as the samples that they were written from."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import load_fleet
from gridtwin.fleet.places import INJECTION
from gridtwin.formats.tables.output import READING
from gridtwin.grid.cases import load_grid
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.fleet_records import decode_fleet
from gridtwin.phasors.frames import MISSING, Snapshot, slot_at
from gridtwin.phasors.wire import RecordError
from gridtwin.simulation.samples import Sample
from gridtwin.textio.documents import read_toml
from gridtwin.training.dataset import DESCRIPTION, FLEET, FORMAT_VERSION, LISTS, TWO_PORT

_PLACE = ["bus", "to_bus", "circuit"]


def describe(folder: Path) -> dict[str, Any]:
    description = read_toml(folder / DESCRIPTION)
    if (version := description.get("version")) != FORMAT_VERSION:
        raise InputError(
            f"Dataset {folder} has format version {version}, and this gridtwin reads "
            f"version {FORMAT_VERSION}. Upgrade gridtwin."
        )
    if lacking := {"grid", "rate_hz", "fingerprint", "snapshots"} - description.keys():
        raise InputError(f"{folder / DESCRIPTION} lacks {min(lacking)}. Make the dataset again.")
    return description


def dataset_fleet(folder: Path) -> Fleet:
    """The first datasets do not keep theirs, which is then taken to be their grid's default."""
    description = describe(folder)
    if not (folder / FLEET).exists():
        return load_fleet(load_grid(description["grid"]), rate_hz=description["rate_hz"])
    try:
        return decode_fleet((folder / FLEET).read_bytes())
    except (OSError, RecordError) as error:
        raise InputError(f"{folder / FLEET} cannot be read: {error}") from error


class StoredDataset:
    """Buses and branches are rows, in the case's order."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._description = folder, describe(folder)
        try:
            self._read_grid()
            self._read_phasors()
            self._read_instants()
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"Dataset {folder} is incomplete: {error}") from error

    def __len__(self) -> int:
        return len(self.time_ns)

    def rows(self, instant: int) -> slice:
        """Of its phasors."""
        return slice(self._start[instant], self._start[instant + 1])

    def samples(self, fleet: Fleet) -> Iterator[Sample]:
        channel, count = self._channels_in(fleet), len(fleet.channels)
        for index, time_ns in enumerate(self.time_ns.tolist()):
            rows, slot = self.rows(index), slot_at(time_ns, fleet.rate_hz)
            phasors, bad = np.full(count, MISSING), np.zeros(count, bool)
            phasors[channel[rows]], bad[channel[rows]] = self.phasors[rows], self.bad[rows]
            lists = {name: values[index] for name, values in self._lists.items()}
            opened, missing = lists.pop("open_branches"), lists.pop("missing_pmus")
            snapshot = Snapshot(slot, phasors, opened, missing, float(self._frequency_hz[index]))
            truth = Truth(slot, self.truth_pu[index], self._truly_open[index])
            faults = lists["faulted_branches"], lists["faulted_buses"]
            yield Sample(snapshot, truth, bad, faulted_branches=faults[0], faulted_buses=faults[1])

    def _table(self, name: str) -> pd.DataFrame:
        return pd.read_parquet(self._folder / f"{name}.parquet")

    def _read_grid(self) -> None:
        states, branches = self._table("states"), self._table("branches")
        self._times, self._buses = (pd.Index(states[name].unique()) for name in ("time", "bus"))
        self.time_ns: IntArray = self._times.as_unit("ns").asi8
        self.truth_pu = _phasors(states["vm_pu"], states["va_deg"]).reshape(-1, len(self._buses))
        mirrored = branches.rename(columns={"bus": "to_bus", "to_bus": "bus"})
        self._places = pd.MultiIndex.from_frame(pd.concat([branches[_PLACE], mirrored[_PLACE]]))
        ends = [self._buses.get_indexer(branches[name]) for name in _PLACE[:2]]
        self.ends: IntArray = np.stack(ends, axis=1)
        parts = np.ascontiguousarray(branches[list(TWO_PORT)], np.float64)
        self.two_port: ComplexArray = parts.view(np.complex128).reshape(-1, 2, 2)
        self.in_service: BoolArray = branches["in_service"].to_numpy(bool)

    def _read_phasors(self) -> None:
        table = self._table("measurements")
        injections = table["to_bus"].eq(INJECTION).to_numpy(bool, na_value=False)
        table["to_bus"] = pd.to_numeric(table["to_bus"].mask(injections))
        self.bus: IntArray = self._buses.get_indexer(table["bus"])
        kind = np.where(injections, ChannelKind.INJECTION, ChannelKind.VOLTAGE)
        self.branch: IntArray = np.where(table["to_bus"].isna(), kind, self._branches(table))
        magnitude, angle, sigma, sigma_angle = (table[name] for name in READING)
        self.phasors = _phasors(magnitude, angle)
        self.sigmas: FloatArray = np.column_stack([sigma, np.radians(sigma_angle)])
        self.bad: BoolArray = table["bad"].to_numpy(bool)
        self._pmu = table.get("pmu")
        self._start = self._starts(table)
        # Only injections need the shunts, which the first datasets lack.
        self.shunt_pu: ComplexArray = np.zeros(len(self._buses), np.complex128)
        if injections.any():
            self.shunt_pu = self._table("shunts")[["g_pu", "b_pu"]].to_numpy() @ np.array([1, 1j])

    def _read_instants(self) -> None:
        outages = self._table("outages")
        self._truly_open = self._by_instant(outages)
        if (self._folder / FLEET).exists():
            table = self._table("snapshots")
            self._frequency_hz = table["frequency_hz"].to_numpy(np.float64)
            self._lists = {name: [np.array(one, np.int64) for one in table[name]] for name in LISTS}
        else:
            self._frequency_hz = np.full(len(self), np.nan)
            self._lists = {name: [no_rows()] * len(self) for name in LISTS}
            self._lists["open_branches"] = self._by_instant(outages[outages["reported"]])
        self.reported_open = self._lists["open_branches"]

    def _branches(self, table: pd.DataFrame) -> IntArray:
        ends = self._places.get_indexer(pd.MultiIndex.from_frame(table[_PLACE]))
        return np.asarray(ends % max(len(self.ends), 1))

    def _starts(self, table: pd.DataFrame) -> IntArray:
        return np.searchsorted(self._times.get_indexer(table["time"]), np.arange(len(self) + 1))

    def _by_instant(self, outages: pd.DataFrame) -> list[IntArray]:
        return np.split(self._branches(outages), self._starts(outages)[1:-1])

    def _channels_in(self, fleet: Fleet) -> IntArray:
        """For each phasor."""
        channels, rate_hz = fleet.channels, self._description["rate_hz"]
        ours: list[Any] = [channels.bus, channels.branch]
        theirs: list[Any] = [self.bus, self.branch]
        if self._pmu is not None and pd.MultiIndex.from_arrays(ours).has_duplicates:
            ours.append(np.array(fleet.pmus.name)[channels.pmu])
            theirs.append(self._pmu)
        places = pd.MultiIndex.from_arrays(ours)
        same = (fleet.network.fingerprint, fleet.rate_hz) == (
            self._description["fingerprint"],
            rate_hz,
        )
        if same and places.is_unique:
            found: IntArray = places.get_indexer(pd.MultiIndex.from_arrays(theirs))
            if (found >= 0).all():
                return found
        raise InputError(
            f"Dataset {self._folder} is of {self._description['grid']} at {rate_hz} Hz, and was "
            f"not measured by these {len(fleet.pmus)} PMUs on {fleet.network.name} at "
            f"{fleet.rate_hz} Hz. Give the --grid and the --fleet that it was made with."
        )


def _phasors(magnitude: pd.Series, angle_deg: pd.Series) -> ComplexArray:
    return np.asarray(magnitude.to_numpy() * np.exp(1j * np.radians(angle_deg.to_numpy())))
