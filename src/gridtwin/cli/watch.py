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
    case_tolerance: flags.CaseToleranceFlag = None,
    instrument_tolerance: flags.InstrumentToleranceFlag = None,
    calibration: flags.CalibrationFlag = None,
    learn: flags.LearnFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Learn from the estimates in Kafka, and say what is happening on the grid. Run one."""
    # Kafka keeps what waits to be judged, so on a busy machine estimating goes first.
    if hasattr(os, "nice"):
        os.nice(5)
    stop = flags.start_service()
    settings = flags.settings(context, settings_file)
    from gridtwin.services.watch import watch

    report = watch(settings, stop)
    if json:
        print_json(report)
