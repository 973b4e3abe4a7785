from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated

import typer

from gridtwin.cli._shared import (
    FLEET_HELP,
    CalibrationOption,
    CaseToleranceOption,
    GridOption,
    InputsOption,
    InstrumentToleranceOption,
    JsonOption,
    TimeOption,
    print_json,
)
from gridtwin.textio.text import first_few

_NAMED = 30


def command(
    grid: GridOption,
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    inputs: InputsOption = None,
    rate: Annotated[int | None, typer.Option(help="Overrides the fleet's rate.")] = None,
    case_tolerance: CaseToleranceOption = None,
    instrument_tolerance: InstrumentToleranceOption = None,
    calibration: CalibrationOption = None,
    time: TimeOption = None,
    json: JsonOption = False,
) -> None:
    """Tell what a fleet can and cannot see and, given data, which channels and lines look wrong."""
    from gridtwin.api.check import check_fleet

    result = check_fleet(
        grid,
        fleet,
        inputs or (),
        rate_hz=rate,
        case_tolerance_percent=case_tolerance,
        instrument_tolerance_percent=instrument_tolerance,
        calibration=calibration,
        time=time,
    )
    print(f"{result.pmus} PMUs with {result.channels} phasors on {result.buses} buses")
    _list("Unobserved buses", result.unobserved)
    _list("Critical PMUs, whose loss leaves a bus unobserved", result.critical_pmus)
    _list("Critical phasors, which no other phasor checks", result.critical)
    _list("Phasors in which 20 σ can go unseen, even given the case's loads", result.uncheckable)
    if result.shared_injections:
        _list("Injections that must add up several generators and loads", result.shared_injections)
    if result.instants:
        print(f"\nIn {result.instants} instants, {len(result.findings)} channel(s) look wrong.")
        for finding in result.findings[:_NAMED]:
            print(f"  {finding.pmu}, {finding.channel} ({finding.signal}): {finding.text}")
        if len(result.findings) > _NAMED:
            print("  --json lists the rest.")
    if result.suspect_branches:
        print("The case looks wrong. `gridtwin calibrate` on a longer recording can mend it.")
        print(*(f"  {text}" for text in result.suspect_branches[:_NAMED]), sep="\n")
    if json:
        print_json(asdict(result))


def _list(title: str, items: Sequence[object]) -> None:
    print(f"{title}: {first_few(items, _NAMED)}")
