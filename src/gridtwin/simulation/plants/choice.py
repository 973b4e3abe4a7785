"""Making the plant that a scenario asks for."""

from importlib.util import find_spec

import numpy as np

from gridtwin.errors import InputError
from gridtwin.grid.cases import INSTALL_DYNAMICS
from gridtwin.simulation.plants.plant import Plant
from gridtwin.simulation.plants.schedule import Schedule
from gridtwin.simulation.plants.steady import SteadyPlant
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError
from gridtwin.simulation.scenario import Scenario


def make_plant(flow: PowerFlow, scenario: Scenario, rng: np.random.Generator) -> Plant:
    schedule = Schedule(flow.network, scenario, rng)
    try:
        if scenario.plant.kind == "steady":
            return SteadyPlant(flow, schedule, scenario.plant.key_frame_s)
        if find_spec("andes") is None:
            raise InputError(
                f"The dynamic plant needs ANDES, which is not installed. {INSTALL_DYNAMICS}"
            )
        from gridtwin.simulation.plants.dynamic import DynamicPlant

        return DynamicPlant(flow, schedule, scenario, rng)
    except UnsolvableError as error:
        raise UnsolvableError(f"{error} Try another load.level in the scenario.") from error
