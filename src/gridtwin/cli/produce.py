from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json


def command(
    settings_file: flags.SettingsFlag = None,
    grid: flags.GridFlag = None,
    fleet: flags.FleetFlag = None,
    rate: flags.RateFlag = None,
    duration: flags.DurationFlag = None,
    scenario: flags.ScenarioFlag = None,
    seed: flags.SeedFlag = None,
    run: flags.RunFlag = None,
    kafka: flags.KafkaFlag = None,
    json: JsonOption = False,
) -> None:
    """Publish a simulated fleet's frames to Kafka."""
    stop = flags.start_service()
    from gridtwin.api.produce import new_run, produce
    from gridtwin.api.settings import load_settings
    from gridtwin.api.simulate import simulated_fleet

    settings = load_settings(
        settings_file,
        {
            "grid": grid,
            "fleet": fleet,
            "rate_hz": rate,
            "duration_s": duration,
            "simulation.scenario": scenario,
            "simulation.seed": seed,
            "run": run,
            "kafka.servers": kafka,
        },
    )
    pmus, name = settings.load_fleet(), settings.run or new_run("sim")
    source = simulated_fleet(settings, pmus)
    sent = produce(settings, pmus, source.arrivals(), name, stop)
    print(f"Kafka has acknowledged {sent:,} frames of run {name}.")
    if json:
        print_json({"run": name, "frames": {"sent": sent}, "max_lag_ms": source.max_lag_ms})
