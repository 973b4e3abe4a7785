"""Options and output that several commands have in common."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.errors import InputError
from gridtwin.textio.strict_json import strict_json

GRID_HELP = "ieee14, ieee30, ieee57, ieee118, ieee300, activsg2000, activsg10k or a case file."
FLEET_HELP = "default, fewest, all (a PMU at every bus) or a fleet file."
ESTIMATOR_HELP = (
    "guided, gat, learning, robust, wls, wls-approx or module:Class, with any weights after '='. "
    "Repeat it for more."
)
DEVICE_HELP = "Where the GNNs run: auto, cpu or cuda."
MODEL_HELP = "Weights from `gridtwin train` to use."
SCENARIO_HELP = "clean, default, storm, swing, field or a scenario file."

GridOption = Annotated[str, typer.Option("--grid", help=GRID_HELP)]
FleetOption = Annotated[str, typer.Option("--fleet", help=FLEET_HELP)]
DeviceOption = Annotated[str, typer.Option("--device", help=DEVICE_HELP)]
ModelOption = Annotated[Path | None, typer.Option("--model", help=MODEL_HELP)]
CASE_TOLERANCE_HELP = "Percent within which 95% of the case's r, x and b are right."
INSTRUMENT_TOLERANCE_HELP = "The same for each ratio that the fleet states no class for."
CALIBRATION_HELP = "A file from `gridtwin calibrate` to apply."
SCADA_HELP = "A table of SCADA values and breaker states, for the time of the recording."
CaseToleranceOption = Annotated[float | None, typer.Option(help=CASE_TOLERANCE_HELP)]
InstrumentToleranceOption = Annotated[float | None, typer.Option(help=INSTRUMENT_TOLERANCE_HELP)]
FILES_HELP = "A table, a capture, a raw C37.118 file or a folder. Repeatable."
INPUT_HELP = "A table, a capture, a raw C37.118 file, a folder or an address. Repeatable."
TIME_HELP = "A table's time: COLUMN, FORM or COLUMN:FORM. Forms are s, ms, us, ns, ticks, dmy, mdy."
InputsOption = Annotated[list[str] | None, typer.Option("--input", help=INPUT_HELP)]
TimeOption = Annotated[str | None, typer.Option("--time", help=TIME_HELP)]
CalibrationOption = Annotated[Path | None, typer.Option(help=CALIBRATION_HELP)]
JsonOption = Annotated[bool, typer.Option("--json", help="End the output with one JSON object.")]


def named_inputs(arguments: list[str] | None, inputs: list[str] | None) -> list[str]:
    if not arguments and not inputs:
        raise InputError("Name a recording with --input.")
    return [*(arguments or ()), *(inputs or ())]


def print_json(result: Mapping[str, object]) -> None:
    print(strict_json(result), flush=True)
