import os

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
    context: typer.Context,
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    kafka: flags.KafkaFlag = None,
    influx: flags.InfluxFlag = None,
    json: JsonOption = False,
) -> None:
    """Store the estimates in Kafka in InfluxDB. Start several to share the work."""
    # Kafka keeps what waits to be stored, so on a busy machine estimating goes first.
    if hasattr(os, "nice"):
        os.nice(10)
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.write import write

    writer = write(settings, stop)
    print(f"Stored {writer.summary}.")
    if json:
        more = {"storing_ms": writer.storing.as_dict(), "unreadable": writer.unreadable}
        print_json(writer.summary.as_dict() | more)
