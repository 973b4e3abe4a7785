from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import (
    FLEET_HELP,
    INPUT_HELP,
    CaseToleranceOption,
    GridOption,
    InstrumentToleranceOption,
    JsonOption,
    TimeOption,
    print_json,
)

_NAMED, _EXAMPLES = 20, 3


def command(
    grid: GridOption,
    inputs: Annotated[list[str], typer.Option("--input", help=INPUT_HELP)],
    output: Annotated[Path, typer.Option(help="The calibration: a .toml file.")],
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    rate: Annotated[int | None, typer.Option(help="Overrides the fleet's rate.")] = None,
    case_tolerance: CaseToleranceOption = None,
    instrument_tolerance: InstrumentToleranceOption = None,
    case_output: Annotated[
        Path | None, typer.Option(help="Also write the corrected case, as a MATPOWER .m file.")
    ] = None,
    duration: Annotated[float, typer.Option(min=1, help="Seconds to listen to an address.")] = 120,
    time: TimeOption = None,
    json: JsonOption = False,
) -> None:
    """Learn from a recording how wrong each line and each instrument is."""
    from gridtwin.api.calibrate import calibrate

    report = calibrate(
        grid,
        inputs,
        output,
        fleet=fleet,
        rate_hz=rate,
        case_tolerance_percent=case_tolerance,
        instrument_tolerance_percent=instrument_tolerance,
        case_output=case_output,
        listen_s=duration,
        progress=True,
        time=time,
    )
    print(
        f"Calibrated on {report.operating_points} operating points, between which a typical "
        f"current differs by {report.variation:.1%}. Apply it with --calibration {output}."
    )
    for note in report.notes:
        print(note)
    print("\nSuspects, the worst first:" if report.suspects else "\nNo suspects.")
    for rank, suspect in enumerate(report.suspects[:_NAMED], 1):
        print(f"  {rank}. {suspect['text']}")
    lines, channels = (
        f"{sum(one['decided'] for one in rows):,} of {len(rows):,}"
        for rows in (report.branches, report.channels)
    )
    print(f"\nThe data decide x of {lines} branches, and the ratio of {channels} channels.")
    for entry in report.undecidable[:_EXAMPLES]:
        print(f"  {entry['text']}")
    if len(report.undecidable) > _EXAMPLES or len(report.suspects) > _NAMED:
        print("  --json lists the rest.")
    if json:
        print_json(asdict(report))
