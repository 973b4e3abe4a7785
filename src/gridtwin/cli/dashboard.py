from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._page import HostFlag, PortFlag
from gridtwin.cli._shared import JsonOption, print_json


def command(
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    kafka: flags.KafkaFlag = None,
    influx: Annotated[
        str | None, typer.Option(help="InfluxDB's address.", show_default="http://127.0.0.1:8086")
    ] = None,
    host: HostFlag = None,
    port: PortFlag = None,
    json: JsonOption = False,
) -> None:
    """Serve the live page from the estimates in Kafka, with its history from InfluxDB."""
    stop = flags.start_service()
    from gridtwin.services.dashboard import dashboard
    from gridtwin.services.settings import load_settings

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "kafka.servers": kafka,
            "influx.url": influx,
            "dashboard.host": host,
            "dashboard.port": port,
        },
    )
    counts = dashboard(settings, stop)
    if json:
        print_json({"records": counts})
