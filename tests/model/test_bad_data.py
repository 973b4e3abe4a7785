"""`robust` and `guided` when PMUs fail or lie."""

from dataclasses import replace

import numpy as np
import pytest
from grids import chain, channel, fleet_with, samples, with_phasors

from gridtwin.fleet.fleet import fleet_at
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.estimates import Status, mean_squared_error
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.power_flow import Loading, PowerFlow
from gridtwin.simulation.scenario import Scenario, parse_event
from gridtwin.simulation.simulator import Simulator

SIGMA = 1e-5**0.5


@pytest.fixture(scope="module", params=["robust", "guided"])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def estimator(name, ieee30):
    return load_estimator(name, ieee30)


def after(fleet, count=20, **event):
    simulator = Simulator(fleet, Scenario())
    simulator.apply(parse_event(event))
    return [simulator.step() for _ in range(count)]


def error(estimator, steps):
    states = estimator.estimate_batch([step.snapshot for step in steps])
    pairs = zip(states, steps, strict=True)
    return np.mean([mean_squared_error(s.voltage_pu, step.truth.voltage_pu) for s, step in pairs])


@pytest.mark.parametrize("label", ["voltage at 12", "current 6→9", "current 15→18"])
def test_a_20_sigma_error_on_a_redundant_phasor_is_named(estimator, ieee30, label):
    snapshot, row = samples(ieee30, 1)[0].snapshot, channel(ieee30, label)
    value = snapshot.phasors[row]
    state = estimator.estimate(with_phasors(snapshot, row, value * (1 + 20 * SIGMA / abs(value))))
    assert list(state.distrusted) == [row]
    assert row not in state.critical


def test_a_phasor_that_nothing_can_check_is_reported_as_critical(name):
    fleet = fleet_with(chain(3), 1, 1, (1, 2), (2, 1), (2, 3))
    network = replace(
        fleet.network, buses=replace(fleet.network.buses, load_pu=np.r_[0, 1, 1] + 0j)
    )
    fleet = replace(fleet, network=network)
    phasors = fleet.measure(PowerFlow(network).solve(Loading()))
    phasors[4] += 20 * SIGMA
    state = load_estimator(name, fleet).estimate(Snapshot(0, phasors))
    assert (list(state.critical), list(state.distrusted)) == ([4], [])


def test_buses_of_lost_pmus_are_inferred_and_say_how_uncertain_they_are(estimator, ieee30):
    sample, network = samples(ieee30, 1)[0], ieee30.network
    lost = np.isin(network.buses.number[ieee30.channels.bus], (15, 18))
    whole = estimator.estimate(sample.snapshot)
    state = estimator.estimate(with_phasors(sample.snapshot, lost, np.nan))
    inferred = state.status == Status.INFERRED
    assert list(network.buses.number[inferred]) == [18, 19, 23]
    assert (state.sigma_pu[inferred] > 1.2 * whole.sigma_pu[inferred]).all()
    assert (np.abs(state.voltage_pu - sample.truth.voltage_pu) < 3 * state.sigma_pu).all()


def test_an_island_with_no_measured_voltage_has_no_value(name):
    fleet = fleet_at(chain(4), np.array([0, 1]))
    snapshot = Snapshot(0, fleet.measure(np.ones(4, complex), np.array([1])), np.array([1]))
    state = load_estimator(name, fleet).estimate(snapshot)
    assert list(state.status) == [Status.OBSERVED] * 2 + [Status.UNOBSERVABLE] * 2
    assert np.isnan(state.voltage_pu[2:]).all() and np.isnan(state.sigma_pu[2:]).all()


def test_a_line_reported_open_leaves_the_model_and_returns_to_it(estimator, ieee30):
    steps = after(ieee30, 60, kind="trip_line", bus=2, to_bus=6, for_s=0.5)
    assert [len(step.snapshot.open_branches) for step in steps] == [1] * 30 + [0] * 30
    assert error(estimator, steps) < 3e-6
    states = estimator.estimate_batch([step.snapshot for step in steps])
    assert sum(len(state.distrusted) + len(state.suspect_branches) for state in states) <= 2


@pytest.mark.parametrize("line", [(2, 6), (12, 15), (1, 2), (6, 7), (10, 21)])
def test_guided_names_a_line_that_opens_unreported_and_not_its_pmus(ieee30, line):
    guided, row = load_estimator("guided", ieee30), ieee30.network.branch_row(*line)
    steps = after(ieee30, kind="trip_line", bus=line[0], to_bus=line[1], reported=False)
    states = guided.estimate_batch([step.snapshot for step in steps])
    assert sum(list(state.suspect_branches) == [row] for state in states) >= 18
    assert sum(len(state.distrusted) for state in states) <= 2
    assert error(guided, steps) < 5e-6


@pytest.mark.parametrize(
    "event",
    [
        {"kind": "clock_offset", "bus": 10, "offset_ms": 0.5},
        {"kind": "ratio_error", "bus": 6, "ratio": 1.2},
    ],
)
def test_guided_stays_right_when_a_whole_pmu_lies(ieee30, event):
    steps = after(ieee30, **event)
    guided, wls = (error(load_estimator(name, ieee30), steps) for name in ("guided", "wls"))
    assert guided < 5e-6 < wls / 10


@pytest.mark.parametrize(
    "event", [{"kind": "trip_generator", "bus": 2}, {"kind": "load_step", "bus": 21, "factor": 3}]
)
def test_guided_lets_a_real_event_overrule_the_case(ieee30, event):
    guided, steps = load_estimator("guided", ieee30), after(ieee30, **event)
    assert error(guided, steps) < 3e-6
    assert sum(len(guided.estimate(step.snapshot).distrusted) for step in steps) <= 2
