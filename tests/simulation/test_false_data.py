import numpy as np
import pytest

from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.panel import Panel
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.simulator import Simulator


def test_false_data_move_the_estimate_of_one_bus_and_pass_the_chi_square_test(fleet_of):
    fleet = fleet_of("ieee30", "all")
    attack = {"kind": "false_data", "bus": 12, "angle_deg": 3, "ratio": 0.98}
    step = Simulator(fleet, Scenario(noise={"scale": 0}, events=[attack])).step()
    (estimate,) = Panel(fleet, ["wls"], EstimatorOptions()).estimate([step.snapshot])
    wanted = np.where(fleet.network.buses.number == 12, 0.98 * np.exp(1j * np.radians(3)), 1)
    assert estimate.main.voltage_pu / step.truth.voltage_pu == pytest.approx(wanted)
    assert estimate.check.chi_square < 1e-6
    assert step.bad.tolist() == ((fleet.channels.bus == 11) | (fleet.far_bus == 11)).tolist()
