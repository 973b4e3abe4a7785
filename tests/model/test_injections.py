"""The channel that reads the current of a bus's generators and loads, in every estimator."""

from dataclasses import replace

import numpy as np
import pytest
from grids import channel, fleet_with, pandapower_ieee14, samples, with_injections, with_phasors

from gridtwin.grid.cases import load_grid
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.estimates import Status, Verdict
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.simulation.samples import Operation

SEEN = (2, (2, 1), (2, 3), (2, 4))
"""On ieee14, every neighbour of bus 2 but bus 5."""


@pytest.fixture(scope="module")
def ieee14():
    return load_grid("ieee14")


def read_at_bus_2(fleet, open_line=None):
    """The true voltages, and a snapshot whose last phasor is pandapower's own injection."""
    voltage, injected = pandapower_ieee14(open_line)
    opened = np.array([fleet.network.branch_row(*open_line)] if open_line else [], int)
    phasors = np.append(fleet.measure(voltage, opened)[:-1], injected[1])
    return voltage, Snapshot(0, phasors, opened)


def observed(state):
    return (np.flatnonzero(state.status == Status.OBSERVED) + 1).tolist()


@pytest.mark.parametrize(("name", "error_pu"), [("wls", 1e-7), ("robust", 1e-3), ("guided", 1e-3)])
def test_an_injection_alone_makes_the_last_unobserved_neighbour_observed(ieee14, name, error_pu):
    fleet = fleet_with(ieee14, *SEEN, (2, "injection"))
    estimator, (voltage, snapshot) = load_estimator(name, fleet), read_at_bus_2(fleet)
    assert observed(estimator.estimate(with_phasors(snapshot, -1, MISSING))) == [1, 2, 3, 4]
    state = estimator.estimate(snapshot)
    assert observed(state) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(state.voltage_pu[:5], voltage[:5], rtol=0, atol=error_pu)
    # With two neighbours left, one equation determines neither.
    assert observed(estimator.estimate(with_phasors(snapshot, 3, MISSING))) == [1, 2, 3]


@pytest.mark.parametrize(("name", "error_pu"), [("wls", 1e-7), ("robust", 1e-3), ("guided", 1e-3)])
@pytest.mark.parametrize(("line", "buses"), [((2, 4), [1, 2, 3, 5]), ((2, 5), [1, 2, 3, 4])])
def test_an_injection_leaves_out_a_line_that_is_open(ieee14, name, error_pu, line, buses):
    fleet = fleet_with(ieee14, *SEEN, (2, "injection"))
    estimator = load_estimator(name, fleet)
    for opened, seen in ((line, buses), (None, [1, 2, 3, 4, 5])):
        voltage, snapshot = read_at_bus_2(fleet, opened)
        state, rows = estimator.estimate(snapshot), np.array(seen) - 1
        assert observed(state) == seen and not len(state.distrusted)
        np.testing.assert_allclose(state.voltage_pu[rows], voltage[rows], rtol=0, atol=error_pu)


@pytest.mark.parametrize("name", ["robust", "guided"])
def test_an_open_line_that_no_breaker_reports_is_named_and_not_the_injection(fleet_of, name):
    fleet = with_injections(fleet_of("ieee14", "all"), *range(1, 15))
    voltage, injected = pandapower_ieee14((2, 4))
    line = fleet.network.branch_row(2, 4)
    phasors = fleet.measure(voltage, np.array([line]))
    phasors[fleet.is_injection] = injected
    state = load_estimator(name, fleet).estimate(Snapshot(0, phasors))
    assert state.suspect_branches.tolist() == [line] and not len(state.distrusted)
    np.testing.assert_allclose(state.voltage_pu, voltage, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", ["robust", "guided"])
@pytest.mark.parametrize("bus", [2, 10, 15])
def test_an_outlier_on_an_injection_is_named_and_moves_nothing(ieee30, name, bus):
    fleet = with_injections(ieee30, 2, 10, 15)
    estimator, row = load_estimator(name, fleet), channel(fleet, f"injection at {bus}")
    for sample in samples(fleet, 6):
        wrong = sample.snapshot.phasors[row] * (1 + 0.3 / abs(sample.snapshot.phasors[row]))
        state = estimator.estimate(with_phasors(sample.snapshot, row, wrong))
        assert state.distrusted.tolist() == [row]
        assert np.abs(state.voltage_pu - sample.truth.voltage_pu).max() < 0.01


@pytest.mark.parametrize("name", ["robust", "guided"])
def test_an_injection_that_shows_a_tripped_generator_is_believed(fleet_of, name):
    fleet = with_injections(fleet_of("ieee14", "all"), *range(1, 15))
    estimator = load_estimator(name, fleet)
    for sample in samples(fleet, 8, operation=Operation(upset=1)):
        assert not len(estimator.estimate(sample.snapshot).distrusted)


def test_injections_add_their_degrees_of_freedom_to_the_check(ieee30):
    fleet = with_injections(ieee30, 2, 10, 15)
    wls = WlsEstimator(fleet)
    checks = [wls.solve(sample.snapshot)[1] for sample in samples(fleet, 300)]
    assert {check.degrees_of_freedom for check in checks} == {2 * (53 - 30)}
    assert np.mean([check.chi_square for check in checks]) == pytest.approx(46, rel=0.05)
    assert np.mean([check.verdict == Verdict.FAILED for check in checks]) < 0.04


def test_wls_answers_just_the_buses_that_the_rank_of_any_set_of_channels_determines(ieee14):
    branches = ieee14.branches
    # Without shunts and taps, no bus is determined by what the structure does not show.
    plain = replace(
        branches,
        shunt_from_pu=0 * branches.shunt_from_pu,
        shunt_to_pu=0 * branches.shunt_to_pu,
        ratio=np.ones_like(branches.ratio),
    )
    buses = replace(ieee14.buses, shunt_pu=0 * ieee14.buses.shunt_pu)
    network = replace(ieee14, buses=buses, branches=plain)
    lines = [tuple(pair) for pair in (branches.ends + 1).tolist()]
    fleet = fleet_with(network, *range(1, 15), *lines, *((n, "injection") for n in range(1, 15)))
    wls, rng, voltage = WlsEstimator(fleet), np.random.default_rng(0), ieee14.buses.voltage_pu
    jointly = 0
    for _ in range(300):
        opened = np.flatnonzero(rng.random(len(lines)) < 0.05)
        flows = np.stack([network.branch_currents(unit, opened)[:, 0] for unit in np.eye(14)], 1)
        matrix = np.vstack([np.eye(14), flows, network.admittance(opened).toarray()])
        used = rng.random(48) < np.repeat([0.15, 0.2, rng.uniform(0.3, 1)], [14, 20, 14])
        used[rng.integers(14)] = True
        projection = np.linalg.pinv(matrix[used], 1e-10) @ matrix[used]
        determined = np.abs(1 - np.diag(projection)) < 1e-11
        state = wls.estimate(Snapshot(0, np.where(used, matrix @ voltage, MISSING), opened))
        np.testing.assert_array_equal(state.status == Status.OBSERVED, determined)
        np.testing.assert_allclose(state.voltage_pu[determined], voltage[determined], atol=1e-6)
        jointly += determined.all() and used[:34].sum() < 4
    assert jointly
