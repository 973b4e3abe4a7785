import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grids import channel, with_injections

from gridtwin.errors import InputError
from gridtwin.grid.cases import load_grid
from gridtwin.simulation import power_flow
from gridtwin.simulation.plants.choice import make_plant
from gridtwin.simulation.power_flow import Loading, PowerFlow
from gridtwin.simulation.scenario import Scenario, load_scenario, parse_event
from gridtwin.simulation.simulator import Simulator

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(fleet, count, seed=None, **scenario):
    simulator = Simulator(fleet, Scenario(**scenario), seed)
    return [simulator.step() for _ in range(count)]


def phasors_of(steps):
    return np.array([step.snapshot.phasors for step in steps])


def power_at(fleet, step, bus):
    network, voltage = fleet.network, step.truth.voltage_pu
    power = voltage * (network.admittance(step.truth.open_branches) @ voltage).conj()
    return power[network.bus_row(bus)]


@pytest.mark.parametrize("case", ["case14test", "case30test"])
def test_power_flow_matches_an_independent_solver(reference_data, case):
    folder = reference_data / "powerflow"
    solved = json.loads((folder / f"{case}.powerflow.json").read_text())
    network = load_grid(folder / f"{case}.m")
    # With the solved dispatch there is no imbalance for the simulator to share out.
    generators = replace(network.generators, power_pu=np.array(solved["generatorActive"]) + 0j)
    generators.power_pu.imag = network.generators.power_pu.imag
    voltage = PowerFlow(replace(network, generators=generators)).solve(Loading())
    expected = np.array(solved["voltageMagnitude"]) * np.exp(1j * np.array(solved["voltageAngle"]))
    assert np.abs(voltage - expected).max() < 1e-8


def test_key_frames_by_one_jacobian_are_those_of_newtons_method(fleet_of, monkeypatch):
    def truths():
        simulator = Simulator(replace(fleet_of("ieee118"), rate_hz=1), load_scenario("default"))
        sent = simulator.send(6)
        simulator.apply(parse_event({"kind": "trip_line"}))
        return np.array([one.truth.voltage_pu for one in sent + simulator.send(6)])

    by_newton, calls, solve = truths(), [], power_flow.solve_power_flow
    monkeypatch.setattr(power_flow, "CHORD_BUSES", 0)
    monkeypatch.setattr(power_flow, "solve_power_flow", lambda *a: calls.append(1) or solve(*a))
    assert np.abs(truths() - by_newton).max() < 1e-8
    assert len(calls) == 3


@pytest.mark.parametrize("scenario", ["default", "storm"])
def test_a_run_is_the_same_however_many_slots_are_asked_for_at_once(ieee30, scenario):
    single, together = (Simulator(ieee30, load_scenario(scenario)) for _ in range(2))
    for sent in [one for slots in (1, 200, 7, 400) for one in together.send(slots)]:
        step = single.step()
        assert (sent.truth.voltage_pu == step.truth.voltage_pu).all()
        assert (sent.bad & np.isfinite(step.snapshot.phasors) == step.bad).all()
        for ours, theirs in zip(sent.deliveries, step.deliveries, strict=True):
            assert (ours.delay_s, ours.frames.slot) == (theirs.delay_s, theirs.frames.slot)
            np.testing.assert_allclose(ours.frames.phasors, theirs.frames.phasors, 1e-12)


def test_a_case_without_a_solved_power_flow_is_simulated(reference_data):
    network = load_grid(reference_data / "grids" / "pglib_opf_case300_ieee.m")
    magnitude = np.abs(PowerFlow(network).solve(Loading(0.85)))
    assert magnitude.min() > 0.75 and magnitude.max() < 1.15


def test_between_key_frames_empty_buses_inject_nothing_and_phasors_are_exact(ieee30):
    for step in run(ieee30, 300, noise={"scale": 0})[::7]:
        assert max(abs(power_at(ieee30, step, bus)) for bus in (6, 9, 22, 25, 27, 28)) < 1e-6
        currents = ieee30.network.branch_currents(step.truth.voltage_pu)
        measured = step.snapshot.phasors[channel(ieee30, "current 6→2")]
        assert measured == pytest.approx(currents[ieee30.network.branch_row(2, 6), 1])


def test_angles_turn_as_the_frequency_says_and_loads_move_smoothly_and_widely(ieee30):
    flow, scenario = PowerFlow(ieee30.network), Scenario(load={"period_s": 60})
    plant = make_plant(flow, scenario, 10, np.random.default_rng(0).spawn(1)[0])
    offset_hz = np.array([plant.advance(slot / 10).frequency_hz[0] - 60 for slot in range(600)])
    steps = run(replace(ieee30, rate_hz=10), 600, load={"period_s": 60})
    slack = np.array([step.truth.voltage_pu[0] for step in steps])
    reported_hz = [step.snapshot.frequency_hz - 60 for step in steps]
    assert 2e-4 < np.std(reported_hz - offset_hz) < 5e-4  # The median of ten with σ = 1 mHz.
    turned_hz = np.angle(slack[1:] / slack[:-1]) / (2 * np.pi) * 10
    assert turned_hz == pytest.approx((offset_hz[1:] + offset_hz[:-1]) / 2, abs=1e-5)
    assert np.ptp(offset_hz) > 0.01
    supply = np.array([power_at(ieee30, step, 1).real for step in steps[::5]])
    assert np.ptp(supply) > 0.25 * supply.mean() > 15 * np.abs(np.diff(supply)).max()


