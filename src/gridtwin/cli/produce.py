from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json
from gridtwin.errors import InputError


def command(
    context: typer.Context,
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    scenario: flags.ScenarioFlag = None,
    seed: flags.SeedFlag = None,
    run: flags.RunFlag = None,
    kafka: flags.KafkaFlag = None,
    record: Annotated[
        Path | None,
        typer.Option(
            help="Also keep the frames in this .csv or .parquet table. It needs Kafka, or --serve."
        ),
    ] = None,
    serve: Annotated[
        str | None, typer.Option(help="Serve C37.118 on PORT or HOST:PORT, instead of using Kafka.")
    ] = None,
    separate: Annotated[
        bool, typer.Option("--separate", help="With --serve: each PMU is a stream with its own id.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Publish a simulated fleet's frames to Kafka, or serve them as a concentrator does."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.sources import open_simulator

    if serve is not None:
        from gridtwin.services.serve import serve_simulation

        served = serve_simulation(settings, serve, record, stop, separate)
        print(f"Served {served.offered:,} frames.")
        if json:
            frames = {"sent": served.offered, "delivered": served.delivered}
            print_json({"frames": frames, "max_lag_ms": served.max_lag_ms})
        return
    if separate:
        raise InputError("--separate says how to serve C37.118. Add --serve PORT.")
    feed, name = open_simulator(settings, record), settings.run or new_run("sim")
    from gridtwin.services.control import taking_requests

    with taking_requests(settings, feed.simulated, name):
        sent = produce(settings, feed, name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}} | feed.report())
