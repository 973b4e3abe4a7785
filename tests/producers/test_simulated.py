from dataclasses import replace
from itertools import pairwise

import numpy as np
from streams import at_ms

from gridtwin.producers.remote import Remote
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.simulation.scenario import Scenario, load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.transport.control import Request


class SloppyClock:
    """Every sleep lasts longer than asked."""

    def __init__(self, extra_ms):
        self.now_ns = at_ms(123.456)
        self.extra_ns = round(extra_ms * 1e6)

    def sleep(self, seconds):
        self.now_ns += round(seconds * 1e9) + self.extra_ns


def paced(fleet, scenario, duration_s, clock):
    simulator = Simulator(fleet, load_scenario(scenario), 1)
    return SimulatedFleet(simulator, duration_s, lambda: clock.now_ns, clock.sleep)


def test_oversleeping_does_not_add_up_to_drift(ieee30, caplog):
    clock = SloppyClock(extra_ms=2)
    source = paced(ieee30, "clean", 10, clock)
    left = [(a.truth.slot, clock.now_ns) for a in source.arrivals() if a.truth]
    slots, times_ns = np.array(left).T
    lateness_ms = times_ns / 1e6 - slots * 1000 / 60
    assert np.array_equal(slots, slots[0] + np.arange(600))
    assert lateness_ms.min() > -0.001 and lateness_ms.max() < 2.001
    assert not caplog.records


def test_a_lost_grid_costs_no_slot_and_is_an_event(ieee30):
    fault = {"kind": "short_circuit", "bus": 1, "reactance_pu": 0, "for_s": 0.9}
    simulator = Simulator(ieee30, Scenario(plant={"kind": "dynamic"}, events=[fault]))
    clock, events = SloppyClock(0), []
    source = SimulatedFleet(simulator, 3, lambda: clock.now_ns, clock.sleep)
    source.remote = Remote("run", [].append, events.append)
    assert sum(arrival.truth is not None for arrival in source.arrivals()) == 180
    assert events[0].text.startswith("Simulator: The generator 1 at bus 1")


def test_a_grid_that_the_power_flow_loses_is_said_to_be_frozen_for_as_long(ieee30):
    load = {"level": 0.8, "swing": 0.25, "period_s": 10, "spread": 0, "redispatch": 0}
    simulator = Simulator(replace(ieee30, rate_hz=5), Scenario(load=load), seed=3)
    clock, events = SloppyClock(0), []
    source = SimulatedFleet(simulator, 12, lambda: clock.now_ns, clock.sleep)
    source.remote = Remote("run", [].append, events.append)
    source.remote.submit(Request(run="run", id="1", event={"kind": "load_step", "factor": 3}))
    truths = [arrival.truth for arrival in source.arrivals() if arrival.truth]
    asked, frozen, thawed = events[:3]
    assert asked.text == "Operator: all loads ×3" and "grid is frozen" in frozen.text
    assert thawed == replace(frozen, end_ns=thawed.end_ns)
    meanwhile = [one for one in truths if frozen.start_ns <= one.slot * 2 * 10**8 < thawed.end_ns]
    assert np.ptp([abs(one.voltage_pu[29]) for one in meanwhile]) < 1e-9 and len(meanwhile) > 3


def test_arrivals_are_in_time_order_with_heartbeats_between(ieee30):
    arrivals = list(paced(ieee30, "storm", 2, SloppyClock(0)).arrivals())
    gaps_ms = [(b.time_ns - a.time_ns) / 1e6 for a, b in pairwise(arrivals)]
    slots = [frames.slot for arrival in arrivals for frames in arrival.frames]
    assert min(gaps_ms) >= 0 and max(gaps_ms) <= 10
    assert slots != sorted(slots)


def test_the_end_of_a_wait_for_a_missing_frame_has_an_arrival_of_its_own(ieee30):
    clock, wait_ns = SloppyClock(0), 4_000_000
    simulator = Simulator(ieee30, load_scenario("default"), 1)
    source = SimulatedFleet(simulator, 4, lambda: clock.now_ns, clock.sleep, wait_ns)
    arrivals = list(source.arrivals())
    short = [a for a in arrivals if a.truth and sum(len(f.pmus) for f in a.frames) < 10]
    assert len(short) > 60
    assert {a.time_ns + wait_ns for a in short} <= {a.time_ns for a in arrivals}


def test_a_slow_consumer_is_reported_and_changes_no_arrival(ieee30, caplog):
    def consume(stall_ms):
        clock = SloppyClock(0)
        source, seen = paced(ieee30, "default", 1, clock), []
        for arrival in source.arrivals():
            seen += [(arrival.time_ns, f.slot, f.phasors.tobytes()) for f in arrival.frames]
            clock.now_ns += stall_ms * 10**6
        return seen, source.max_lag_ms

    on_time, _ = consume(0)
    assert not caplog.records
    stalled, lag_ms = consume(30)
    assert stalled == on_time
    assert lag_ms > 1000
    assert "behind its 60 snapshots a second" in caplog.text
