import numpy as np
import pytest

from gridtwin.dashboard.angles import Reference
from gridtwin.fleet.fleet import fleet_at


@pytest.mark.parametrize("drift_deg", [0, 170, 179.9, -179.9, 185])
def test_angles_do_not_change_as_all_phasors_turn_through_180_degrees(ieee30, drift_deg):
    voltage = ieee30.network.buses.voltage_pu
    angles = Reference(ieee30).angles_deg({"main": voltage * np.exp(1j * np.radians(drift_deg))})
    # As the case file lists them for buses 1, 2 and 30.
    assert angles["main"][[0, 1, 29]] == pytest.approx([0, -5.48, -17.94], abs=1e-9)


def test_a_bus_more_than_half_a_turn_from_the_reference_keeps_its_sign(ieee30):
    wide_deg = 13 * np.degrees(np.angle(ieee30.network.buses.voltage_pu))
    voltage = np.exp(1j * np.radians(wide_deg + 50))
    angles = Reference(ieee30).angles_deg({"main": voltage, "other": voltage * 1j})
    assert wide_deg.min() < -230
    assert angles["main"] == pytest.approx(wide_deg) == angles["other"]


def test_angles_remain_when_the_reference_bus_has_no_value(ieee30):
    voltage = ieee30.network.buses.voltage_pu * np.exp(3j)
    voltage[0] = np.nan
    angles = Reference(ieee30).angles_deg({"main": voltage})["main"]
    assert np.isnan(angles[0]) and angles[29] == pytest.approx(-17.94)


def test_the_reference_is_the_named_bus_or_the_pmu_nearest_to_the_slack(ieee30):
    assert Reference(ieee30, 30).row == 29
    assert Reference(fleet_at(ieee30.network, np.array([26, 2, 9]))).row == 2
