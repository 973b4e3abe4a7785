"""A table of phasors to a table of states."""

from pathlib import Path

from gridtwin.analytics.flows import flow_table
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.formats.tables.output import STATES, TableWriter
from gridtwin.formats.tables.scada import read_scada
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.learning.teaching import Teacher
from gridtwin.model.panel import Panel
from gridtwin.model.registry import default_estimators
from gridtwin.processors.batch import TableSummary, estimate_all
from gridtwin.producers.recordings import Files, are_raw, find_files, read_tables
from gridtwin.textio.progress import progress_bar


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
    flows: str | Path | None = None,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
    learn: bool = False,
    scada: str | Path | None = None,
) -> TableSummary:
    """Estimate each instant of the `phasors` tables, and write the states as CSV or Parquet.

    Without a fleet, the tables must say where each phasor is measured. Without a rate, they
    are read at their own. Each instant stands alone, unless `learn` or a `scada` table is given.
    """
    network, files, output = load_grid(grid), find_files(phasors), Path(output)
    flows = None if flows is None else Path(flows)
    for path in filter(None, (output, flows)):
        if path.exists() and any(path.samefile(file) for file in files):
            raise InputError(
                f"{path} is an input too, and would be overwritten. Name another file."
            )
    if flows and flows.resolve() == output.resolve():
        raise InputError(f"{output} cannot hold both the states and the flows. Name two files.")
    options = EstimatorOptions(device, None if model is None else Path(model))
    accuracy = accuracy_of(case_tolerance_percent, instrument_tolerance_percent, calibration)
    slow = [] if scada is None else read_scada(Path(scada))
    if are_raw(files):
        raise InputError(
            f"{files[0]} holds C37.118 frames, not a table. Run it with `gridtwin demo --source`."
        )
    with read_tables(files, progress) as recording:
        wiring = recording.wiring(network, fleet, rate_hz)
        pmus = accuracy.of(wiring.fleet)
        panel = Panel(pmus, [estimator or default_estimators(pmus)[0]], options)
        with (
            TableWriter(output, STATES, recording.resolution_ns) as writer,
            flow_table(pmus.best_network, flows, recording.resolution_ns) as write_flows,
            progress_bar("Estimating", progress) as report,
        ):
            timed = recording.snapshots(wiring, report)
            if learn or slow:
                timed = Teacher(pmus, calibrating=learn).through(timed, slow)
            return estimate_all(panel, timed, writer, write_flows)
