"""What the commands that run a stream have in common. A flag left out leaves its setting alone."""

import gc
import logging
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridtwin.cli._shared import (
    CALIBRATION_HELP,
    CASE_TOLERANCE_HELP,
    DEVICE_HELP,
    ESTIMATOR_HELP,
    FLEET_HELP,
    GRID_HELP,
    INSTRUMENT_TOLERANCE_HELP,
    MODEL_HELP,
    SCADA_HELP,
    SCENARIO_HELP,
    TIME_HELP,
)

if TYPE_CHECKING:
    from gridtwin.services.settings import Settings


def sets(setting: str, help: str, default: str | bool = True) -> Any:
    """An option that overrides a setting, for `settings` to find."""

    def remember(context: typer.Context, value: Any) -> Any:
        context.meta.setdefault(__name__, {})[setting] = None if value in ([], ()) else value
        return value

    return typer.Option(help=help, show_default=default, callback=remember)


def settings(context: typer.Context, file: Path | None, **more: object) -> "Settings":
    """Overridden by the command's flags, and by `more`."""
    from gridtwin.services.settings import load_settings

    loaded = load_settings(file, context.meta[__name__] | more)
    loaded.check_sizes()
    return loaded


SettingsFlag = Annotated[Path | None, typer.Option("--settings", help="A TOML file of settings.")]
GridFlag = Annotated[str | None, sets("grid", help=GRID_HELP, default="ieee30")]
FleetFlag = Annotated[str | None, sets("fleet", help=FLEET_HELP)]
RateFlag = Annotated[int | None, sets("rate_hz", help="Snapshots a second.", default="60")]
RunFlag = Annotated[str | None, sets("run", help="The name to store this run under.")]
DurationFlag = Annotated[
    float | None, sets("duration_s", help="Seconds to run.", default="until Ctrl-C")
]
ScenarioFlag = Annotated[str | None, sets("simulation.scenario", help=SCENARIO_HELP)]
SeedFlag = Annotated[int | None, sets("simulation.seed", help="Overrides the scenario's seed.")]
EstimatorsFlag = Annotated[list[str] | None, sets("estimation.estimators", help=ESTIMATOR_HELP)]
DeviceFlag = Annotated[str | None, sets("estimation.device", help=DEVICE_HELP, default="auto")]
ModelFlag = Annotated[Path | None, sets("estimation.model", help=MODEL_HELP)]
CaseToleranceFlag = Annotated[
    float | None, sets("accuracy.case_tolerance_percent", help=CASE_TOLERANCE_HELP)
]
InstrumentToleranceFlag = Annotated[
    float | None, sets("accuracy.instrument_tolerance_percent", help=INSTRUMENT_TOLERANCE_HELP)
]
CalibrationFlag = Annotated[Path | None, sets("accuracy.calibration", help=CALIBRATION_HELP)]
LearnFlag = Annotated[
    bool | None, sets("learning.enabled", help="Learn while running.", default="learn")
]
ScadaFlag = Annotated[Path | None, sets("learning.scada", help=SCADA_HELP)]
TimeFlag = Annotated[str | None, sets("gateway.time", help=TIME_HELP)]
KafkaFlag = Annotated[
    str | None, sets("kafka.servers", help="Kafka's host:port.", default="127.0.0.1:9092")
]
InfluxFlag = Annotated[
    str | None, sets("influx.url", help="InfluxDB's address.", default="http://127.0.0.1:8086")
]
HostFlag = Annotated[
    str | None, sets("dashboard.host", help="Where the page listens.", default="127.0.0.1")
]
PortFlag = Annotated[
    int | None,
    sets("dashboard.port", help="The page's port; 0 takes any.", default="8050, if free"),
]


def start_service() -> threading.Event:
    """Set this process up for a stream. Ctrl-C or SIGTERM sets the event; a second one kills."""
    stop = threading.Event()

    def on_signal(number: int, _frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        # A handler may interrupt this thread while it holds the event's lock.
        threading.Thread(target=stop.set).start()

    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
    # A record passes several threads, and by default each may wait 5 ms for its turn.
    sys.setswitchinterval(0.001)
    # A batch's thousands of objects are freed without the collector, if it leaves them the time.
    gc.set_threshold(20_000)
    if sys.platform != "win32":
        import resource

        # A gateway has a socket, and perhaps a file, for each device. 1,024 is the usual limit.
        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(now, min(most, 1 << 16)), most))
    # The clients log every retry of an outage that gridtwin reports once.
    for client in ("kafka", "aiokafka"):
        logging.getLogger(client).addHandler(logging.NullHandler())
        logging.getLogger(client).propagate = False
    for framework in ("faust", "mode"):
        logging.getLogger(framework).setLevel(logging.ERROR)
    return stop
