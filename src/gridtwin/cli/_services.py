"""What the commands that run a stream have in common. A flag left out leaves its setting alone."""

import logging
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli._shared import DEVICE_HELP, ESTIMATOR_HELP, FLEET_HELP, GRID_HELP

SettingsFlag = Annotated[Path | None, typer.Option("--settings", help="A TOML file of settings.")]
GridFlag = Annotated[str | None, typer.Option("--grid", help=GRID_HELP, show_default="ieee30")]
FleetFlag = Annotated[str | None, typer.Option("--fleet", help=FLEET_HELP)]
RateFlag = Annotated[
    int | None, typer.Option("--rate", help="Snapshots a second.", show_default="60")
]
RunFlag = Annotated[str | None, typer.Option("--run", help="The name to store this run under.")]
DurationFlag = Annotated[
    float | None, typer.Option("--duration", help="Seconds to run.", show_default="until Ctrl-C")
]
ScenarioFlag = Annotated[
    str | None, typer.Option("--scenario", help="clean, default, storm, swing or a scenario file.")
]
SeedFlag = Annotated[int | None, typer.Option("--seed", help="Overrides the scenario's seed.")]
EstimatorsFlag = Annotated[list[str] | None, typer.Option("--estimator", help=ESTIMATOR_HELP)]
DeviceFlag = Annotated[str | None, typer.Option("--device", help=DEVICE_HELP, show_default="auto")]
KafkaFlag = Annotated[
    str | None, typer.Option("--kafka", help="Kafka's host:port.", show_default="127.0.0.1:9092")
]
InfluxFlag = Annotated[
    str | None,
    typer.Option("--influx", help="InfluxDB's address.", show_default="http://127.0.0.1:8086"),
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
    # The clients log every retry of an outage that gridtwin reports once.
    for client in ("kafka", "aiokafka"):
        logging.getLogger(client).addHandler(logging.NullHandler())
        logging.getLogger(client).propagate = False
    for framework in ("faust", "mode"):
        logging.getLogger(framework).setLevel(logging.ERROR)
    return stop
