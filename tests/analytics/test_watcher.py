"""Each expected event is what the test did to the simulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from watched import Watched, seconds

import gridtwin
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watcher import Watcher
from gridtwin.phasors.events import decode_event, encode_event
from gridtwin.simulation.scenario import Faults, load_scenario

DEEDS = {
    "reported line": ("trip_line", {"bus": 2, "to_bus": 6}, "line_open", "Line 2–6 opened under"),
    "unreported line": (
        *("trip_line", {"bus": 6, "to_bus": 7, "reported": False}),
        *("line_open", "unreported"),
    ),
    "unmeasured line": ("trip_line", {"bus": 5, "to_bus": 7}, "line_open", "Line 5–7 opened"),
    "generator": ("trip_generator", {"bus": 2}, "generator_trip", "generation at bus 2 tripped"),
    "clock": ("clock_offset", {"bus": 6, "offset_ms": 0.3}, "pmu_wrong", "clock 0.3 ms ahead"),
    "ratio": ("ratio_error", {"bus": 27, "ratio": 0.8}, "pmu_wrong", "reads 20% too low"),
    "freeze": ("freeze", {"bus": 12}, "pmu_wrong", "repeats its last values"),
    "phasor": ("outlier", {"bus": 10}, "pmu_wrong", "misreads voltage at 10"),
    "silence": ("silence", {"bus": 15}, "pmu_silent", "PMU at bus 15 is silent"),
}


@pytest.mark.parametrize(
    ("deed", "rate_hz"), [*((deed, 5) for deed in DEEDS), ("unmeasured line", 240), ("clock", 25)]
)
def test_one_cause_is_one_event_with_its_place_start_and_end_within_a_second(deed, rate_hz, ieee30):
    action, keys, kind, words = DEEDS[deed]
    run = Watched(ieee30, rate_hz).wait(3).do(action, for_s=2, **keys).wait(3.2)
    (event,) = run.events()
    assert (event.kind, event.bus, event.to_bus) == (kind, keys["bus"], keys.get("to_bus"))
    assert words in event.text
    assert (seconds(event.start_ns), seconds(event.end_ns)) == pytest.approx((3, 5), abs=0.05)
    assert run.told_s[event.id] < 4
    assert decode_event(encode_event("run", event)) == ("run", event)


def test_loads_that_step_are_named_with_their_size(ieee30):
    run = Watched(ieee30).wait(3).do("load_step", bus=21, factor=2).wait(4)
    before_mw = 17.5 * np.array([0.63, 1.1])  # The case's load, over the scenario's range.
    at_a_bus, everywhere = run.do("load_step", factor=0.9).wait(1).events()
    assert (at_a_bus.kind, at_a_bus.bus, everywhere.kind) == ("load_step", 21, "load_step")
    assert before_mw[0] < at_a_bus.values["step_mw"] < before_mw[1]
    assert everywhere.bus is None
    assert everywhere.values["step_share"] == pytest.approx(-0.1, abs=0.02)


def test_the_model_follows_an_unmeasured_line_through_a_restart_until_it_recloses(ieee30):
    row = ieee30.network.branch_row(3, 4)
    run = Watched(ieee30, estimator="guided").wait(3).do("trip_line", bus=3, to_bus=4).wait(1)
    assert run.watcher.open_branches.tolist() == [row]
    assert run.watcher.disturbed
    run.wait(1).restart().wait(6)
    assert run.estimate.snapshot.open_branches.tolist() == [row]
    assert not run.watcher.disturbed
    (event,) = run.do("reclose_line").wait(2).events()
    assert (seconds(event.start_ns), seconds(event.end_ns)) == (3, 11)
    assert not len(run.watcher.open_branches)


@pytest.mark.parametrize("line", [(5, 7), (3, 4)])
def test_an_unmeasured_line_that_recloses_while_nothing_is_heard_is_found_closed(line, ieee30):
    run = Watched(ieee30, estimator="guided").wait(3)
    run.do("trip_line", bus=line[0], to_bus=line[1]).wait(8)
    (event,) = run.do("reclose_line").wait(11, heard=False).wait(4).events("line_open")
    assert (event.bus, event.to_bus) == line
    assert (seconds(event.start_ns), seconds(event.end_ns)) == pytest.approx((3, 22), abs=1.1)
    assert not len(run.watcher.open_branches)


def test_a_line_that_was_wrongly_found_open_is_given_up(ieee30):
    run = Watched(ieee30, estimator="robust").wait(3).do("trip_line", bus=3, to_bus=4).wait(1)
    run.news = [replace(event, bus=21, to_bus=22) for event in run.events()]
    (event,) = run.do("reclose_line").restart().wait(4).events()
    assert (event.bus, event.to_bus, event.end_ns is None) == (21, 22, False)
    assert not run.estimate.main.status.any()


def test_a_case_that_is_a_little_wrong_closes_no_line_that_stays_open(fleet_of):
    run = Watched(fleet_of("ieee118"), 10, "field", "guided").wait(4)
    (event,) = run.do("trip_line", bus=27, to_bus=28).wait(25).events("line_open")
    assert (event.bus, event.to_bus, event.end_ns) == (27, 28, None)


@pytest.mark.parametrize("heard_s", [0.25, 0.3, 0.35, 0.4])
@pytest.mark.parametrize("calm_s", [3, 3.05, 4.05, 5.05])
def test_a_clock_that_jumps_as_its_pmu_falls_silent_opens_no_line(calm_s, heard_s, ieee30):
    run = Watched(ieee30, 20).wait(calm_s).do("clock_offset", bus=10).wait(heard_s)
    events = run.do("silence", bus=10).wait(1.5).events()
    assert {(event.kind, event.bus) for event in events} <= {("pmu_wrong", 10), ("pmu_silent", 10)}


@pytest.mark.parametrize("bus", [1, 12, 27])
@pytest.mark.parametrize("span_s", [0.4, 0.45, 0.5])
def test_a_phasor_that_is_wrong_for_half_a_second_is_no_event_on_the_grid(span_s, bus, ieee30):
    run = Watched(ieee30, 20, estimator="robust").wait(4).do("outlier", bus=bus, for_s=span_s)
    events = run.wait(6).events()
    assert {(event.kind, event.end_ns is None) for event in events} <= {("pmu_wrong", False)}


@pytest.mark.parametrize("start_s", [0, 4])
def test_a_phasor_that_no_other_checks_is_wrong_only_until_it_is_right_again(start_s, ieee30):
    run = Watched(ieee30, estimator="robust").wait(start_s)
    events = run.do("outlier", bus=25, to_bus=26, for_s=8).wait(13).events()
    lasted = [("The PMU at bus 25 misreads current 25→26.", 4, 12)] if start_s else []
    assert [(one.text, seconds(one.start_ns), seconds(one.end_ns)) for one in events] == lasted


def test_outliers_dropouts_and_a_burst_of_noise_are_no_events(ieee30):
    faults = Faults(outliers=0.04, dropouts=0.05)
    scenario = load_scenario("clean").model_copy(update={"faults": faults})
    run = Watched(ieee30, 5, scenario, "guided").wait(40).do("noise", scale=8, for_s=8).wait(15)
    assert run.events() == run.events("voltage_limit") == []


def test_what_was_wrong_from_the_start_is_found_without_a_step(fleet_of):
    run = Watched(fleet_of("ieee14", "all"), estimator="guided")
    run.do("trip_line", bus=1, to_bus=5, reported=False).do("clock_offset", bus=13, offset_ms=-1)
    line, clock = sorted(run.wait(7).events(), key=lambda event: event.kind)
    assert (line.kind, line.bus, line.to_bus) == ("line_open", 1, 5)
    assert (clock.pmu, clock.values["clock_offset_ms"]) == ("PMU 13", pytest.approx(-1, abs=0.05))


@pytest.mark.parametrize("pause_s", [0.3, 1])
def test_faults_piled_on_one_pmu_all_end_once_it_is_restored(pause_s, ieee30):
    run = Watched(ieee30, estimator="guided").wait(3).do("outlier", bus=10, for_s=5).wait(1.2)
    run.do("clock_offset", bus=10).wait(pause_s).do("restore", bus=10).wait(7)
    assert {(event.bus, event.end_ns is None) for event in run.events()} == {(10, False)}


@pytest.mark.parametrize("pauses_s", [(0.15, 0.1, 0.1, 0.3, 0.7), (1, 0.15, 0.35, 0.55, 0.05)])
def test_the_fault_that_outlasts_a_pile_is_named_though_it_began_in_a_disturbance(pauses_s, ieee30):
    calm, heard, silent, both, scaled = pauses_s
    run = Watched(ieee30, 20, "default", "robust").wait(3).do("trip_line", bus=2, to_bus=6).wait(3)
    run.do("reclose_line", bus=2, to_bus=6).wait(calm)
    run.do("clock_offset", bus=10, offset_ms=0.5).wait(heard)
    run.do("silence", bus=10, for_s=silent + both).wait(silent)
    run.do("ratio_error", bus=10, for_s=both + scaled).wait(12)
    (event,) = (event for event in run.events() if event.end_ns is None)
    assert (event.kind, event.bus) == ("pmu_wrong", 10)
    assert event.values["clock_offset_ms"] == pytest.approx(0.5, abs=0.05)
    assert event.values["ratio"] == pytest.approx(1, abs=0.02)


def test_a_blind_spell_names_every_bus_that_was_blind_in_it(ieee30):
    run = Watched(ieee30).wait(1).do("silence", bus=18, for_s=2).wait(1)
    (event,) = run.do("silence", bus=27, for_s=2).wait(3.5).events("unobserved")
    # In the paper's fleet only the PMU at 18 sees bus 19, and only that at 27 sees 29 and 30.
    assert (event.buses, seconds(event.start_ns), seconds(event.end_ns)) == ((19, 29, 30), 1, 4)


def test_the_silence_of_all_is_one_event_and_no_single_pmus_fault(ieee30):
    run = Watched(ieee30).wait(2)
    assert run.watcher.pass_time(10**9) == run.watcher.pass_time(2 * 10**9) == []
    (raised,) = run.watcher.pass_time(5 * 10**9)
    (ended,) = run.wait(5, heard=False).wait(2).events()
    assert (raised.id, raised.pmu, raised.end_ns) == (ended.id, None, None)
    assert (seconds(ended.start_ns), seconds(ended.end_ns)) == (2, 7)


def test_limits_are_the_users_and_neighbours_out_of_band_are_one_event(ieee30):
    limits = [{"bus": 27, "to_bus": 28, "rating_mva": 25}]
    run = Watched(ieee30, min_vm_pu=0.96, limits=limits).wait(3)
    run.do("load_step", bus=30, factor=4.5, for_s=2).wait(1.5)
    true_pu = np.abs(run.step.truth.voltage_pu)
    low, overload = (run.wait(2).events(kind) for kind in ("voltage_limit", "overload"))
    assert [(one.bus, seconds(one.start_ns), seconds(one.end_ns)) for one in low] == [(30, 3, 5)]
    assert {29, 30} <= set(low[0].buses) <= set(ieee30.network.buses.number[true_pu < 0.96])
    assert low[0].values["vm_pu"] == pytest.approx(true_pu.min(), abs=0.015)
    assert [(one.bus, one.to_bus, seconds(one.end_ns)) for one in overload] == [(28, 27, 5)]


def test_a_frequency_that_hovers_at_its_limit_is_one_event(ieee30):
    run = Watched(ieee30).wait(0.1)
    for slot, frequency_hz in enumerate([50] * 10 + [49.7] * 10 + [49.79, 49.81] * 20 + [50] * 10):
        snapshot = replace(run.estimate.snapshot, slot=run.step.truth.slot + 1 + slot)
        snapshot = replace(snapshot, frequency_hz=frequency_hz)
        run.news += run.watcher.add_estimate(replace(run.estimate, snapshot=snapshot))
    (event,) = run.events()
    assert event.text == "The frequency is too low: down to 49.70 Hz, against a limit of 49.8."
    assert (seconds(event.start_ns), seconds(event.end_ns)) == (1.1, 6.1)


def test_a_users_detector_raises_events_and_a_broken_one_stops_no_other(
    ieee30, tmp_path, monkeypatch
):
    page = (Path(__file__).parents[2] / "docs" / "events.md").read_text()
    example = page.split("```python\n")[1].split("```")[0]
    broken = "class Broken(gridtwin.Detector):\n    def check(self, estimate): return [1 / 0]\n"
    odd = "class Odd(Broken):\n    def check(self, estimate): yield gridtwin.Finding('A b', '')\n"
    (tmp_path / "own_detectors.py").write_text(f"{example}\n{broken}{odd}")
    monkeypatch.syspath_prepend(tmp_path)
    names = [f"own_detectors:{name}" for name in ("Broken", "Odd", "WideAngle")]
    run = Watched(ieee30, detectors=names).wait(3).do("trip_line", bus=1, to_bus=2, for_s=2).wait(3)
    broken, odd, line, wide = run.events()
    assert "Broken fails with ZeroDivisionError" in broken.text
    assert "kind is wrong" in odd.text
    assert (line.kind, wide.kind, wide.bus) == ("line_open", "wide_angle", 1)
    assert (seconds(wide.start_ns), seconds(wide.end_ns)) == (3, 5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"detectors": "json:JSONDecoder"}, "subclass of gridtwin.Detector"),
        ({"limits": [{"bus": 99, "min_vm_pu": 0.9}]}, "watch.limits: Grid ieee30 has no bus 99"),
        ({"min_vm_pu": 1.2}, "above 1.2 pu and below"),
    ],
)
def test_settings_that_cannot_hold_are_refused_at_once(settings, words, ieee30):
    with pytest.raises(gridtwin.InputError, match=words):
        Watcher(ieee30, WatchSettings(**settings))


def test_a_case_and_instruments_that_are_a_little_wrong_blame_nothing_and_hide_nothing(ieee30):
    run = Watched(ieee30, 5, "field", "guided").wait(30)
    # Until it has learned, guided distrusts a healthy current, and says that bus 3 is not observed.
    assert {event.kind for event in run.news} <= {"unobserved"}
    (event,) = run.do("trip_line", bus=5, to_bus=7, for_s=6).wait(14).events()
    assert (event.kind, event.bus, event.to_bus, seconds(event.end_ns)) == ("line_open", 5, 7, 36)


def test_a_line_that_trips_again_and_again_never_comes_to_seem_usual(ieee30):
    run = Watched(ieee30, 5).wait(3)
    for _ in range(14):
        run.do("trip_line", bus=5, to_bus=7, for_s=2).wait(4)
    assert [(event.bus, event.to_bus) for event in run.events()] == [(5, 7)] * 14


def test_a_wrong_ratio_is_named_where_the_estimator_believes_the_currents(fleet_of):
    run = Watched(fleet_of("ieee118"), estimator="guided").wait(3)
    (event,) = run.do("ratio_error", bus=9, ratio=1.1).wait(4).events()
    assert (event.text, event.end_ns) == ("The PMU at bus 9 reads 10% too high.", None)
