"""The simulated fleet that the settings describe."""

from pathlib import Path

from gridtwin.fleet.fleet import Fleet
from gridtwin.producers.recorder import Recorder
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.producers.source import Source
from gridtwin.services.settings import Settings
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator


def simulated_fleet(settings: Settings, fleet: Fleet) -> SimulatedFleet:
    scenario = load_scenario(settings.simulation.scenario)
    simulator = Simulator(fleet, scenario, settings.simulation.seed)
    return SimulatedFleet(simulator, settings.duration_s, wait_ns=settings.aligner.wait_ns)


def recorded(settings: Settings, source: Source, table: Path | None) -> Source:
    """The same source, which also writes its frames into `table` if one is named."""
    return source if table is None else Recorder(settings.load_wiring(), table).record(source)
