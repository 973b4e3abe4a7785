from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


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
        Path | None, typer.Option(help="Also keep the frames in this .csv or .parquet table.")
    ] = None,
    serve: Annotated[
        str | None, typer.Option(help="Serve C37.118 on PORT or HOST:PORT, instead of using Kafka.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Publish a simulated fleet's frames to Kafka, or serve them as a concentrator does."""
    stop = flags.start_service()
    from gridtwin.services.control import taking_requests
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.serve import serve_simulation
    from gridtwin.services.simulate import recorded, simulated_fleet

    settings = flags.settings(context, settings_file)
    if serve is not None:
        served = serve_simulation(settings, serve, record, stop)
        print(f"Served {served:,} frames.")
        if json:
            print_json({"frames": {"sent": served}})
        return
    pmus, name = settings.load_fleet(), settings.run or new_run("sim")
    source = simulated_fleet(settings, pmus)
    with taking_requests(settings, source, name):
        sent = produce(settings, pmus, recorded(settings, source.arrivals(), record), name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}, "max_lag_ms": source.max_lag_ms})
