from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._page import open_browser
from gridtwin.cli._shared import INPUT_HELP, JsonOption, print_json


def command(
    context: typer.Context,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    scenario: flags.ScenarioFlag = None,
    seed: flags.SeedFlag = None,
    source: Annotated[
        list[str] | None,
        typer.Option("--source", "--input", help=f"In place of the simulator. {INPUT_HELP}"),
    ] = None,
    time: flags.TimeFlag = None,
    speed: Annotated[
        float, typer.Option(help="Of a recording: times real time; 0 is flat out.")
    ] = 1,
    record: Annotated[
        Path | None, flags.sets("gateway.record", help="A folder for the bytes of each device.")
    ] = None,
    estimator: flags.EstimatorsFlag = None,
    device: flags.DeviceFlag = None,
    model: flags.ModelFlag = None,
    case_tolerance: flags.CaseToleranceFlag = None,
    instrument_tolerance: flags.InstrumentToleranceFlag = None,
    calibration: flags.CalibrationFlag = None,
    learn: flags.LearnFlag = None,
    scada: flags.ScadaFlag = None,
    store: Annotated[
        Path | None,
        flags.sets("storage.directory", help="The folder to write.", default=".gridtwin"),
    ] = None,
    run: flags.RunFlag = None,
    host: flags.HostFlag = None,
    port: flags.PortFlag = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Serve the page without opening it.")
    ] = False,
    settings_file: flags.SettingsFlag = None,
    json: JsonOption = False,
) -> None:
    """Run the whole twin and its live page, on a simulated fleet, real PMUs or a recording."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.cli._live import showing
    from gridtwin.services.demo import Demo
    from gridtwin.services.page import demo_page
    from gridtwin.services.produce import new_run
    from gridtwin.services.sources import open_feed

    with open_feed(settings, source or settings.gateway.sources, speed) as feed:
        name = settings.run or new_run(feed.kind)
        demo = Demo(settings, feed.fleet, feed.source, name, feed.troubles)
        with demo_page(settings, demo, feed.simulated) as address, showing(demo, address):
            if not no_browser:
                open_browser(address)
            report = demo.run(stop)
    if json:
        print_json(report | feed.report())
