from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, ModelOption, print_json


def command(
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    scenario: flags.ScenarioFlag = None,
    seed: flags.SeedFlag = None,
    estimator: flags.EstimatorsFlag = None,
    device: flags.DeviceFlag = None,
    model: ModelOption = None,
    store: Annotated[
        Path | None, typer.Option(help="The folder for the results.", show_default=".gridtwin")
    ] = None,
    run: flags.RunFlag = None,
    settings_file: flags.SettingsFlag = None,
    json: JsonOption = False,
) -> None:
    """Run the whole twin on a simulated fleet, with no server."""
    stop = flags.start_service()
    from gridtwin.api.demo import Demo
    from gridtwin.api.produce import new_run
    from gridtwin.api.settings import load_settings
    from gridtwin.api.simulate import simulated_fleet
    from gridtwin.cli._live import showing

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "duration_s": duration,
            "simulation.scenario": scenario,
            "simulation.seed": seed,
            "estimation.estimators": estimator or None,
            "estimation.device": device,
            "estimation.model": model,
            "storage.directory": store,
            "run": run,
        },
    )
    pmus = settings.load_fleet()
    source = simulated_fleet(settings, pmus)
    demo = Demo(settings, pmus, source.arrivals(), settings.run or new_run("sim"))
    with showing(demo):
        report = demo.run(stop)
    if json:
        print_json(report | {"max_lag_ms": source.max_lag_ms})
