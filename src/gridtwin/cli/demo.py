from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._page import HostFlag, PortFlag, open_browser
from gridtwin.cli._shared import JsonOption, ModelOption, print_json


def command(
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    scenario: flags.ScenarioFlag = None,
    seed: flags.SeedFlag = None,
    source: Annotated[
        list[str] | None,
        typer.Option(help="A PMU's address or a recording, in place of the simulator. Repeatable."),
    ] = None,
    speed: Annotated[
        float, typer.Option(help="Of a recording: times real time; 0 is flat out.")
    ] = 1,
    record: Annotated[
        Path | None, typer.Option(help="A folder that keeps the bytes of each PMU of --source.")
    ] = None,
    estimator: flags.EstimatorsFlag = None,
    device: flags.DeviceFlag = None,
    model: ModelOption = None,
    store: Annotated[
        Path | None, typer.Option(help="The folder for the results.", show_default=".gridtwin")
    ] = None,
    run: flags.RunFlag = None,
    host: HostFlag = None,
    port: PortFlag = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Serve the page without opening it.")
    ] = False,
    settings_file: flags.SettingsFlag = None,
    json: JsonOption = False,
) -> None:
    """Run the whole twin and its live page, on a simulated fleet, real PMUs or a recording."""
    stop = flags.start_service()
    from gridtwin.cli._live import showing
    from gridtwin.services.demo import Demo
    from gridtwin.services.page import demo_page
    from gridtwin.services.produce import new_run
    from gridtwin.services.settings import load_settings
    from gridtwin.services.sources import open_feed

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "duration_s": duration,
            "simulation.scenario": scenario,
            "simulation.seed": seed,
            "gateway.record": record,
            "estimation.estimators": estimator or None,
            "estimation.device": device,
            "estimation.model": model,
            "storage.directory": store,
            "run": run,
            "dashboard.host": host,
            "dashboard.port": port,
        },
    )
    with open_feed(settings, source or settings.gateway.sources, speed) as feed:
        demo = Demo(settings, feed.fleet, feed.source, settings.run or new_run(feed.kind))
        with demo_page(settings, demo, feed.simulated) as address, showing(demo, address):
            if not no_browser:
                open_browser(address)
            report = demo.run(stop)
    if json:
        print_json(report | feed.report())
