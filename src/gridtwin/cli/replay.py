from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import FILES_HELP, JsonOption, named_inputs, print_json


def command(
    context: typer.Context,
    files: Annotated[list[str] | None, typer.Argument(help="The same as --input.")] = None,
    inputs: Annotated[list[str] | None, typer.Option("--input", help=FILES_HELP)] = None,
    time: flags.TimeFlag = None,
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
    from gridtwin.producers.replay import describe_counts
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.sources import open_replay

    with open_replay(settings, named_inputs(files, inputs), speed, progress=True) as feed:
        name = settings.run or new_run(feed.kind)
        sent = produce(settings, feed, name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}{describe_counts(feed.counts())}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}} | feed.report())
