"""The power that a state sends through each branch, and how heavily that loads it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.formats.tables.output import TIME, TableWriter
from gridtwin.formats.tables.results import Write
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import Estimate

FLOWS = pa.schema(
    {
        "time": TIME,
        **dict.fromkeys(("bus", "to_bus", "circuit"), pa.int64()),
        **dict.fromkeys(("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"), pa.float64()),
        "loading_percent": pa.float64(),
        "status": pa.string(),
    }
)


@dataclass(frozen=True, eq=False)
class Flows:
    """One entry for each branch; NaN where the voltage at an end is not known."""

    from_mva: ComplexArray
    """Into the branch at its from end, as MW + j Mvar."""
    to_mva: ComplexArray
    loading: FloatArray
    """The larger end's apparent power as a share of the rating; NaN where there is none."""
    closed: BoolArray


def flows(
    network: Network,
    voltage_pu: ComplexArray,
    open_branches: IntArray | None = None,
    rating_mva: FloatArray | None = None,
) -> Flows:
    """Without `rating_mva`, the ratings are the case's."""
    closed, branches = network.closed(open_branches), network.branches
    currents = network.branch_currents(voltage_pu, open_branches)
    power = voltage_pu[branches.ends] * currents.conj() * network.base_mva
    power[~closed] = 0
    rating = branches.rating_mva if rating_mva is None else rating_mva
    rated = np.nan if rating is None else np.where(np.isfinite(rating), rating, np.nan)
    larger = np.maximum(np.abs(power[:, 0]), np.abs(power[:, 1]))
    return Flows(power[:, 0], power[:, 1], larger / rated, closed)


def flow_columns(network: Network, time_ns: IntArray, found: Sequence[Flows]) -> dict[str, Any]:
    """The rows of FLOWS for these instants, with the branches in the case's order."""
    ends = np.tile(network.buses.number[network.branches.ends], (len(found), 1))
    sent = np.concatenate([one.from_mva for one in found])
    received = np.concatenate([one.to_mva for one in found])
    closed = np.concatenate([one.closed for one in found])
    return {
        "time": np.repeat(time_ns, len(network.branches)),
        "bus": ends[:, 0],
        "to_bus": ends[:, 1],
        "circuit": np.tile(network.circuit, len(found)),
        "p_from_mw": sent.real,
        "q_from_mvar": sent.imag,
        "p_to_mw": received.real,
        "q_to_mvar": received.imag,
        "loading_percent": 100 * np.concatenate([one.loading for one in found]),
        "status": pa.array(["open", "closed"]).take(closed.astype(np.int8)),
    }


@contextmanager
def flow_table(network: Network, path: Path, resolution_ns: int) -> Iterator[Write]:
    with TableWriter(path, FLOWS, resolution_ns) as writer:

        def write(time_ns: IntArray, estimates: list[Estimate]) -> None:
            found = [
                flows(
                    network,
                    one.main.voltage_pu,
                    np.union1d(one.snapshot.open_branches, one.main.suspect_branches),
                )
                for one in estimates
            ]
            writer.write(flow_columns(network, time_ns, found))

        yield write
