from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
    context: typer.Context,
    addresses: Annotated[
        list[str] | None,
        typer.Argument(help="tcp://HOST:PORT?id=N, udp://HOST:PORT?id=N or udp-listen://HOST:PORT"),
    ] = None,
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    record: Annotated[
        Path | None, flags.sets("gateway.record", help="A folder for each device's bytes.")
    ] = None,
    run: flags.RunFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Publish the frames of C37.118 PMUs and concentrators to Kafka."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.producers.replay import describe_counts
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.sources import open_devices

    feed = open_devices(settings, addresses or settings.gateway.sources)
    name = settings.run or new_run(feed.kind)
    sent = produce(settings, feed, name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}{describe_counts(feed.counts())}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}} | feed.report())
