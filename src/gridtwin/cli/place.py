from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import GridOption, JsonOption, print_json


def command(
    grid: GridOption,
    keep: Annotated[str, typer.Option(help="Buses that have a PMU already, as in 2,6,9.")] = "",
    forbid: Annotated[str, typer.Option(help="Buses that cannot have one.")] = "",
    redundant: Annotated[
        bool, typer.Option("--redundant", help="Survive the loss of any one PMU.")
    ] = False,
    extend: Annotated[str | None, typer.Option(help="A fleet file to add PMUs to.")] = None,
    rate: Annotated[int | None, typer.Option(help="Frames a second, for the fleet file.")] = None,
    output: Annotated[
        Path | None, typer.Option(help="A fleet file to write: .csv or .toml.")
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0.1, help="After this, the best fleet so far stands.")
    ] = 30,
    json: JsonOption = False,
) -> None:
    """Find the fewest PMUs that observe every bus."""
    from gridtwin.api.place import place

    placement = place(
        grid,
        keep=_buses(keep),
        forbid=_buses(forbid),
        redundant=redundant,
        extend=extend,
        rate_hz=rate,
        output=output,
        seconds=seconds,
    )
    print(f"{len(placement.pmus)} PMUs, at buses {_listed(placement.pmus)}")
    if keep or extend:
        print(f"New: {_listed(placement.added) or 'none'}")
    if placement.unproven:
        print(
            f"They may not be the fewest: up to {placement.unproven} fewer might do. "
            "More --seconds may tell."
        )
    if json:
        print_json(asdict(placement))


def _buses(text: str) -> list[str]:
    return [bus.strip() for bus in text.split(",") if bus.strip()]


def _listed(buses: list[int]) -> str:
    return ", ".join(map(str, buses))
