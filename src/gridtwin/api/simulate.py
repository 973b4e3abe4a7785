"""The simulated fleet that the settings describe."""

from gridtwin.api.settings import Settings
from gridtwin.grid.fleet import Fleet
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator


def simulated_fleet(settings: Settings, fleet: Fleet) -> SimulatedFleet:
    scenario = load_scenario(settings.simulation.scenario)
    return SimulatedFleet(Simulator(fleet, scenario, settings.simulation.seed), settings.duration_s)