@pytest.mark.parametrize(("tails", "kurtosis"), [(None, (2.9, 3.1)), (6, (4.5, 9))])
def test_noise_is_polar_with_the_declared_variance(ieee30, tails, kurtosis):
    steps = run(ieee30, 1000, noise={"tails": tails})
    exact = ieee30.measure(np.array([step.truth.voltage_pu for step in steps]))
    measured = phasors_of(steps)
    large = np.abs(exact) > 0.05
    for error in ((np.abs(measured) - np.abs(exact))[large], np.angle(measured / exact)[large]):
        assert error.var() == pytest.approx(1e-5, rel=0.05)
        assert kurtosis[0] < np.mean(error**4) / error.var() ** 2 < kurtosis[1]


def test_random_faults_come_at_their_stated_rates(ieee30):
    links = {"delay_ms": 10, "stragglers": 0.05, "duplicates": 0.03}
    steps = run(ieee30, 2000, faults={"dropouts": 0.1, "outliers": 0.02}, links=links)
    present = np.isfinite(phasors_of(steps))
    assert 1 - present.mean() == pytest.approx(0.1, rel=0.1)
    assert sum(step.bad.sum() for step in steps) / present.sum() == pytest.approx(0.02, rel=0.1)
    sent = sum(10 - len(step.snapshot.missing_pmus) for step in steps)
    deliveries = [delivery for step in steps for delivery in step.deliveries]
    frames = sum(len(delivery.frames.pmus) for delivery in deliveries)
    assert frames / sent - 1 == pytest.approx(0.03, rel=0.15)
    assert sum(d.delay_s > 0.01 for d in deliveries) / sent == pytest.approx(0.08, rel=0.15)


def test_bursts_last_their_stated_time(ieee30):
    silent = np.isnan(phasors_of(run(ieee30, 3000, faults={"bursts": 0.2, "burst_s": 0.2})))
    assert silent.mean() == pytest.approx(0.2, rel=0.15)
    assert silent.sum() / (silent[1:] > silent[:-1]).sum() == pytest.approx(12, rel=0.15)


def test_delivered_frames_hold_exactly_the_snapshot(ieee30):
    scenario = load_scenario("storm").model_dump()
    for step in run(ieee30, 450, **scenario):
        rebuilt = np.full(50, np.nan, complex)
        for frames in (d.frames for d in step.deliveries if d.frames.slot == step.snapshot.slot):
            rebuilt[ieee30.channels_of(frames.pmus)] = frames.phasors
        np.testing.assert_array_equal(rebuilt, step.snapshot.phasors)


def test_a_slower_pmu_is_not_missing_between_its_frames(ieee30):
    fleet = replace(ieee30, pmus=replace(ieee30.pmus, stride=np.r_[2, np.ones(9, int)]))
    steps = run(fleet, 4)
    assert [len(step.deliveries[0].frames.pmus) for step in steps] == [10, 9, 10, 9]
    assert not any(len(step.snapshot.missing_pmus) for step in steps)


def test_a_seed_repeats_a_run_and_another_does_not(ieee30):
    scenario = load_scenario("default").model_dump(exclude={"seed"})
    first, again, other = (phasors_of(run(ieee30, 200, seed, **scenario)) for seed in (4, 4, 5))
    np.testing.assert_array_equal(first, again)
    assert np.nanmin(np.abs(first - other)) > 0


def test_what_was_done_live_is_saved_as_a_scenario_that_repeats_it(ieee30, tmp_path):
    done = {
        5: {"kind": "trip_line", "for_s": 0.3},
        9: {"kind": "silence", "bus": 12},
        14: {"kind": "outlier", "bus": 6, "to_bus": 8},
        20: {"kind": "restore"},
        23: {"kind": "load_step", "factor": 1.2},
        31: {"kind": "noise", "scale": 3},
    }
    live, steps = Simulator(ieee30, load_scenario("default"), seed=3), []
    for number in range(50):
        if number in done:
            live.apply(parse_event(done[number]))
        steps.append(live.step())
    (tmp_path / "saved.toml").write_text(live.scenario.to_toml())
    repeat = Simulator(ieee30, load_scenario(tmp_path / "saved.toml"))
    repeated = phasors_of([repeat.step() for _ in steps])
    np.testing.assert_allclose(repeated, phasors_of(steps), atol=1e-7)
    assert [event.kind for event in live.in_force] == ["load_step", "noise"]


