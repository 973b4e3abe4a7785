from dataclasses import replace

import numpy as np
import pytest
from fields import errors, field, healthy_distrusted, steps

from gridtwin import Simulator, Status, load_estimator, load_scenario
from gridtwin.benchmarks.comparison import Site
from gridtwin.model.learning.learner import Learner
from gridtwin.model.learning.memory import decode_memory, encode_memory
from gridtwin.model.learning.teaching import Teacher
from gridtwin.phasors.slow import LearningCommand, SlowReadings, SlowRow
from gridtwin.simulation.scenario import Scenario, parse_event

RATE = 10


def taught(teacher, simulator, seconds):
    samples = []
    for step in steps(simulator, seconds):
        if step.slow:
            teacher.hear(step.slow)
        samples.append(replace(step, snapshot=teacher.taught(step.snapshot)))
    return samples


def untaught(samples):
    return [replace(one, snapshot=replace(one.snapshot, model=None)) for one in samples]


def begin(fleet, scenario, seed=0):
    fleet = replace(fleet, rate_hz=RATE)
    return Teacher(fleet), Simulator(fleet, scenario, seed)


def apply(simulator, kind, **keys):
    simulator.apply(parse_event({"kind": kind, **keys}))


@pytest.fixture(scope="module")
def learnt(fleet_of):
    teacher, simulator = begin(fleet_of("ieee57", "all"), field(load={"period_s": 34}))
    taught(teacher, simulator, 25)
    return teacher, simulator, load_estimator("guided", simulator.fleet)


def test_the_error_falls_and_healthy_phasors_are_believed(learnt):
    teacher, simulator, guided = learnt
    samples = taught(teacher, simulator, 3)
    (error, states), (before, _) = errors(guided, samples), errors(guided, untaught(samples))
    assert np.mean(error**2) < np.mean(before**2) / 10
    assert healthy_distrusted(samples, states) < 0.002


def test_a_sudden_rise_of_the_noise_is_allowed_for_within_seconds(learnt):
    teacher, simulator, guided = learnt
    apply(simulator, "noise", scale=10, for_s=4)
    samples = taught(teacher, simulator, 4)[25:]
    assert healthy_distrusted(samples, errors(guided, samples)[1]) < 0.01
    taught(teacher, simulator, 2)


def test_a_memory_serves_the_same_grid_again_and_is_dropped_on_another(learnt):
    teacher, simulator, _ = learnt
    fleet = simulator.fleet
    memory = decode_memory(encode_memory(teacher.learner.memory, fleet), fleet)
    for seed, kept in ((0, True), (1, False)):
        learner = Learner(fleet, "next", memory)
        models = [
            learner.add(step.snapshot) for step in steps(Simulator(fleet, field(), seed), 1.5)
        ]
        calibration = next(filter(None, models)).calibration
        assert (calibration is not None) == kept
        assert not kept or (calibration.branch == memory.calibration.branch).all()


def test_freezing_keeps_the_calibration_and_resetting_forgets_it(ieee30):
    teacher, simulator = begin(ieee30, field())
    taught(teacher, simulator, 6)
    apply(simulator, "noise", scale=10, for_s=5)
    taught(teacher, simulator, 2)
    teacher.hear(LearningCommand(action="freeze"))
    frozen = taught(teacher, simulator, 8)
    kept = teacher.learner.memory.calibration
    assert all(one.snapshot.model.calibration is kept for one in frozen[2:])
    teacher.hear(LearningCommand(action="resume"))
    assert taught(teacher, simulator, 2)[-1].snapshot.model.calibration is not None
    assert teacher.model.calibration is not frozen[-1].snapshot.model.calibration
    teacher.hear(LearningCommand(action="reset"))
    assert taught(teacher, simulator, 0.2)[-1].snapshot.model.calibration is None


def test_a_right_case_is_left_alone_and_observed_buses_keep_their_values(ieee30):
    teacher, simulator = begin(ieee30, Scenario(faults={"dropouts": 0.02}))
    samples, guided = taught(teacher, simulator, 15)[::3], load_estimator("guided", simulator.fleet)
    assert teacher.model.calibration is None
    (error, states), (before, _) = errors(guided, samples), errors(guided, untaught(samples))
    observed = np.array([state.status == Status.OBSERVED for state in states])
    assert (error == before)[observed].all()
    assert np.mean(error[~observed] ** 2) < np.mean(before[~observed] ** 2)


def test_of_a_right_case_with_quiet_pmus_only_the_noise_is_learnt(ieee30):
    teacher, simulator = begin(ieee30, Scenario(noise={"percent": 0.02}))
    taught(teacher, simulator, 15)
    found = teacher.model.calibration
    assert not found.branch.any() and not found.channel.any()
    assert np.median(found.noise_pu / found.typical_pu[:, None]) == pytest.approx(2e-4, rel=0.15)


