"""Expected values are the errors that the simulator was told to make."""

import csv
import gzip
from dataclasses import replace

import numpy as np
import pytest
from fields import errors, field, healthy_distrusted, steps

from gridtwin import Simulator, Snapshot, load_estimator, load_fleet, load_grid, load_scenario
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.model.learning.findings import suspect_words, too_little, undecidable_words
from gridtwin.model.learning.fitting import calibrate_points
from gridtwin.model.learning.points import points_of
from gridtwin.phasors.frames import MISSING
from gridtwin.simulation.samples import Corruption, Operation, draw_operating_points, draw_sample

QUICK = {"load": {"period_s": 34}}
PLANTED = {
    "branch": [{"bus": 16, "to_bus": 17, "x": 1.2}],
    "channel": [{"bus": 2, "to_bus": 3, "ratio": 1.03}],
}


def calibrated(fleet, seconds=30, seed=0, **tables):
    simulator = Simulator(replace(fleet, rate_hz=10), field(**QUICK | tables), seed)
    snapshots = (step.snapshot for step in steps(simulator, seconds))
    return simulator, calibrate_points(simulator.fleet, points_of(simulator.fleet, snapshots))


def misses(simulator, fitted):
    """Each parameter's error in its own σ."""
    found, bias = fitted.calibration, simulator.bias
    off = np.append((found.branch - bias.branch)[:, :3], found.channel - bias.channel)
    sigma = np.append(found.branch_sigma[:, :3], found.channel_sigma)
    return np.abs(off[sigma > 0] / sigma[sigma > 0])


def without_outliers(samples):
    sound = (np.where(one.bad, MISSING, one.snapshot.phasors) for one in samples)
    pairs = zip(samples, sound, strict=True)
    return [replace(one, snapshot=replace(one.snapshot, phasors=kept)) for one, kept in pairs]


@pytest.fixture(scope="module")
def ieee118(fleet_of):
    simulator, fitted = calibrated(fleet_of("ieee118", "all"))
    return simulator, fitted, steps(simulator, 10)[::4]


def test_parameters_and_noise_are_found_as_closely_as_their_sigmas_say(ieee118):
    simulator, fitted, _ = ieee118
    found = fitted.calibration
    assert 0.9 < np.mean(misses(simulator, fitted) < 1.96) < 0.99 and not fitted.suspects
    assert np.median(np.abs(found.branch - simulator.bias.branch)[:, 1]) < 0.003
    assert np.median(found.noise_pu / found.typical_pu[:, None]) == pytest.approx(2e-4, rel=0.1)
    assert too_little(fitted) is None


def test_a_calibration_beats_wls_tenfold_even_if_that_is_told_the_outliers(ieee118):
    simulator, fitted, later = ieee118
    fleet = simulator.fleet
    wls, _ = errors(load_estimator("wls", fleet), without_outliers(later))
    guided = load_estimator("guided", replace(fleet, calibration=fitted.calibration))
    error, states = errors(guided, later)
    assert np.mean(error**2) < np.nanmean(wls**2) / 10
    assert healthy_distrusted(later, states) < 0.002


def test_declared_tolerances_alone_keep_healthy_phasors_and_an_honest_sigma(ieee118):
    simulator, _, later = ieee118
    fleet, told = (
        simulator.fleet,
        Accuracy(case_tolerance_percent=10, instrument_tolerance_percent=0.4),
    )
    assert healthy_distrusted(later, errors(load_estimator("guided", fleet), later)[1]) > 0.05
    error, states = errors(load_estimator("guided", told.of(fleet)), later)
    assert healthy_distrusted(later, states) < 0.01
    assert np.mean(error < 1.96 * np.array([state.sigma_pu for state in states])) > 0.9
    wls, _ = errors(load_estimator("wls", fleet), without_outliers(later))
    assert np.mean(error**2) < np.nanmean(wls**2)


def test_a_wrong_ct_and_a_wrong_reactance_are_the_two_suspects(fleet_of):
    simulator, fitted = calibrated(fleet_of("case39", "all"), errors=PLANTED)
    ct, line = (suspect_words(simulator.fleet, one) for one in fitted.suspects)
    assert ct.startswith("The current 2→3 reads ") and ct.endswith("% high")
    assert line.startswith("x of line 16–17 is ") and line.endswith("% above the case")
    assert float(ct.split()[4][:-1]) == pytest.approx(3, abs=0.15)
    assert float(line.split()[5][:-1]) == pytest.approx(20, abs=0.6)


def test_a_line_and_the_only_ct_on_it_cannot_be_told_apart(ieee30):
    wrong = {"branch": [{"bus": 2, "to_bus": 5, "x": 1.2}]}
    _, fitted = calibrated(ieee30, errors=wrong)
    row = ieee30.network.branch_row(2, 5)
    assert fitted.undecidable_branches[row] and not fitted.suspects
    assert undecidable_words(ieee30, fitted, row) == (
        "x of line 2–5 and the CT of the current 2→5 cannot be told apart"
    )


