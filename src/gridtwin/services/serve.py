"""The simulated fleet as a C37.118 concentrator, for a user's own software to connect to."""

import logging
import threading
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from gridtwin.formats.c37118.transmitter import STREAM_ID, station_ids
from gridtwin.producers.address import parse_listener
from gridtwin.producers.concentrator import Concentrator
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.services.settings import Settings
from gridtwin.services.simulate import recorded
from gridtwin.simulation.scenario import Links, load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.text import first_few
from gridtwin.troubles import Troubles

log = logging.getLogger(__name__)


class Served(NamedTuple):
    offered: int
    """PMUs' frames, whether anyone listened or not."""
    delivered: int
    max_lag_ms: float


def serve_simulation(
    settings: Settings,
    where: str,
    record: Path | None = None,
    stop: threading.Event | None = None,
    separate: bool = False,
) -> Served:
    """Serve on `where`, which is PORT or HOST:PORT: as one stream, or `separate` ones.

    A concentrator sends each instant once and in order, so the scenario's links play no part.
    """
    address, wiring = parse_listener(where), settings.load_wiring()
    links = Links(pmus_per_record=len(wiring.fleet.pmus))
    scenario = load_scenario(settings.simulation.scenario).model_copy(update={"links": links})
    simulator = Simulator(wiring.fleet, scenario, settings.simulation.seed)
    nominal_hz = 50 if scenario.frequency.nominal_hz < 55 else 60
    server = Concentrator(wiring, address.host, address.port, nominal_hz, separate)
    ids = (
        f"each PMU under its id: {first_few(station_ids(wiring))}"
        if separate
        else f"id {STREAM_ID}"
    )
    log.info("Serving C37.118 on %s:%d, TCP and UDP, %s.", address.host, server.port, ids)
    simulated = SimulatedFleet(simulator, settings.duration_s)
    source = recorded(settings, simulated.arrivals(), record, Troubles())
    count = 0
    with closing(server), closing(source):
        for arrival in source:
            # A PMU whose clock is off misses its instant, and shows as absent.
            truth = arrival.truth
            frames = next((one for one in arrival.frames if truth and one.slot == truth.slot), None)
            server.serve(frames)
            count += len(frames.pmus) if frames else 0
            if stop and stop.is_set():
                break
    return Served(count, server.delivered, simulated.max_lag_ms)
