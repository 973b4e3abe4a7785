from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, ModelOption, print_json


def command(
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    estimator: flags.EstimatorsFlag = None,
    device: flags.DeviceFlag = None,
    model: ModelOption = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Turn the frames in Kafka into estimates. Start several to share the work."""
    stop = flags.start_service()
    from gridtwin.services.process import process
    from gridtwin.services.settings import load_settings

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "estimation.estimators": estimator or None,
            "estimation.device": device,
            "estimation.model": model,
            "kafka.servers": kafka,
        },
    )
    summary = process(settings, stop)
    print(f"Published {summary}.")
    if json:
        print_json(summary.as_dict())