def test_a_steady_load_is_said_to_vary_too_little(ieee30):
    simulator, fitted = calibrated(ieee30, 10, load={"swing": 0, "spread": 0, "redispatch": 0})
    assert "vary too little" in too_little(fitted)
    assert misses(simulator, fitted).max() < 4


def test_lying_pmus_outages_and_losses_do_not_spoil_it(ieee30):
    storm = load_scenario("storm").model_dump(mode="json", exclude_none=True)
    tables = {name: storm[name] for name in ("load", "faults", "events")}
    simulator, fitted = calibrated(ieee30, 90, **tables)
    assert misses(simulator, fitted).max() < 4.5 and not fitted.suspects


def test_unrelated_instants_serve_too_and_their_residuals_give_the_noise(fleet_of):
    fleet, rng = fleet_of("ieee30", "all"), np.random.default_rng(0)
    bias = Simulator(fleet, field(), 3).bias
    states = draw_operating_points(bias.network, 40, Operation(level=(0.6, 1), spread=0.15), rng)
    quiet, outliers = (
        fleet.with_variance(4e-8),
        Corruption(outliers=0.005, outlier_sigmas=(50, 500)),
    )
    samples = [draw_sample(quiet, one, outliers, rng, slot) for slot, one in enumerate(states)]
    snapshots = [replace(s.snapshot, phasors=s.snapshot.phasors * bias.gain(0)) for s in samples]
    found = calibrate_points(fleet, points_of(fleet, snapshots)).calibration
    assert np.median(found.noise_pu[:, 0]) == pytest.approx(2e-4, rel=0.15)
    inside = np.abs(found.branch - bias.branch)[:, 1] < 1.96 * found.branch_sigma[:, 1]
    assert inside.mean() > 0.85 and np.median(found.branch_sigma[:, 1]) < 0.015


def test_real_lines_calibrated_on_one_half_fit_the_other(reference_data, tmp_path):
    with gzip.open(reference_data / "isone-oscillation" / "case3.csv.gz", "rt") as file:
        names, _, _, _, *rows = csv.reader(file)
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    ends = ["Sub:1:Ln:1-11", "Sub:11:Ln:1-11", "Sub:4:Ln:4-6", "Sub:6:Ln:4-6"]
    vm, va, im, ia = (table[:, [names.index(end) + n for end in ends]] for n in range(1, 5))
    volts = vm * 3**0.5 / 345 * np.exp(1j * np.radians(va))
    amperes = im * 3**0.5 * 345e3 / 100e6 * np.exp(1j * np.radians(ia))
    half, lines = len(table) // 2, []
    # No case comes with them. This one is as the first half's medians suggest, to one digit.
    for one, other in ((0, 1), (2, 3)):
        v, i = volts[:half, [one, other]], amperes[:half, [one, other]]
        with np.errstate(invalid="ignore", divide="ignore"):
            b = np.nanmedian((2 * i.sum(axis=1) / v.sum(axis=1)).imag)
            x = np.nanmedian((2 * (v[:, 0] - v[:, 1]) / (i[:, 0] - i[:, 1])).imag)
        lines.append(f"{one + 1} {other + 1} {x / 12:.1g} {x:.1g} {b:.1g} 0 0 0 0 0 1")
    buses = ";".join(f"{bus} {3 if bus % 2 else 1} 10 0 0 0 1 1 0 345" for bus in range(1, 5))
    (tmp_path / "two.m").write_text(
        f"mpc.baseMVA = 100;\nmpc.bus = [{buses}];\nmpc.branch = [{';'.join(lines)}];\n"
        "mpc.gen = [1 20 0 99 -99 1 100 1 999; 3 20 0 99 -99 1 100 1 999];\n"
    )
    fleet = load_fleet(load_grid(tmp_path / "two.m"), "all", 30)
    fleet = Accuracy(case_tolerance_percent=30, instrument_tolerance_percent=0.6).of(fleet)
    phasors = np.stack([volts, amperes], axis=2).reshape(len(table), 8)
    snapshots = [Snapshot(*one) for one in enumerate(phasors)]
    found = calibrate_points(fleet, points_of(fleet, snapshots[:half])).calibration

    def unexplained(fleet, gain):
        """Of each current, by the voltages at its line's ends, in the second half."""
        read = phasors[half:] / gain
        expected = fleet.measure(read[:, ::2])[:, 1::2]
        return np.nanmedian(np.abs(read[:, 1::2] / expected - 1), axis=0)

    known = replace(fleet, calibration=found)
    assert (unexplained(known, found.gain) < unexplained(fleet, 1) / 10).all()
    robust = load_estimator("robust", known)
    distrusted = [len(robust.estimate(one).distrusted) for one in snapshots[half::10]]
    assert np.mean(distrusted) / 8 < 0.01
