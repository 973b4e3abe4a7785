"""A recording of phasors to a table of states."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from gridtwin.analytics.flows import flow_table
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.formats.tables.results import checks_table, distrusted_table, states_table
from gridtwin.formats.tables.scada import read_scada
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.learning.teaching import Teacher
from gridtwin.model.panel import Panel
from gridtwin.model.registry import default_estimators
from gridtwin.processors.batch import TableSummary, estimate_all
from gridtwin.producers.recordings import Files, find_files
from gridtwin.producers.snapshots import open_snapshots


def estimate_table(
    grid: str | Path | Network,
    phasors: Files,
    output: str | Path,
    *,
    estimator: str | Sequence[str] | None = None,
    fleet: str | Path | None = None,
    rate_hz: int | None = None,
    device: str = "auto",
    model: str | Path | None = None,
    progress: bool = False,
    flows: str | Path | None = None,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
    learn: bool = False,
    scada: str | Path | None = None,
    checks: str | Path | None = None,
    distrusted: str | Path | None = None,
    time: str | None = None,
) -> TableSummary:
    """Estimate each instant of the `phasors`, and write the states as CSV or Parquet.

    Without a fleet, tables must say where each phasor is measured. Without a rate, they are read
    at their own. Each instant stands alone, unless `learn` or a `scada` table is given. The first
    estimator is the main one, whose `flows` are written.
    """
    network, files = load_grid(grid), find_files(phasors)
    _check_outputs([Path(one) for one in (output, flows, checks, distrusted) if one], files)
    options = EstimatorOptions(device, None if model is None else Path(model))
    accuracy = accuracy_of(case_tolerance_percent, instrument_tolerance_percent, calibration)
    slow = [] if scada is None else read_scada(Path(scada))
    names = [estimator] if isinstance(estimator, str) else list(dict.fromkeys(estimator or ()))
    with ExitStack() as stack:
        doing = "Estimating" * progress
        read = stack.enter_context(open_snapshots(network, fleet, files, rate_hz, 0, time, doing))
        pmus, timed, step_ns = accuracy.of(read.wiring.fleet), read.timed, read.resolution_ns
        names = names or default_estimators(pmus)[:1]
        panel, tables = (
            Panel(pmus, names, options),
            [states_table(network, names, Path(output), step_ns)],
        )
        if flows:
            tables.append(flow_table(pmus.best_network, Path(flows), step_ns))
        if checks:
            tables.append(checks_table(Path(checks), step_ns))
        if distrusted:
            tables.append(distrusted_table(pmus, names, Path(distrusted), step_ns))
        if learn or slow:
            timed = Teacher(pmus, calibrating=learn).through(timed, slow)
        summary = estimate_all(panel, timed, [stack.enter_context(table) for table in tables])
        if not summary.instants:
            raise InputError("No frame is of this fleet. `gridtwin inspect` shows what was sent.")
    return summary


def _check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    for path in outputs:
        if path.exists() and any(path.samefile(file) for file in inputs):
            raise InputError(
                f"{path} is an input too, and would be overwritten. Name another file."
            )
        if sum(path.resolve() == other.resolve() for other in outputs) > 1:
            raise InputError(f"{path} cannot hold two tables. Name two files.")
