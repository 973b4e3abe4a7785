"""The simulated fleet that the settings describe."""

from pathlib import Path

from gridtwin.fleet.fleet import Fleet
from gridtwin.producers.recorder import Recorder
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.producers.source import Source
from gridtwin.services.settings import Settings
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.troubles import Troubles


def simulated_fleet(settings: Settings, fleet: Fleet, troubles: Troubles) -> SimulatedFleet:
    scenario = load_scenario(settings.simulation.scenario)
    simulator = Simulator(fleet, scenario, settings.simulation.seed)
    wait_ns = settings.aligner.wait_ns
    return SimulatedFleet(simulator, settings.duration_s, wait_ns=wait_ns, troubles=troubles)


def recorded(settings: Settings, source: Source, table: Path | None, troubles: Troubles) -> Source:
    """The same source, which also writes its frames into `table` if one is named."""
    return (
        source
        if table is None
        else Recorder(settings.load_wiring(), table, troubles).record(source)
    )
