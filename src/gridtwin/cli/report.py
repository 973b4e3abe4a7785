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
    InputsOption,
    InstrumentToleranceOption,
    JsonOption,
    TimeOption,
    print_json,
)
from gridtwin.errors import InputError


def command(
    context: typer.Context,
    inputs: InputsOption = None,
    grid: Annotated[str | None, typer.Option(help=f"{GRID_HELP} Optional.")] = None,
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    output: Annotated[Path | None, typer.Option(help="A .html, .json or .txt file.")] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(help=ESTIMATOR_HELP.partition(" Repeat")[0], show_default="guided"),
    ] = None,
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
    time: TimeOption = None,
    json: JsonOption = False,
) -> None:
    """Tell what happened in a recording or, without --input, in a stored run."""
    from gridtwin.api.report import report, report_run

    if sum(map(bool, (inputs, store, influx))) > 1 or (inputs and run):
        raise InputError("Give one of --input, --store and --influx. --run names a stored run.")
    if estimator and len(estimator) > 1:
        raise InputError("A report follows one estimator. Give --estimator once.")
    settings = flags.settings(context, settings_file)
    if inputs:
        made = report(
            inputs,
            grid,
            fleet=fleet,
            output=output,
            estimator=estimator[0] if estimator else "guided",
            rate_hz=rate,
            settings=settings.watch,
            listen_s=duration,
            progress=True,
            case_tolerance_percent=case_tolerance,
            instrument_tolerance_percent=instrument_tolerance,
            calibration=calibration,
            time=time or settings.gateway.time,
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