def test_a_wrong_case_is_not_taken_for_right_while_no_single_parameter_is_known(ieee30):
    teacher, simulator = begin(ieee30, field())
    samples = [one for one in taught(teacher, simulator, 12) if one.snapshot.model]
    calibrations = [one.snapshot.model.calibration for one in samples]
    assert any(calibrations) and all(one.branch.any() for one in filter(None, calibrations))


def test_a_lost_pmus_buses_follow_what_they_injected(fleet_of):
    teacher, simulator = begin(replace(fleet_of("ieee118")), Scenario())
    taught(teacher, simulator, 3)
    for bus in simulator.fleet.network.buses.number[simulator.fleet.pmus.bus[::6]].tolist():
        apply(simulator, "silence", bus=bus)
    samples, guided = taught(teacher, simulator, 10)[::3], load_estimator("guided", simulator.fleet)
    (error, states), (before, _) = errors(guided, samples), errors(guided, untaught(samples))
    lost = np.array([state.status == Status.INFERRED for state in states])
    assert np.mean(error[lost] ** 2) < np.mean(before[lost] ** 2) / 3
    assert np.mean((error < 1.96 * np.array([state.sigma_pu for state in states]))[lost]) > 0.9


@pytest.mark.parametrize(
    ("fault", "keys"),
    [("freeze", {}), ("ratio_error", {"ratio": 1.012})],
    ids=["frozen", "drifted"],
)
def test_time_catches_what_no_single_snapshot_shows(fleet_of, fault, keys):
    still = {"load": {"swing": 0, "spread": 0, "redispatch": 0}, "frequency": {"wander_hz": 0}}
    fleet = replace(fleet_of("ieee30", "all"), rate_hz=30)
    teacher, simulator = Teacher(fleet), Simulator(fleet, Scenario(**still))
    taught(teacher, simulator, 2)
    apply(simulator, fault, bus=12, for_s=4, **keys)
    during, guided = taught(teacher, simulator, 4)[-10:], load_estimator("guided", fleet)
    (voltage,) = np.flatnonzero(fleet.is_voltage & (fleet.channels.bus == 11))
    assert all(voltage in state.distrusted for state in errors(guided, during)[1])
    assert sum(voltage in state.distrusted for state in errors(guided, untaught(during))[1]) < 5
    assert not len(taught(teacher, simulator, 2.5)[-1].snapshot.model.distrusted)


def test_scada_narrows_the_inferred_buses_and_a_wrong_value_is_distrusted():
    fleet = Site(grid="activsg200", pmus=25).load(0)
    teacher, simulator = begin(fleet, Scenario(scada={}))
    samples = taught(teacher, simulator, 17)[20::6]
    guided = load_estimator("guided", simulator.fleet)
    (error, states), (before, _) = errors(guided, samples), errors(guided, untaught(samples))
    inferred = np.array([state.status == Status.INFERRED for state in states])
    assert np.mean(error[inferred] ** 2) < np.mean(before[inferred] ** 2) / 3
    assert teacher.model.progress.scada_distrusted == ()
    teacher.hear(SlowReadings(rows=(SlowRow(bus=2, p_mw=900),)))
    taught(teacher, simulator, 1.5)
    assert teacher.model.progress.scada_distrusted == ("power at 2",)


def test_with_few_pmus_a_calibration_costs_the_inferred_buses_nothing():
    fleet = Site(grid="activsg200", pmus=25).load(0)
    teacher, simulator = begin(fleet, field(scada={}))
    samples, guided = (
        taught(teacher, simulator, 30)[200::6],
        load_estimator("guided", simulator.fleet),
    )
    assert teacher.model.calibration.branch.any()
    (error, states), (before, _) = errors(guided, samples), errors(guided, untaught(samples))
    inferred = np.array([state.status == Status.INFERRED for state in states])
    assert np.mean(error[inferred] ** 2) < np.mean(before[inferred] ** 2)


def test_scada_values_expire_and_those_of_unknown_places_are_refused(ieee30):
    teacher, simulator = begin(ieee30, load_scenario("clean"))
    rows = SlowRow(bus=30, vm_pu=0.99), SlowRow(bus=99, vm_pu=1)
    assert "no bus 99" in teacher.learner.hear(SlowReadings(rows=rows))[0]
    taught(teacher, simulator, 2)
    assert teacher.model.progress.scada_used == 1
    assert "after the phasors" in teacher.learner.hear(SlowReadings(time_s=999, rows=rows[:1]))[0]
    taught(teacher, simulator, 61)
    assert teacher.model.progress.scada_used == 0


def test_scada_tells_of_an_open_line_that_no_pmu_measures(ieee30):
    teacher, simulator = begin(ieee30, Scenario(scada={"every_s": 1}))
    row = ieee30.network.branch_row(5, 7)
    assert row not in ieee30.channels.branch
    apply(simulator, "trip_line", bus=5, to_bus=7, for_s=2)
    assert taught(teacher, simulator, 1.5)[-1].snapshot.open_branches.tolist() == [row]
    assert taught(teacher, simulator, 2)[-1].snapshot.open_branches.tolist() == []
