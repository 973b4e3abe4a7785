from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import FLEET_HELP, GRID_HELP, DeviceOption, JsonOption, print_json


def command(
    output: Annotated[Path, typer.Option(help="The model: a .safetensors file.")],
    recipe: Annotated[
        Path | None, typer.Argument(help="A TOML recipe for gat or guided. Without one: gat.")
    ] = None,
    grid: Annotated[str | None, typer.Option(help=GRID_HELP)] = None,
    fleet: Annotated[str | None, typer.Option(help=FLEET_HELP)] = None,
    dataset: Annotated[
        Path | None, typer.Option(help="A folder from `dataset`, in place of simulating.")
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Batches to learn from.")] = None,
    samples: Annotated[int | None, typer.Option(min=1, help="Snapshots to simulate.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Of the data and the weights.")] = None,
    device: DeviceOption = "auto",
    json: JsonOption = False,
) -> None:
    """Train a network on simulated data. The same command resumes an interrupted run."""
    from gridtwin.api.train import train

    summary = train(
        recipe,
        output=output,
        grid=grid,
        fleet=fleet,
        steps=steps,
        samples=samples,
        seed=seed,
        device=device,
        dataset=dataset,
    )
    print(f"Trained {summary.estimator} for {summary.steps:,} steps. Use it with --model {output}")
    if summary.estimator == "gat":
        print(
            f"Its validation MSE is {summary.validation_mse:.2e} pu², and always answering the "
            f"mean scores {summary.constant_mse:.2e}."
        )
    if json:
        print_json(asdict(summary))
