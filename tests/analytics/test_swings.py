"""Short circuits, islands and oscillations, on the dynamic plant and on series of known modes."""

import numpy as np
import pytest
from scipy.signal import lfilter
from watched import Watched, seconds

from gridtwin.analytics.oscillations.history import History, Place, Terminals
from gridtwin.analytics.oscillations.signals import mended, noise_of
from gridtwin.analytics.oscillations.tracker import Tracker
from gridtwin.benchmarks.events.swings import STILL, plant_eigenvalues


def ambient(damping_ratio, seed):
    """Four minutes of two flows that noise stirs at 0.5 Hz, and what a tracker makes of them."""
    rng, pole = np.random.default_rng(seed), np.exp(np.pi * (1j - damping_ratio) * 0.1)
    swing = lfilter([1], np.poly([pole, pole.conjugate()]).real, rng.normal(size=2400))
    places = [Place("north"), Place("south")]
    tracker, findings = Tracker(History(Terminals(places, places, [], 1.0), 0.1), 0.03), []
    for index, mw in enumerate(5 * swing / swing.std()):
        voltage = np.exp(1j * (np.array([1e-3, -5e-4]) * mw + rng.normal(0, 1e-4, 2)))
        flows, none = np.array([100 + mw, 50 - mw]) + rng.normal(0, 0.3, 2), np.zeros(0)
        tracker.history.add(index, index * 10**8, flows, voltage, (none, none))
        findings += tracker.check(0)
    return [*findings, *tracker.finish()], tracker.modes


def test_an_ambient_mode_has_its_frequency_damping_and_shape_and_alarms_only_if_poor():
    findings, (mode,) = ambient(0.08, 0)
    assert not findings
    assert (mode.frequency_hz, mode.damping_ratio) == pytest.approx((0.5, 0.08), abs=0.02)
    north, south = mode.shape
    assert (north.amplitude, south.amplitude, abs(south.angle_deg)) == pytest.approx(
        (1, 0.5, 180), rel=0.05
    )
    findings, _ = ambient(0.005, 0)
    assert (findings[-1].kind, findings[-1].severity) == ("oscillation", "alarm")


@pytest.mark.parametrize("frequency_hz", [0.5, 1.45, 1.55, 1.67, 2.1])
def test_a_sine_of_few_ticks_a_cycle_is_neither_spikes_nor_noise(frequency_hz):
    noise = np.random.default_rng(0).normal(size=(40, 200))
    series = (
        noise + 30 * np.sin(2 * np.pi * frequency_hz * np.arange(40) / 5 + noise[0, :1])[:, None]
    )
    spiked = series.copy()
    spiked[20] += 900
    cleaned = mended(spiked.astype(np.float32), np.zeros(200, np.bool_))
    assert np.abs(np.delete(cleaned - series, 20, axis=0)).max() < 1e-3
    assert np.abs(cleaned[20]).max() < 40
    assert np.median(noise_of(series)) == pytest.approx(1.2, abs=0.4)


def test_kundurs_grid_rings_as_its_eigenvalue_says_and_a_forced_swing_is_traced(fleet_of):
    pytest.importorskip("andes")
    run = (
        Watched(fleet_of("kundur"), 10, STILL).wait(2).do("short_circuit", bus=8, reactance_pu=0.05)
    )
    fault, ringdown = run.wait(13).events()
    assert (fault.kind, fault.bus, seconds(fault.end_ns)) == ("short_circuit", 8, 2.1)
    rate = min((one for one in plant_eigenvalues(run.fleet) if one.imag > 2), key=abs)
    assert ringdown.values["frequency_hz"] == pytest.approx(rate.imag / (2 * np.pi), abs=0.02)
    assert ringdown.values["damping_ratio"] == pytest.approx(-rate.real / abs(rate), abs=0.01)
    (forced,) = run.do("forced_oscillation", bus=4, frequency_hz=1.3).wait(13).events()[2:]
    assert (forced.kind, forced.bus) == ("oscillation", 4)
    assert forced.values["frequency_hz"] == pytest.approx(1.3, abs=0.01)


def test_a_fault_on_a_line_its_trip_and_a_split_are_each_one_event(ieee30):
    pytest.importorskip("andes")
    run = Watched(ieee30, 20, STILL).wait(2)
    run.do("short_circuit", bus=2, to_bus=6, reactance_pu=0.05, trip=True, reclose_s=1.5).wait(5)
    # Of the cut, no PMU measures line 5–7, so only the angles can tell.
    area = [1, 2, 3, 4, 5, 12, 13]
    fault, line = run.events()
    assert [(one.kind, one.bus, one.to_bus) for one in (fault, line)] == [
        ("short_circuit", 2, 6),
        ("line_open", 2, 6),
    ]
    (island,) = run.do("split", buses=area, for_s=1.5).wait(2.5).events("island")
    assert (list(island.buses), seconds(island.start_ns), seconds(island.end_ns)) == (area, 7, 8.5)
    assert not run.events("pmu_wrong")


def test_machines_that_give_way_are_not_taken_for_tripped(fleet_of):
    pytest.importorskip("andes")
    run = Watched(fleet_of("ieee118"), 5, STILL).wait(4)
    run.do("load_step", bus=34, factor=0.5).wait(4)
    run.do("trip_line", bus=76, to_bus=77).wait(4)
    run.do("short_circuit", bus=46, reactance_pu=0.05).wait(4)
    # Only bus 94 has a PMU, whose current alone tells this from a fault at bus 95.
    run.do("short_circuit", bus=94, to_bus=95, reactance_pu=0.05, trip=True).wait(2)
    said = [(one.kind, one.bus, one.to_bus) for one in run.events() if one.kind != "voltage_limit"]
    assert said == [
        ("load_step", 34, None),
        ("line_open", 76, 77),
        ("short_circuit", 46, None),
        ("short_circuit", 94, 95),
        ("line_open", 94, 95),
    ]


def test_a_split_that_breakers_report_only_in_part_is_one_event_and_so_is_its_end(fleet_of):
    pytest.importorskip("andes")
    area = [*range(74, 113), 118]
    run = Watched(fleet_of("ieee118"), 5, STILL).wait(4).do("split", buses=area, for_s=3).wait(6)
    (island,) = (one for one in run.events() if "limit" not in one.kind)
    assert (list(island.buses), seconds(island.start_ns), seconds(island.end_ns)) == (area, 4, 7)
