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
    host: flags.HostFlag = None,
    port: flags.PortFlag = None,
    json: JsonOption = False,
) -> None:
    """Serve the live page from the estimates in Kafka, with its history from InfluxDB."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.dashboard import dashboard

    counts = dashboard(settings, stop)
    if json:
        print_json({"records": counts})
