from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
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
        Path | None, typer.Option(help="A folder that keeps each device's bytes, for `replay`.")
    ] = None,
    run: flags.RunFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Publish the frames of C37.118 PMUs and concentrators to Kafka."""
    stop = flags.start_service()
    from gridtwin.services.produce import new_run, produce
    from gridtwin.services.settings import load_settings
    from gridtwin.services.sources import describe_counts, open_devices

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "duration_s": duration,
            "gateway.sources": addresses or None,
            "gateway.record": record,
            "run": run,
            "kafka.servers": kafka,
        },
    )
    feed = open_devices(settings, settings.gateway.sources)
    name = settings.run or new_run(feed.kind)
    sent = produce(settings, feed.fleet, feed.source, name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}{describe_counts(feed.counts())}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}} | feed.report())
