"""python -m gridtwin.benchmarks.events TRIAL: prints one JSON object for each grid and rate."""

import itertools
from enum import StrEnum
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from gridtwin.benchmarks.events.director import DYNAMIC, STEADY
from gridtwin.benchmarks.events.naming import name_events
from gridtwin.benchmarks.events.swings import forced, ringdowns
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.simulation.scenario import load_scenario
from gridtwin.textio.strict_json import strict_json


class Trial(StrEnum):
    STEADY = "steady"
    DYNAMIC = "dynamic"
    UNMEASURED = "unmeasured"
    CALM = "calm"
    RINGDOWN = "ringdown"
    FORCED = "forced"


def main(
    trial: Trial,
    grid: Annotated[list[str], typer.Option(help="Repeatable.")],
    rate: Annotated[list[int], typer.Option(help="Repeatable.")],
    count: Annotated[int, typer.Option(help="Of events; for calm, of seconds.")],
    scenario: Annotated[str | None, typer.Option(help="Its own events are left out.")] = None,
    fleet: str = "default",
    estimator: str = "guided",
    seed: int = 200,
) -> None:
    """Score the detectors against the simulator. Each rate gets a seed of its own."""
    usual = {Trial.DYNAMIC: "swing", Trial.CALM: "clean"}.get(trial, "default")
    background = load_scenario(scenario or usual)
    for name, rate_hz in itertools.product(grid, rate):
        pmus, own_seed = load_fleet(load_grid(name), fleet, rate_hz), seed + rate_hz
        run = pmus, background, estimator, own_seed
        with threadpool_limits(1):
            match trial:
                case Trial.STEADY:
                    result = name_events(*run, STEADY, count, 2.0)
                case Trial.DYNAMIC:
                    result = name_events(*run, DYNAMIC, count, 5.0)
                case Trial.UNMEASURED:
                    result = name_events(*run, ["unmeasured line"], count, 2.0)
                case Trial.CALM:
                    result = name_events(*run, (), 0, 0, count)
                case Trial.RINGDOWN:
                    result = ringdowns(pmus, estimator, own_seed, count)
                case Trial.FORCED:
                    result = forced(pmus, estimator, own_seed, count)
        print(strict_json({"trial": trial.value} | result), flush=True)


if __name__ == "__main__":
    typer.run(main)