def test_pmu_events_strike_their_pmu_for_their_time(ieee30):
    events = [
        {"kind": "silence", "bus": 1, "at_s": 0.1, "for_s": 0.05, "every_s": 0.2},
        {"kind": "clock_offset", "bus": 2, "offset_ms": 1},
        {"kind": "ratio_error", "bus": 6, "ratio": 1.2},
        {"kind": "freeze", "bus": 9, "at_s": 0.1},
        {"kind": "clock_offset", "bus": 10, "offset_ms": 3_600_000},
    ]
    steps, healthy = run(ieee30, 24, events=events), phasors_of(run(ieee30, 24))
    rows = [channel(ieee30, f"voltage at {bus}") for bus in (1, 2, 6, 9, 12)]
    silent, turned, scaled, frozen, spared = phasors_of(steps)[:, rows].T
    assert list(np.flatnonzero(np.isnan(silent))) == [6, 7, 8, 18, 19, 20]
    assert np.degrees(np.angle(turned / healthy[:, rows[1]])) == pytest.approx(-21.6)
    assert scaled == pytest.approx(1.2 * healthy[:, rows[2]])
    assert (frozen[6:] == healthy[5, rows[3]]).all()
    assert spared == pytest.approx(healthy[:, rows[4]])
    assert steps[0].bad[rows].tolist() == [False, True, True, False, False]
    assert {d.frames.slot: len(d.frames.pmus) for d in steps[0].deliveries} == {0: 9, 216_000: 1}


def test_grid_events_change_the_true_state(ieee30):
    events = [
        {"kind": "load_step", "bus": 21, "factor": 2, "at_s": 0.1},
        {"kind": "trip_generator", "bus": 2, "at_s": 0.1},
        {"kind": "trip_line", "bus": 6, "to_bus": 2, "at_s": 0.1},
        {"kind": "reclose_line", "bus": 2, "to_bus": 6, "at_s": 0.2},
    ]
    still = {"level": 1, "swing": 0, "spread": 0, "redispatch": 0}
    before, during, later = run(ieee30, 13, events=events, load=still, noise={"scale": 0})[::6]
    assert power_at(ieee30, before, 21) == pytest.approx(-0.175 - 0.112j)
    assert power_at(ieee30, during, 21) == pytest.approx(-0.35 - 0.224j)
    assert power_at(ieee30, during, 2) == pytest.approx(-0.217 - 0.127j)
    ends = [channel(ieee30, label) for label in ("current 2→6", "current 6→2")]
    assert list(np.flatnonzero(during.deliveries[0].frames.breaker_open)) == ends
    assert not during.snapshot.phasors[ends].any() and later.snapshot.phasors[ends].all()


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"kind": "load_step", "factor": 20}, "no solution"),
        ({"kind": "trip_line", "bus": 25, "to_bus": 26}, "cut a part of the grid off"),
        ({"kind": "trip_line", "bus": 1, "to_bus": 30}, "no branch between"),
        ({"kind": "trip_line", "bus": 1}, "both bus and to_bus"),
        ({"kind": "trip_generator", "bus": 1}, "slack"),
        ({"kind": "silence", "bus": 3}, "Bus 3 has no PMU"),
        ({"kind": "silence", "bus": 99}, "no bus 99"),
        ({"kind": "load_step", "bus": 6}, "Bus 6 has no load"),
    ],
)
def test_an_impossible_event_is_refused_and_the_run_goes_on_unchanged(ieee30, event, cause):
    simulator = Simulator(ieee30, Scenario())
    with pytest.raises(InputError, match=cause):
        simulator.apply(parse_event(event))
    steps = [simulator.step() for _ in range(3)]
    np.testing.assert_array_equal(phasors_of(steps), phasors_of(run(ieee30, 3)))
    assert simulator.scenario.events == ()


def test_a_users_fault_class_is_applied_and_labelled(ieee30, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    drifted = run(ieee30, 121, **load_scenario(EXAMPLES / "drift.toml").model_dump())[-1]
    turned = np.angle(drifted.snapshot.phasors / run(ieee30, 121)[-1].snapshot.phasors, deg=True)
    at_12 = ieee30.network.buses.number[ieee30.channels.bus] == 12
    assert turned == pytest.approx(4.0 * at_12)
    assert list(drifted.bad) == list(at_12)


def test_an_injection_reads_its_load_whatever_line_is_open_and_can_have_an_outlier(ieee30):
    fleet = with_injections(ieee30, 10)
    events = [
        {"kind": "trip_line", "bus": 10, "to_bus": 21, "at_s": 0.1},
        {"kind": "outlier", "bus": 10, "to_bus": "injection", "at_s": 0.2},
    ]
    load = {"level": 1, "swing": 0, "spread": 0}
    simulator = Simulator(fleet, Scenario(load=load, noise={"scale": 0}, events=events))
    steps = [simulator.step() for _ in range(13)]
    rows = [channel(fleet, "voltage at 10"), channel(fleet, "injection at 10")]
    voltage, current = np.array([step.snapshot.phasors[rows] for step in steps]).T
    np.testing.assert_allclose((voltage * current.conj())[:12], -0.058 - 0.02j, atol=1e-5)
    assert steps[-1].bad.nonzero()[0].tolist() == rows[1:]
