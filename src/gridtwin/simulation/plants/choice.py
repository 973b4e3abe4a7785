"""Making the plant that a scenario asks for."""

import logging
from importlib.util import find_spec

import numpy as np

from gridtwin.errors import InputError
from gridtwin.grid.cases import INSTALL_DYNAMICS
from gridtwin.simulation.plants.plant import Plant
from gridtwin.simulation.plants.schedule import Schedule
from gridtwin.simulation.plants.steady import SteadyPlant
from gridtwin.simulation.power_flow import PowerFlow, UnsolvableError
from gridtwin.simulation.scenario import Scenario

_KEY_FRAMES_S = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)

log = logging.getLogger(__name__)


def make_plant(
    flow: PowerFlow, scenario: Scenario, rate_hz: int, rng: np.random.Generator
) -> Plant:
    schedule = Schedule(flow.network, scenario, rng)
    _warn_of_aliasing(schedule, scenario, rate_hz)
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


def _warn_of_aliasing(schedule: Schedule, scenario: Scenario, rate_hz: int) -> None:
    """Key frames are not moved unasked: a scenario and its seed must keep giving the same run."""
    key_frame_s = scenario.plant.key_frame_s
    if scenario.plant.kind == "steady" and (missed := schedule.too_fast_for(key_frame_s)):
        enough = (step_s for step_s in _KEY_FRAMES_S if not schedule.too_fast_for(step_s))
        log.warning(
            "%s moves too fast for a power flow every %g s, and comes out smoothed or at a false "
            'frequency. Under [plant], write key_frame_s = %g, or kind = "dynamic".',
            missed,
            key_frame_s,
            next(enough, _KEY_FRAMES_S[-1]),
        )
    if missed := schedule.too_fast_for(1 / rate_hz):
        log.warning(
            "%s moves too fast for %d frames a second to show. Raise the rate to see it all.",
            missed,
            rate_hz,
        )
