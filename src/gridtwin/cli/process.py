import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
    context: typer.Context,
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    estimator: flags.EstimatorsFlag = None,
    device: flags.DeviceFlag = None,
    model: flags.ModelFlag = None,
    case_tolerance: flags.CaseToleranceFlag = None,
    instrument_tolerance: flags.InstrumentToleranceFlag = None,
    calibration: flags.CalibrationFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Turn the frames in Kafka into estimates. Start several to share the work."""
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.process import process

    summary = process(settings, stop)
    print(f"Published {summary}.")
    if json:
        print_json(summary.as_dict())
