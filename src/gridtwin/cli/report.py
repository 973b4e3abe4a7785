from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import (
    ESTIMATOR_HELP,
    FLEET_HELP,
    GRID_HELP,
    CalibrationOption,
    CaseToleranceOption,
    InstrumentToleranceOption,
    JsonOption,
    print_json,
)
from gridtwin.errors import InputError


def command(
    context: typer.Context,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", help="A table, a raw C37.118 file or an address. Repeatable."),
    ] = None,
    grid: Annotated[str | None, typer.Option(help=f"{GRID_HELP} Optional.")] = None,
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    output: Annotated[Path | None, typer.Option(help="A .html, .json or .txt file.")] = None,
    estimator: Annotated[str, typer.Option(help=ESTIMATOR_HELP.partition(" Repeat")[0])] = "guided",
    rate: Annotated[int | None, typer.Option(help="Overrides the recording's rate.")] = None,
    duration: Annotated[float, typer.Option(min=0, help="Seconds to listen to an address.")] = 60,
    case_tolerance: CaseToleranceOption = None,
    instrument_tolerance: InstrumentToleranceOption = None,
    calibration: CalibrationOption = None,
    store: Annotated[
        Path | None, flags.sets("storage.directory", help="A demo's folder.", default=".gridtwin")
    ] = None,
    influx: Annotated[str | None, flags.sets("influx.url", help="InfluxDB, to read that.")] = None,
    run: Annotated[str | None, flags.sets("run", help="By default, the last one written.")] = None,
    settings_file: flags.SettingsFlag = None,
    json: JsonOption = False,
) -> None:
    """Tell what happened in a recording or, without --input, in a stored run."""
    from gridtwin.api.report import report, report_run

    if sum(map(bool, (inputs, store, influx))) > 1 or (inputs and run):
        raise InputError("Give one of --input, --store and --influx. --run names a stored run.")
    settings = flags.settings(context, settings_file)
    if inputs:
        made = report(
            inputs,
            grid,
            fleet=fleet,
            output=output,
            estimator=estimator,
            rate_hz=rate,
            settings=settings.watch,
            listen_s=duration,
            progress=True,
            case_tolerance_percent=case_tolerance,
            instrument_tolerance_percent=instrument_tolerance,
            calibration=calibration,
        )
    elif grid or fleet or rate or calibration or case_tolerance or instrument_tolerance:
        raise InputError("A grid, its fleet and their errors are of a recording. Give --input too.")
    else:
        if influx:
            settings = settings.model_copy(update={"storage": type(settings.storage)()})
        made = report_run(settings, output)
    print(made.as_text())
    if json:
        print_json(made.as_json())
