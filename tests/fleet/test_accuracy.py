import math

import numpy as np
import pytest

from gridtwin import InputError, Snapshot, load_fleet
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.loading import load_wiring
from gridtwin.model.graph.readings import read


def fleet_with(ieee30, tmp_path, columns, cells):
    (tmp_path / "fleet.csv").write_text(f"bus;to_bus;{columns}\n1;;{cells}\n1;2;{cells}\n")
    return load_fleet(ieee30.network, tmp_path / "fleet.csv")


@pytest.mark.parametrize(
    ("text", "percent"),
    [
        ("0.2", 0.2),
        ("0,5", 0.5),
        ("0.2S", 0.2),
        ("Cl. 1", 1),
        ("0.3B-1.8", 0.3),
        ("5P20", 1),
        ("3P", 3),
    ],
)
def test_a_class_is_a_limit_of_two_sigma(ieee30, tmp_path, text, percent):
    ratio, phase = fleet_with(ieee30, tmp_path, "class", text).channels.sigma_gain[0]
    assert 2 * ratio == pytest.approx(percent / 100)
    assert 2 * math.degrees(phase) * 60 == pytest.approx(50 * percent)


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("class", "C800", "nameplate"),
        ("tolerance_percent", "50", "20 at most"),
        ("noise_percent", "0", "above zero"),
        ("tolerance_deg", "0.3", "needs class"),
    ],
)
def test_a_wrong_accuracy_is_refused_with_its_line(ieee30, tmp_path, columns, cells, words):
    with pytest.raises(InputError, match=f"line 2.*{words}"):
        fleet_with(ieee30, tmp_path, columns, cells)


def test_a_phasors_variance_is_that_of_its_noise_its_instrument_and_its_line(ieee30, tmp_path):
    columns = "noise_percent;sigma_magnitude_pu;tolerance_percent"
    fleet = fleet_with(ieee30, tmp_path, columns, "0.1%;0.002;±0.6")
    fleet = Accuracy(case_tolerance_percent=10).of(fleet)
    readings = read(fleet, Snapshot(0, np.array([1.0, 2.0j])))
    assert readings.sigma_magnitude[0] == pytest.approx(math.hypot(0.002, 0.001, 0.003))
    assert readings.sigma_angle[0] == pytest.approx(math.hypot(0.001, 0.003))
    # Line 1–2 of the case has r = 0.0192, x = 0.0575 and b = 0.0528.
    r, x = 0.0192, 0.0575
    line = 0.05 * math.hypot(2 * math.hypot(r**2, x**2) / (r**2 + x**2), 0.0264)
    assert readings.sigma_magnitude[1] == pytest.approx(math.hypot(0.002, 0.002, 0.006, line))


def test_a_fleet_without_tolerances_means_what_it_meant(ieee30, tmp_path):
    fleet = fleet_with(ieee30, tmp_path, "sigma_magnitude_pu;sigma_angle_deg", "0.01;0.5")
    readings = read(fleet, Snapshot(0, np.array([1.0, 2.0j])))
    assert fleet.spread is None and readings.sigma_magnitude.tolist() == [0.01, 0.01]
    assert readings.sigma_angle.tolist() == [math.radians(0.5)] * 2


@pytest.mark.parametrize("name", ["again.csv", "again.toml"])
def test_accuracies_survive_being_written(ieee30, tmp_path, name):
    fleet = fleet_with(ieee30, tmp_path, "noise_percent;class", "0.02;0.5")
    write_fleet_file(tmp_path / name, rows_of(load_wiring(ieee30.network, tmp_path / "fleet.csv")))
    again = load_fleet(ieee30.network, tmp_path / name)
    assert again.fingerprint == fleet.fingerprint
    for field in ("noise_share", "sigma_gain", "sigma_magnitude_pu", "sigma_angle_rad"):
        assert getattr(again.channels, field) == pytest.approx(getattr(fleet.channels, field), 1e-5)
