from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import SCENARIO_HELP, FleetOption, GridOption, JsonOption, print_json


def command(
    output: Annotated[Path, typer.Option(help="The folder for the Parquet tables.")],
    grid: GridOption = "ieee30",
    fleet: FleetOption = "default",
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "default",
    snapshots: Annotated[int, typer.Option(min=1, help="How many instants to write.")] = 1000,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Snapshots a simulated second. 1 gives varied loads.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the scenario's.")] = None,
    json: JsonOption = False,
) -> None:
    """Write simulated measurements with their true states and fault labels."""
    from gridtwin.api.dataset import make_dataset

    make_dataset(
        grid,
        output,
        fleet=fleet,
        scenario=scenario,
        snapshots=snapshots,
        rate_hz=rate,
        seed=seed,
        progress=True,
    )
    print(f"Wrote {snapshots:,} snapshots to {output}.")
    if json:
        print_json({"output": str(output), "snapshots": snapshots})
