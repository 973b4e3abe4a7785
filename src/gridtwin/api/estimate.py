"""A table of phasors to a table of states."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import MAX_RATE_HZ
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.tables.matching import wiring_of
from gridtwin.formats.tables.output import STATES, TableWriter, state_columns
from gridtwin.formats.tables.recording import Instant, Recording
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.panel import Panel
from gridtwin.model.registry import default_estimators
from gridtwin.phasors.estimates import Estimate, Status, Verdict
from gridtwin.producers.recordings import Files, are_raw, find_files, read_tables
from gridtwin.textio.progress import progress_bar

log = logging.getLogger(__name__)
_BUSES_PER_BATCH = 4096


@dataclass(frozen=True)
class TableSummary:
    estimator: str
    instants: int
    failed_checks: int
    """Instants whose phasors fail the chi-square test; 1% do so by chance."""
    unobservable: int
    """Rows of the output without a value."""
    disputed: int = 0
    """Instants whose phasors do not fail the test, and yet some bus is far from `wls`."""


def estimate_table(
    grid: str | Path | Network,
    phasors: Files,
    output: str | Path,
    *,
    estimator: str | None = None,
    fleet: str | Path | None = None,
    rate_hz: int | None = None,
    device: str = "auto",
    model: str | Path | None = None,
    progress: bool = False,
) -> TableSummary:
    """Estimate each instant of the `phasors` tables, and write the states as CSV or Parquet.

    Without a fleet, the tables must say where each phasor is measured. Without a rate, they
    are read at their own.
    """
    network, files, output = load_grid(grid), find_files(phasors), Path(output)
    if output.exists() and any(output.samefile(file) for file in files):
        raise InputError(f"{output} is an input too, and would be overwritten. Name another file.")
    options = EstimatorOptions(device, None if model is None else Path(model))
    instants = failed = unobservable = disputed = 0
    if are_raw(files):
        raise InputError(
            f"{files[0]} holds C37.118 frames, not a table. Run it with `gridtwin demo --source`."
        )
    with read_tables(files, progress) as recording:
        wiring = table_wiring(network, recording, fleet, rate_hz)
        panel = Panel(wiring.fleet, [estimator or default_estimators(wiring.fleet)[0]], options)
        with (
            TableWriter(output, STATES, recording.resolution_ns) as writer,
            progress_bar("Estimating", progress) as report,
        ):
            for batch, estimates in _batches(panel, recording.instants(wiring, report)):
                if not instants:
                    _warn_of_units(batch[0], wiring)
                states = [estimate.main for estimate in estimates]
                writer.write(state_columns(network, np.array([i.time_ns for i in batch]), states))
                instants += len(batch)
                failed += sum(one.check.verdict == Verdict.FAILED for one in estimates)
                disputed += sum(len(one.disputed) > 0 for one in estimates)
                unobservable += sum(int(np.sum(s.status == Status.UNOBSERVABLE)) for s in states)
    return TableSummary(panel.names[0], instants, failed, unobservable, disputed)


def table_wiring(
    network: Network, recording: Recording, fleet: str | Path | None, rate_hz: int | None = None
) -> Wiring:
    """The named fleet, or else the one that the recording implies, at the recording's rate."""
    if rate_hz is None:
        # Times that keep to no rate are told apart as finely as slots allow.
        rate_hz = recording.rate_hz or MAX_RATE_HZ
    if fleet is None:
        return wiring_of(network, recording.signals, rate_hz)
    wiring = load_wiring(network, fleet)
    pmus = replace(wiring.fleet.pmus, stride=np.ones_like(wiring.fleet.pmus.stride))
    return replace(wiring, fleet=replace(wiring.fleet, pmus=pmus, rate_hz=rate_hz))


def _batches(
    panel: Panel, instants: Iterator[Instant]
) -> Iterator[tuple[list[Instant], list[Estimate]]]:
    size = max(_BUSES_PER_BATCH // len(panel.fleet.network.buses), 1)
    while batch := list(itertools.islice(instants, size)):
        yield batch, panel.estimate([instant.snapshot(panel.fleet) for instant in batch])


def _warn_of_units(instant: Instant, wiring: Wiring) -> None:
    voltages = np.abs(instant.phasors[wiring.fleet.is_voltage])
    voltages = voltages[voltages > 0]
    if len(voltages) and not 0.7 < np.median(voltages) < 1.4:
        log.warning(
            "The first voltages are about %.3g pu. Are the units right? `gridtwin check` can tell.",
            np.median(voltages),
        )
