"""Runs in a world whose case and instruments are a little wrong."""

import numpy as np

from gridtwin.simulation.scenario import Scenario, load_scenario


def field(**tables):
    """The shipped scenario, with these keys of its tables changed."""
    values = load_scenario("field").model_dump(mode="json", exclude_none=True)
    for name, table in tables.items():
        values[name] = values.get(name, {}) | table if isinstance(table, dict) else table
    return Scenario.model_validate(values)


def steps(simulator, seconds):
    return [simulator.step() for _ in range(round(seconds * simulator.fleet.rate_hz))]


def errors(estimator, samples):
    """Each bus's error in each sample, and the states."""
    states = [estimator.estimate(sample.snapshot) for sample in samples]
    truth = [sample.truth.voltage_pu for sample in samples]
    return np.abs([state.voltage_pu for state in states] - np.array(truth)), states


def healthy_distrusted(samples, states):
    pairs = zip(samples, states, strict=True)
    wronged = sum((~sample.bad[state.distrusted]).sum() for sample, state in pairs)
    return wronged / sum(np.isfinite(sample.snapshot.phasors).sum() for sample in samples)
