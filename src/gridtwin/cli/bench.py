from typing import Annotated

import typer

from gridtwin.cli._shared import ESTIMATOR_HELP, GRID_HELP, DeviceOption, JsonOption, print_json
from gridtwin.cli._tables import print_table

COLUMNS = {
    "Grid": ("grid", ""),
    "PMUs": ("pmus", ",d"),
    "Estimator": ("task", ""),
    "Batch": ("batch", "d"),
    "Outliers": ("outliers", ".0%"),
    "ms": ("ours_ms", ",.2f"),
    "MSE": ("ours_mse", ".1e"),
    "Peer": ("peer", ""),
    "Its ms": ("peer_ms", ",.2f"),
    "Its MSE": ("peer_mse", ".1e"),
    "Speed-up": ("speed_up", ",.2f"),
}


def command(
    grid: Annotated[list[str] | None, typer.Option(help=f"{GRID_HELP} Repeatable.")] = None,
    estimator: Annotated[list[str] | None, typer.Option(help=ESTIMATOR_HELP)] = None,
    device: DeviceOption = "cpu",
    seconds: Annotated[float, typer.Option(min=0, help="To spend on each row.")] = 2.0,
    json: JsonOption = False,
) -> None:
    """Time the estimators beside their peers, on one thread with a PMU at every bus."""
    from gridtwin.api.bench import bench

    rows = bench(grid or (), estimator or (), device=device, seconds=seconds)
    print_table("Median time for a snapshot, and error against the true state", COLUMNS, rows)
    if json:
        print_json({"rows": rows})
