import numpy as np
import pytest
from grids import chain, channel, samples

from gridtwin.fleet.fleet import fleet_at
from gridtwin.model.graph.agreement import Agreement
from gridtwin.model.graph.readings import read
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.samples import Operation


def hear(fleet, phasors):
    return Agreement(fleet).hear(read(fleet, Snapshot(0, phasors)))


def named(fleet, mask):
    return {fleet.channel_label(row) for row in np.flatnonzero(mask)}


@pytest.mark.parametrize("pmus", ["fewest", "all"])
def test_no_state_of_the_grid_makes_sound_phasors_fail(fleet_of, pmus):
    fleet, rng = fleet_of("ieee118", pmus), np.random.default_rng(0)
    voltage = rng.uniform(0.1, 1.2, 118) * np.exp(1j * rng.uniform(0, 7, 118))
    testimony = hear(fleet, fleet.measure(voltage))
    assert not (testimony.accused.any() or testimony.lawless or testimony.shorted.any())
    np.testing.assert_allclose(testimony.voltage_pu, voltage, atol=1e-12)


@pytest.mark.parametrize(
    ("wrong", "doubted"),
    [("voltage at 6", {"voltage at 6"}), ("current 6→7", {"current 6→7", "current 7→6"})],
)
def test_the_fewest_phasors_that_explain_a_failure_are_contradicted(fleet_of, wrong, doubted):
    fleet = fleet_of("ieee30", "all")
    phasors = samples(fleet, 1)[0].snapshot.phasors.copy()
    phasors[channel(fleet, wrong)] += 0.2
    assert named(fleet, hear(fleet, phasors).contradicted) == doubted


def test_an_error_that_passes_is_within_its_bound(fleet_of):
    fleet, passed = fleet_of("ieee118", "all"), 0
    for sample in samples(fleet, 30, operation=Operation(swing_deg=30), outliers=0.01):
        readings = read(fleet, sample.snapshot)
        error = np.abs(readings.phasor - fleet.measure(sample.truth.voltage_pu)) ** 2
        error /= readings.sigma_magnitude**2 + (readings.sigma_angle * readings.magnitude) ** 2
        bound = Agreement(fleet).hear(readings).bound
        assert (error <= bound).all()
        passed += np.isfinite(bound[sample.bad]).sum()
    assert passed


def test_a_short_circuit_along_a_line_is_told_from_a_wrong_current():
    fleet, impedance = fleet_at(chain(2), np.arange(2)), 0.05j
    currents = np.array([-20j, -8j])
    voltages = 0.1 + np.array([0.4, 0.6]) * impedance * currents
    phasors = np.stack([voltages, currents], axis=1).ravel()
    testimony = hear(fleet, phasors)
    assert testimony.shorted.all()
    assert named(fleet, testimony.contradicted) == {"current 1→2", "current 2→1"}
    sound = fleet.measure(np.array([1, 0.9 - 0.1j]))
    for error in (5, -5, 5j, -5j):
        assert not hear(fleet, sound + error * (np.arange(4) == 1)).shorted.any()


def test_of_two_ways_to_a_bus_the_one_through_a_fault_is_contradicted():
    fleet, impedance = fleet_at(chain(3), np.array([0, 2])), 0.05j
    voltage, at_fault = np.array([0.6, 0.3, 0.7]), 0.05
    for near, far in ((0, "1→2"), (2, "3→2")):
        phasors = fleet.measure(voltage.astype(complex))
        phasors[channel(fleet, f"current {far}")] = (voltage[near] - at_fault) / (impedance / 2)
        testimony = hear(fleet, phasors)
        assert named(fleet, testimony.contradicted) == {f"current {far}"}
        assert list(np.flatnonzero(testimony.shorted)) == sorted([near, 1])
        assert testimony.voltage_pu[1] == pytest.approx(0.3)
