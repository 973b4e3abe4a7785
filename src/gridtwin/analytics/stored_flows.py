"""The flows and loading of a stored run, from its buses' voltages and the case."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from gridtwin.analytics.flows import FLOWS, flow_columns, flows
from gridtwin.analytics.limits import limits_of
from gridtwin.analytics.settings import WatchSettings
from gridtwin.arrays import ComplexArray
from gridtwin.errors import InputError
from gridtwin.formats.tables.output import TableWriter
from gridtwin.grid.network import Network
from gridtwin.storage.reading import Row, StoreReader
from gridtwin.storage.tables import BUS, CHECK
from gridtwin.storage.watched import stored_events


def export_flows(
    store: StoreReader,
    network: Network,
    settings: WatchSettings,
    run: str,
    span_ns: tuple[int, int],
    estimator: str | None,
    output: Path,
) -> int:
    """Of the main estimator unless one is named. Returns the number of rows."""
    rating_mva, count = limits_of(network, settings).rating_mva, 0
    labels = {network.branch_label(row): row for row in range(len(network.branches))}
    tripped = [one for one in stored_events(store, run, span_ns[1]) if one.kind == "line_open"]
    first = next(_rows(store.pages(CHECK, run, *span_ns, {})), {"estimator": "wls"})
    buses = _rows(store.pages(BUS, run, *span_ns, {"estimator": [estimator or first["estimator"]]}))
    checks = _rows(store.pages(CHECK, run, *span_ns, {}))
    with TableWriter(output, FLOWS) as writer:
        for time_ns, rows in groupby(buses, itemgetter("time_ns")):
            voltage_pu = _voltages(network, run, list(rows))
            check = next((one for one in checks if one["time_ns"] >= time_ns), None)
            reported = re.split(", | and ", check["open_branches"]) if check else []
            opened = [labels[label] for label in reported if label in labels]
            opened += [
                network.branch_row(one.bus, one.to_bus, one.circuit or 1)
                for one in tripped
                if one.bus is not None
                and one.to_bus is not None
                and one.start_ns <= time_ns < (one.end_ns or time_ns + 1)
            ]
            found = flows(network, voltage_pu, np.array(opened, np.int64), rating_mva)
            writer.write(flow_columns(network, np.array([time_ns]), [found]))
            count += len(network.branches)
        if not count:
            raise InputError(
                f"Run {run} has no estimate that fits that choice of times and estimator. "
                "`gridtwin export --list` shows each run's times."
            )
    return count


def _rows(pages: Iterator[list[Row]]) -> Iterator[Row]:
    return (row for page in pages for row in page)


def _voltages(network: Network, run: str, rows: Sequence[Row]) -> ComplexArray:
    numbers = np.array([row["bus"] for row in rows])
    if not np.array_equal(np.sort(numbers), np.sort(network.buses.number)):
        raise InputError(f"Run {run} has other buses than grid {network.name}. Give its --grid.")
    vm_pu, va_deg = (np.array([row[name] for row in rows], float) for name in ("vm_pu", "va_deg"))
    voltage_pu = np.empty(len(rows), np.complex128)
    voltage_pu[np.argsort(network.buses.number)] = (vm_pu * np.exp(1j * np.radians(va_deg)))[
        np.argsort(numbers)
    ]
    return voltage_pu
