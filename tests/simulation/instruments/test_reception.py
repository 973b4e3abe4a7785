"""The simulator's own snapshots, against those that the stream makes of the same frames."""

from dataclasses import replace

import numpy as np
import pytest
from streams import SLOT, at_ms, snapshots_of

from gridtwin.processors.align.aligner import Aligner
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Arrival
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.simulator import Simulator

EVENTS = [
    # Only the PMU at bus 12 measures this line. It misses the trip, and later the reclosing.
    {"kind": "silence", "bus": 12, "at_s": 0.1, "for_s": 0.2, "every_s": 0.4},
    {"kind": "trip_line", "bus": 12, "to_bus": 16, "at_s": 0.2, "for_s": 0.4},
]


def streamed(fleet, steps):
    settings = AlignerSettings()
    publisher = Publisher(fleet, "run", 1, 1, settings.wait_ns)
    aligner = Aligner(fleet, settings)
    arrivals = [
        Arrival(at_ms(1e3 * (count / fleet.rate_hz + delivery.delay_s)), [delivery.frames])
        for count, step in enumerate(steps)
        for delivery in step.deliveries
    ]
    events = []
    for arrival in sorted(arrivals, key=lambda arrival: arrival.time_ns):
        for record in publisher.publish(arrival):
            events += aligner.read(aligner.next_offset, 0, record.value)
    return sorted(snapshots_of(events + aligner.finish()), key=lambda snapshot: snapshot.slot)


@pytest.mark.parametrize(
    "tables",
    [
        {"events": EVENTS, "faults": {"dropouts": 0.1}, "links": {"pmus_per_record": 3}},
        {"links": {"stragglers": 0.2, "straggler_ms": 100, "wait_ms": 50}},
    ],
    ids=["silent", "late"],
)
def test_a_steps_snapshot_is_the_aligners(ieee30, tables):
    simulator = Simulator(ieee30, Scenario(**tables), 1, SLOT)
    steps = [simulator.step() for _ in range(60)]
    for step, snapshot in zip(steps, streamed(ieee30, steps), strict=True):
        assert step.snapshot.missing_pmus.tolist() == snapshot.missing_pmus.tolist()
        assert step.snapshot.open_branches.tolist() == snapshot.open_branches.tolist()
        assert step.snapshot.phasors == pytest.approx(snapshot.phasors, nan_ok=True)
        assert step.snapshot.frequency_hz == pytest.approx(snapshot.frequency_hz, abs=1e-5)
    assert sum(len(step.snapshot.missing_pmus) for step in steps) > 30


def test_a_silent_pmus_breakers_stay_as_it_last_reported_them(ieee30):
    simulator = Simulator(replace(ieee30, rate_hz=10), Scenario(events=EVENTS))
    steps = [simulator.step() for _ in range(8)]
    assert [len(step.truth.open_branches) for step in steps] == [0, 0, 1, 1, 1, 1, 0, 0]
    assert [len(step.snapshot.open_branches) for step in steps] == [0, 0, 0, 1, 1, 1, 1, 0]


def test_without_a_frame_there_is_no_frequency(ieee30):
    assert np.isnan(
        Simulator(ieee30, Scenario(faults={"dropouts": 1})).step().snapshot.frequency_hz
    )
