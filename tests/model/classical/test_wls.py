from dataclasses import replace

import numpy as np
import pytest
from grids import chain, channel, fleet_with, samples, with_phasors
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from gridtwin.model.classical.wls import ApproximateWlsEstimator, WlsEstimator
from gridtwin.model.graph.observability import Observability
from gridtwin.phasors.estimates import Status, Verdict
from gridtwin.phasors.frames import Snapshot


def jacobian(fleet):
    return fleet.measure(np.eye(len(fleet.network.buses), dtype=complex)).T


def qr_solution(fleet, phasors, covariances=True):
    """The paper's equations (5) and (6), whitened and solved by QR with pivoting."""
    h, angle, floored = jacobian(fleet), np.angle(phasors), np.maximum(np.abs(phasors), 1e-4)
    along, across = fleet.channels.sigma_magnitude_pu, fleet.channels.sigma_angle_rad * floored
    if covariances:
        h, phasors = h * np.exp(-1j * angle)[:, None], np.abs(phasors) + 0j
        sigma = np.r_[along, across]
    else:
        cos, sin = np.cos(angle), np.sin(angle)
        sigma = np.r_[np.hypot(along * cos, across * sin), np.hypot(along * sin, across * cos)]
    matrix = np.block([[h.real, -h.imag], [h.imag, h.real]]) / sigma[:, None]
    target = np.r_[phasors.real, phasors.imag] / sigma
    real, imaginary = np.split(linalg.lstsq(matrix, target, lapack_driver="gelsy")[0], 2)
    return real + 1j * imaginary


@pytest.mark.parametrize(
    ("grid", "pmus", "tolerance_pu"),
    # On the second grid, currents near zero over very short branches meet RESOLUTION_PU.
    [("ieee300", "fewest", 1e-9), ("case89pegase", "all", 1e-7)],
)
def test_wls_equals_a_qr_solve_also_with_short_branches(fleet_of, grid, pmus, tolerance_pu):
    fleet = fleet_of(grid, pmus)
    snapshot = samples(fleet, 1)[0].snapshot
    answer = WlsEstimator(fleet).estimate(snapshot).voltage_pu
    assert np.abs(answer - qr_solution(fleet, snapshot.phasors)).max() < tolerance_pu


def test_approximate_wls_neglects_only_the_covariances(ieee30):
    snapshot = samples(ieee30, 1)[0].snapshot
    answer = ApproximateWlsEstimator(ieee30).estimate(snapshot).voltage_pu
    assert np.abs(answer - qr_solution(ieee30, snapshot.phasors, False)).max() < 1e-10
    assert np.abs(answer - qr_solution(ieee30, snapshot.phasors)).max() > 1e-6


def test_an_ill_conditioned_grid_gives_back_its_state_from_exact_phasors(fleet_of):
    fleet = fleet_of("case1888rte", "all")
    voltage = fleet.network.buses.voltage_pu
    answer = WlsEstimator(fleet).estimate(Snapshot(0, fleet.measure(voltage))).voltage_pu
    assert np.abs(answer - voltage).max() < 1e-10


def test_chi_square_has_its_stated_mean_and_catches_an_outlier(ieee30):
    wls, drawn = WlsEstimator(ieee30), samples(ieee30, 1500)
    checks = [wls.solve(sample.snapshot)[1] for sample in drawn]
    assert {check.degrees_of_freedom for check in checks} == {2 * (50 - 30)}
    assert np.mean([check.chi_square for check in checks]) == pytest.approx(40, rel=0.03)
    assert 0.002 < np.mean([check.verdict == Verdict.FAILED for check in checks]) < 0.025
    row, snapshot = channel(ieee30, "voltage at 6"), drawn[0].snapshot
    spoilt = with_phasors(snapshot, row, snapshot.phasors[row] * 1.07)
    assert wls.solve(spoilt)[1].verdict == Verdict.FAILED


def test_an_island_without_a_voltage_is_not_observed_although_the_count_suffices():
    fleet = fleet_with(chain(4), 1, 2, (1, 2), (3, 4))
    voltage = np.exp(-0.01j * np.arange(4))
    state, check = WlsEstimator(fleet).solve(Snapshot(0, fleet.measure(voltage)))
    assert list(state.status) == [Status.OBSERVED] * 2 + [Status.UNOBSERVABLE] * 2
    assert state.voltage_pu[:2] == pytest.approx(voltage[:2])
    assert np.isnan(state.voltage_pu[2:]).all()
    assert check.degrees_of_freedom == 2


def test_a_snapshot_without_redundancy_is_unchecked():
    fleet = fleet_with(chain(2), 1, (1, 2))
    snapshot = Snapshot(0, fleet.measure(np.array([1, 0.99 - 0.01j])))
    assert WlsEstimator(fleet).solve(snapshot)[1].verdict == Verdict.UNCHECKED


ALL_OF_A_CHAIN = fleet_with(chain(7), *range(1, 8), *((k, k + 1) for k in range(1, 7)))


@given(st.lists(st.booleans(), min_size=13, max_size=13))
def test_observed_buses_are_those_that_the_null_space_does_not_move(used):
    free = linalg.null_space(jacobian(ALL_OF_A_CHAIN) * np.array(used)[:, None])
    determined = np.abs(free).sum(axis=1) < 1e-9
    assert list(Observability(ALL_OF_A_CHAIN).observed(np.array(used))) == list(determined)


def test_a_snapshots_own_sigmas_override_the_fleets():
    fleet = fleet_with(chain(2), 1, 1)
    snapshot = Snapshot(0, np.array([1.0 + 0j, 1.01]))
    weighted = replace(snapshot, sigma_magnitude_pu=np.array([0.01, 0.03]))
    wls = WlsEstimator(fleet)
    assert wls.estimate(snapshot).voltage_pu[0] == pytest.approx(1.005)
    assert wls.estimate(weighted).voltage_pu[0] == pytest.approx(1.001)
