from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
    context: typer.Context,
    files: Annotated[
        list[str], typer.Argument(help="Phasor tables or raw C37.118 files, or folders of them.")
    ],
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    speed: Annotated[float, typer.Option(help="Times real time; 0 is flat out.")] = 1,
    duration: Annotated[
        float | None, flags.sets("duration_s", help="Seconds of it to play.", default="all")
    ] = None,
    run: flags.RunFlag = None,
    scada: flags.ScadaFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Publish a recording to Kafka, under its own dates."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.sources import describe_counts, open_replay

    with open_replay(settings, files, speed, progress=True) as feed:
        name = settings.run or new_run(feed.kind)
        sent = produce(settings, feed, name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}{describe_counts(feed.counts())}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}} | feed.report())
