"""Labelled data as a folder of Parquet tables, for people who train networks of their own."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.formats.tables.output import TIME, PhasorColumns, TableWriter
from gridtwin.grid.network import Network
from gridtwin.phasors.fleet_records import encode_fleet
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.simulation.samples import Sample
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.documents import to_toml
from gridtwin.textio.progress import Progress

FORMAT_VERSION = 1
DESCRIPTION = "dataset.toml"
FLEET = "fleet.record"
LISTS = ("open_branches", "missing_pmus", "faulted_branches", "faulted_buses")
"""Of rows, for each snapshot."""
_PLACE = {"bus": pa.int64(), "to_bus": pa.int64(), "circuit": pa.int64()}
TWO_PORT = tuple(f"{part}_{ends}_pu" for ends in ("ff", "ft", "tf", "tt") for part in "gb")
SCHEMAS = {
    "states": {"time": TIME, "bus": pa.int64(), "vm_pu": pa.float64(), "va_deg": pa.float64()},
    "outages": {"time": TIME, **_PLACE, "reported": pa.bool_()},
    "branches": {**_PLACE, "in_service": pa.bool_(), **dict.fromkeys(TWO_PORT, pa.float64())},
    "shunts": {"bus": pa.int64(), "g_pu": pa.float64(), "b_pu": pa.float64()},
    "snapshots": {"time": TIME, "frequency_hz": pa.float64()}
    | dict.fromkeys(LISTS, pa.list_(pa.int64())),
}
_SENT = {"pmu": pa.string(), "frequency_hz": pa.float64(), "breaker_open": pa.bool_()}


def write_dataset(folder: Path, simulator: Simulator, count: int, progress: Progress) -> None:
    fleet, network, scenario = simulator.fleet, simulator.fleet.network, simulator.scenario
    places = PhasorColumns(fleet)
    schemas = SCHEMAS | {"measurements": {"time": TIME, **places.types, "bad": pa.bool_(), **_SENT}}
    with ExitStack() as stack:
        tables = {
            name: stack.enter_context(TableWriter(folder / f"{name}.parquet", pa.schema(schema)))
            for name, schema in schemas.items()
        }
        two_port = network.branches.two_port.view(np.float64).reshape(-1, len(TWO_PORT))
        branches = _branch_places(network, np.arange(len(network.branches)))
        branches |= dict(zip(TWO_PORT, two_port.T, strict=True))
        tables["branches"].write(branches | {"in_service": network.branches.in_service})
        shunt = network.buses.shunt_pu
        tables["shunts"].write(
            {"bus": network.buses.number, "g_pu": shunt.real, "b_pu": shunt.imag}
        )
        for done in range(count):
            progress(done / count)
            sample = simulator.step()
            time_ns = slot_time_ns(sample.truth.slot, fleet.rate_hz)
            for name, columns in _columns(fleet, places, sample).items():
                rows = len(next(iter(columns.values())))
                tables[name].write(columns | {"time": np.full(rows, time_ns)})
    description = {"version": FORMAT_VERSION, "grid": network.name, "rate_hz": fleet.rate_hz}
    description |= {"fingerprint": network.fingerprint, "snapshots": count}
    (folder / DESCRIPTION).write_text(to_toml(description), "utf-8")
    (folder / FLEET).write_bytes(encode_fleet(fleet))
    (folder / "scenario.toml").write_text(scenario.to_toml(), "utf-8")


def _columns(fleet: Fleet, places: PhasorColumns, sample: Sample) -> dict[str, dict[str, Any]]:
    network, truth, snapshot = fleet.network, sample.truth, sample.snapshot
    rows = np.flatnonzero(np.isfinite(sample.snapshot.phasors))
    phasors, number = sample.snapshot.phasors[rows], network.buses.number
    sent = {
        "pmu": np.array(fleet.pmus.name)[fleet.channels.pmu[rows]],
        "frequency_hz": np.full(len(rows), snapshot.frequency_hz),
        "breaker_open": np.isin(fleet.channels.branch[rows], snapshot.open_branches),
    }
    faulted = sample.faulted_branches, sample.faulted_buses
    lists = zip(LISTS, (snapshot.open_branches, snapshot.missing_pmus, *faulted), strict=True)
    return {
        "measurements": {**places.of(rows, phasors), "bad": sample.bad[rows], **sent},
        "snapshots": {"frequency_hz": [snapshot.frequency_hz]} | {k: [v] for k, v in lists},
        "states": {
            "bus": number,
            "vm_pu": np.abs(truth.voltage_pu),
            "va_deg": np.degrees(np.angle(truth.voltage_pu)),
        },
        "outages": _branch_places(network, truth.open_branches)
        | {"reported": np.isin(truth.open_branches, sample.snapshot.open_branches)},
    }


def _branch_places(network: Network, rows: IntArray) -> dict[str, Any]:
    number, branches = network.buses.number, network.branches
    return {
        "bus": number[branches.from_bus[rows]],
        "to_bus": number[branches.to_bus[rows]],
        "circuit": network.circuit[rows],
    }
