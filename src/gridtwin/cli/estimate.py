from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import (
    ESTIMATOR_HELP,
    FILES_HELP,
    SCADA_HELP,
    CalibrationOption,
    CaseToleranceOption,
    DeviceOption,
    GridOption,
    InstrumentToleranceOption,
    JsonOption,
    ModelOption,
    TimeOption,
    print_json,
)


def command(
    grid: GridOption,
    inputs: Annotated[list[str], typer.Option("--input", help=FILES_HELP)],
    output: Annotated[Path, typer.Option(help="The states: a .csv or .parquet file.")],
    estimator: Annotated[list[str] | None, typer.Option(help=ESTIMATOR_HELP)] = None,
    fleet: Annotated[
        str | None, typer.Option(help="A fleet file, for tables that name signals, not buses.")
    ] = None,
    rate: Annotated[
        int | None, typer.Option(help="Instants a second. By default, the table's own.")
    ] = None,
    flows: Annotated[
        Path | None, typer.Option(help="Also write each branch's flows and loading there.")
    ] = None,
    checks: Annotated[
        Path | None, typer.Option(help="Also write each instant's chi-square test there.")
    ] = None,
    distrusted: Annotated[
        Path | None, typer.Option(help="Also write the phasors that were not believed there.")
    ] = None,
    time: TimeOption = None,
    device: DeviceOption = "auto",
    model: ModelOption = None,
    case_tolerance: CaseToleranceOption = None,
    instrument_tolerance: InstrumentToleranceOption = None,
    calibration: CalibrationOption = None,
    learn: Annotated[
        bool, typer.Option("--learn", help="Learn along the way, as the live twin does.")
    ] = False,
    scada: Annotated[Path | None, typer.Option(help=SCADA_HELP)] = None,
    json: JsonOption = False,
) -> None:
    """Turn a recording of phasors into a table of states."""
    from gridtwin.api.estimate import estimate_table

    summary = estimate_table(
        grid,
        inputs,
        output,
        estimator=estimator,
        fleet=fleet,
        rate_hz=rate,
        device=device,
        model=model,
        progress=True,
        flows=flows,
        case_tolerance_percent=case_tolerance,
        instrument_tolerance_percent=instrument_tolerance,
        calibration=calibration,
        learn=learn,
        scada=scada,
        checks=checks,
        distrusted=distrusted,
        time=time,
    )
    print(
        f"{', '.join(estimator or [summary.estimator])} estimated {summary.instants:,} instants "
        f"into {output}. "
        f"{summary.failed_checks:,} failed the chi-square test, and "
        f"{summary.unobservable:,} rows are unobservable."
    )
    if summary.disputed:
        print(
            f"In {summary.disputed:,} instants no phasor contradicts another, and yet "
            f"{summary.estimator} is far from wls at some bus. Compare with --estimator wls."
        )
    if json:
        print_json(asdict(summary))
