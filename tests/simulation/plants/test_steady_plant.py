import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from gridtwin.simulation.scenario import Scenario, load_scenario
from gridtwin.simulation.simulator import Simulator


def checksum(fleet, name):
    """Every delay, stamp, phasor, frequency and breaker of 21 s, each with a weight of its own."""
    simulator, values = Simulator(replace(fleet, rate_hz=10), load_scenario(name), 5), []
    for step in (simulator.step() for _ in range(210)):
        values.append(step.truth.voltage_pu)
        for delivery in step.deliveries:
            values += [delivery.delay_s, *vars(delivery.frames).values()]
    values = np.hstack(values)
    return complex(values @ np.cos(np.arange(len(values))))


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("clean", (160.8011541 + 6.2582818j)),
        ("default", (695.8737346 + 42.7928933j)),
        ("storm", (79641.9467295 - 43.470523j)),
    ],
)
def test_a_shipped_scenario_gives_the_frames_that_it_gave_at_4931773(
    ieee30, name, released, caplog
):
    assert checksum(ieee30, name) == pytest.approx(released, abs=1e-5)
    assert "too fast" not in caplog.text
    assert "plant" not in tomllib.loads(load_scenario(name).to_toml())


@pytest.mark.parametrize("source", ["profile", "period_s"])
def test_a_fast_load_is_named_with_key_frames_that_then_follow_it(ieee30, tmp_path, caplog, source):
    times_s = np.arange(0, 11, 0.05)
    rows = (f"{t},{0.8 + 0.05 * np.sin(2 * np.pi * 0.7 * t)}\n" for t in times_s)
    (tmp_path / "fast.csv").write_text("time_s,level\n" + "".join(rows))
    fast = {"profile": tmp_path / "fast.csv", "period_s": 1 / 0.7}
    load = {source: fast[source], "spread": 0, "redispatch": 0}
    fleet = replace(ieee30, rate_hz=20)
    Simulator(fleet, Scenario(load=load))
    (advice,) = re.findall(
        r"too fast for a power flow every 2 s.*key_frame_s = (\S+),", caplog.text
    )

    caplog.clear()
    simulator = Simulator(fleet, Scenario(load=load, plant={"key_frame_s": advice}))
    magnitude = np.abs([simulator.step().truth.voltage_pu[29] for _ in range(200)])
    assert np.abs(np.fft.rfft(magnitude - magnitude.mean())).argmax() / 10 == 0.7
    assert caplog.text == ""

    Simulator(replace(fleet, rate_hz=1), Scenario(load=load, plant={"key_frame_s": advice}))
    assert "too fast for 1 frames a second" in caplog.text


def test_a_slow_profile_draws_a_warning_only_with_a_ripple_on_it(ieee30, tmp_path, caplog):
    (tmp_path / "slow.csv").write_text("time_s,level,21\n0,0.6,1\n601,1,2\n900.5,0.7,1\n")
    Simulator(ieee30, Scenario(load={"profile": tmp_path / "slow.csv"}))
    assert caplog.text == ""
    rows = (f"{t},{0.6 + t / 1500 + 0.002 * np.sin(4.4 * t)}\n" for t in np.arange(0, 600, 0.1))
    (tmp_path / "slow.csv").write_text("time_s,level\n" + "".join(rows))
    Simulator(ieee30, Scenario(load={"profile": tmp_path / "slow.csv"}))
    assert "slow.csv moves too fast" in caplog.text
