from dataclasses import replace

import andes
import numpy as np
import pytest
from grids import channel, with_injections
from scipy.optimize import curve_fit

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import fleet_at
from gridtwin.simulation.plants import choice, trapezoid
from gridtwin.simulation.plants.andes_code import generated_code
from gridtwin.simulation.scenario import Scenario, load_scenario, parse_event
from gridtwin.simulation.simulator import Simulator

STILL = {
    "plant": {"kind": "dynamic", "ambient": 0},
    "load": {"level": 1, "swing": 0, "spread": 0, "redispatch": 0},
    "frequency": {"wander_hz": 0},
    "noise": {"scale": 0},
}


def run(fleet, seconds, *events, **tables):
    simulator = Simulator(fleet, Scenario(**STILL | tables, events=events))
    return [simulator.step() for _ in range(round(seconds * fleet.rate_hz))]


def voltages(steps):
    return np.array([step.truth.voltage_pu for step in steps])


def from_first_bus(voltage):
    return voltage * np.exp(-1j * np.angle(voltage[:, :1]))


def sent(steps, field):
    return np.array([getattr(step.deliveries[0].frames, field) for step in steps])


def injected(fleet, step):
    voltage = step.truth.voltage_pu
    return voltage * (fleet.network.admittance(step.truth.open_branches) @ voltage).conj()


@pytest.mark.parametrize(("grid", "bus"), [("kundur", 7), ("npcc140", 30), ("wecc179", 20)])
def test_a_short_circuit_runs_as_in_andes_own_simulation_of_its_own_files(fleet_of, grid, bus):
    fleet = fleet_of(grid, "all")
    dyr = fleet.network.dyr
    system = andes.load(
        str(dyr.with_name(f"{dyr.parent.name}.raw")),
        addfile=str(dyr),
        setup=False,
        default_config=True,
        no_output=True,
        pycode_path=str(generated_code()),
    )
    system.add("Fault", bus=bus, tf=0.1, tc=0.2, xf=0.05, rf=0)
    system.setup()
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 1, 1 / 60, 1
    assert system.TDS.run()
    series = system.dae.ts
    theirs = series.y[:, system.Bus.v.a] * np.exp(1j * series.y[:, system.Bus.a.a])
    # At the two instants of switching, ANDES stores the state before and the plant the one after.
    slots = np.setdiff1d(np.arange(60), [6, 12])
    theirs = np.array([np.interp(slots / 60, series.t, one) for one in from_first_bus(theirs).T]).T

    fault = {"kind": "short_circuit", "bus": bus, "at_s": 0.1, "reactance_pu": 0.05}
    ours = from_first_bus(voltages(run(fleet, 1, fault)))[slots]
    assert np.abs(ours - theirs)[:6].max() < 2e-5
    assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs - theirs[0]).max()


@pytest.mark.parametrize(
    ("event", "mode_hz", "damping"),
    [
        ({"kind": "short_circuit", "bus": 7, "reactance_pu": 0.1}, 0.647, 0.034),
        ({"kind": "trip_line", "bus": 7, "to_bus": 8}, 0.565, 0.037),
    ],
)
def test_the_frames_of_kundurs_case_ring_at_its_inter_area_mode(fleet_of, event, mode_hz, damping):
    """Expected: ANDES's eigenvalue for the case, and the ringing of its own run of the trip."""
    fleet = fleet_of("kundur", "all")
    phasors = sent(run(fleet, 14, event, noise={"scale": 1}), "phasors")[2 * 60 :]
    west, east = (phasors[:, channel(fleet, f"voltage at {bus}")] for bus in (1, 3))

    def ringing(t, hz, decay, sine, cosine, *drift):
        wave = sine * np.sin(2 * np.pi * hz * t) + cosine * np.cos(2 * np.pi * hz * t)
        return np.exp(-decay * t) * wave + np.polyval(drift, t)

    times_s, start = np.arange(len(west)) / 60, [0.62, 0.2, 0.01, 0.01, 0, 0, 0, 0]
    hz, decay, *_ = curve_fit(ringing, times_s, np.angle(west / east), start)[0]
    assert hz == pytest.approx(mode_hz, abs=0.005)
    assert decay / np.hypot(decay, 2 * np.pi * hz) == pytest.approx(damping, abs=0.005)


def test_loads_stir_the_grid_and_every_frame_obeys_its_admittances(ieee30):
    trip = {"kind": "trip_line", "bus": 2, "to_bus": 6, "at_s": 1}
    steps = run(ieee30, 1.5, trip, plant={"kind": "dynamic"})
    empty = [ieee30.network.bus_row(bus) for bus in (6, 9, 22, 25, 27, 28)]
    for step in steps:
        exact = ieee30.measure(step.truth.voltage_pu, step.truth.open_branches)
        assert step.snapshot.phasors == pytest.approx(exact, abs=1e-12)
        assert np.abs(injected(ieee30, step)[empty]).max() < 1e-11
    load = np.array([-injected(ieee30, step)[20].real for step in steps[:60]])
    assert load.mean() == pytest.approx(0.175, rel=0.02)
    assert 0.0005 < load.std() / load.mean() < 0.01


@pytest.mark.parametrize(("bus", "to_bus"), [(6, 2), (4, 12)], ids=["line", "transformer"])
def test_a_fault_along_a_branch_is_one_at_a_bus_put_into_it(ieee30, bus, to_bus):
    network = ieee30.network
    row, buses, branches = network.branch_row(bus, to_bus), network.buses, network.branches
    share = 0.3 if branches.from_bus[row] == network.bus_row(bus) else 0.7
    middle = {"number": 99, "kind": 1, "load_pu": 0, "shunt_pu": 0, "base_kv": 0, "voltage_pu": 1}
    buses = replace(buses, **{key: np.append(getattr(buses, key), middle[key]) for key in middle})
    arrays = {key: value for key, value in vars(replace(branches)).items() if len(value)}
    parts = {key: np.append(value, value[row]) for key, value in arrays.items()}
    parts["to_bus"][row] = parts["from_bus"][-1] = 30
    parts["series_pu"][[row, -1]] /= [share, 1 - share]
    parts["shunt_to_pu"][row], parts["shunt_from_pu"][-1], parts["ratio"][-1] = 0, 0, 1
    cut = replace(network, buses=buses, branches=replace(branches, **parts))

    fault = {"kind": "short_circuit", "at_s": 0.05, "resistance_pu": 0.02, "for_s": 0.1}
    reference = run(fleet_at(cut, np.arange(30)), 0.15, fault | {"bus": 99})[-1]
    fleet = fleet_at(network, np.arange(30))
    place = {"bus": bus, "to_bus": to_bus, "position": 0.3, "trip": True, "reclose_s": 0.1}
    steps = run(fleet, 0.3, fault | place)

    def at_the_ends(fleet, step, rows):
        turn = np.exp(-1j * np.angle(step.truth.voltage_pu[0]))
        on_branch = np.isin(fleet.channels.branch, rows)
        return step.snapshot.phasors[on_branch] * turn

    expected = at_the_ends(fleet_at(cut, np.arange(30)), reference, [row, len(branches)])
    assert at_the_ends(fleet, steps[8], [row]) == pytest.approx(expected, abs=1e-5)
    assert np.abs(expected).min() > 1
    assert not any(step.bad.any() for step in steps)
    assert [step.faulted_branches.tolist() for step in steps] == [[]] * 3 + [[row]] * 6 + [[]] * 9
    reported = [step.snapshot.open_branches.tolist() for step in steps]
    assert reported == [[]] * 9 + [[row]] * 6 + [[]] * 3


def test_a_bolted_fault_at_a_generator_takes_its_voltage_to_nothing_and_back(fleet_of):
    fault = {"kind": "short_circuit", "bus": 32, "reactance_pu": 0, "at_s": 0.05, "for_s": 0.05}
    steps = run(fleet_of("case39"), 0.5, fault)
    magnitude = np.abs(voltages(steps))[:, 31]
    assert magnitude[3:6].max() < 1e-4 and magnitude[-1] == pytest.approx(magnitude[0], abs=0.05)
    assert not any(step.trouble for step in steps)


def test_islands_run_at_the_frequencies_that_their_pmus_report_and_rejoin_in_step(fleet_of):
    split = {"kind": "split", "buses": [1, 2, 5, 6, 7], "for_s": 2}
    steps = run(fleet_of("kundur", "all"), 5, split)
    reported_hz, voltage = sent(steps, "frequency_hz") - 60, voltages(steps)
    assert len(steps[60].snapshot.open_branches) == 3
    # The west was exporting.
    assert reported_hz[110, [0, 1, 4, 5, 6]].min() > 0.2
    assert reported_hz[110, [2, 3, 7, 8, 9]].max() < -0.2
    turned_hz = np.angle(voltage[1:120] / voltage[:119]) * 60 / (2 * np.pi)
    assert reported_hz[1:120] == pytest.approx(turned_hz, abs=0.005)
    apart_rad = np.abs(np.angle(voltage[[119, 120], 6] / voltage[[119, 120], 7]))
    assert apart_rad[0] > 0.2 and apart_rad[1] < 0.02
    assert np.ptp(reported_hz[240:].mean(axis=0)) < 0.3 * np.ptp(reported_hz[110])
    assert not any(step.trouble for step in steps)


def test_a_forced_oscillation_leaves_its_generator_at_its_frequency(fleet_of):
    fleet = fleet_of("case39")
    steps = run(fleet, 4, {"kind": "forced_oscillation", "bus": 35, "frequency_hz": 2.5})
    power = np.array([injected(fleet, step).real for step in steps[120:]])
    spectrum = np.abs(np.fft.rfft(np.diff(power, axis=0, prepend=power[:1]), axis=0))
    line, row = np.unravel_index(spectrum.argmax(), spectrum.shape)
    assert (line / 2, fleet.network.buses.number[row]) == (2.5, 35)


def test_a_load_step_slows_the_grid_as_its_inertia_says_at_any_rate_and_frequency(fleet_of):
    fleet = replace(fleet_of("kundur", "all"), rate_hz=10)
    step = {"kind": "load_step", "factor": 1.05, "at_s": 0.1}
    steps = run(fleet, 0.5, step, frequency={"wander_hz": 0, "nominal_hz": 50})
    supply = np.array([injected(fleet, step).real[:4].sum() for step in steps])
    # The swing equation for four machines of 900 MVA, up to the middle of the last frame.
    inertia = 2 * 9 * np.array([6.5, 6.5, 6.175, 6.175])
    expected_hz = -50 * 0.25 * (supply[1:4].mean() - supply[0]) / inertia.sum()
    fallen_hz = np.average(sent(steps, "frequency_hz")[4, :4], weights=inertia) - 50
    assert fallen_hz == pytest.approx(expected_hz, rel=0.1)
    assert expected_hz < -0.01


def test_even_the_slack_generator_can_trip_and_come_back(fleet_of):
    fleet = fleet_of("case39", "all")
    steps = run(fleet, 2, {"kind": "trip_generator", "bus": 31, "at_s": 0.1, "for_s": 0.5})
    power = np.array([injected(fleet, step)[30].real for step in steps])
    # What is left at the bus is its load of 9.2 MW.
    assert power[6:36] == pytest.approx(-0.09, abs=0.02)
    assert steps[35].snapshot.frequency_hz < 59.95
    assert power[36:].mean() == pytest.approx(power[0], rel=0.25)


def test_a_bus_cut_off_from_every_machine_is_dead_until_it_is_reclosed(fleet_of):
    fleet = fleet_of("ieee30", "all")
    steps = run(fleet, 0.2, {"kind": "trip_line", "bus": 25, "to_bus": 26, "for_s": 0.1})
    assert np.abs(voltages(steps))[[5, 6], 25] == pytest.approx([0, 1], abs=0.01)
    assert np.isnan(sent(steps, "frequency_hz")[5]).nonzero()[0].tolist() == [25]
    assert steps[5].snapshot.frequency_hz == pytest.approx(60, abs=0.05)


def test_every_event_works_live_and_the_saved_scenario_repeats_the_run(ieee30, tmp_path):
    live, steps = Simulator(ieee30, load_scenario("swing"), 3), []
    kinds = "silence outlier clock_offset ratio_error freeze restore trip_line reclose_line"
    kinds += " load_step trip_generator short_circuit forced_oscillation split rejoin"
    for kind in kinds.split():
        live.apply(parse_event({"kind": kind}))
        steps += [live.step() for _ in range(4)]
    with pytest.raises(InputError, match="no generator in service"):
        live.apply(parse_event({"kind": "forced_oscillation", "bus": 3}))
    steps.append(live.step())
    in_force = [event.kind for event in live.in_force]
    assert in_force == ["load_step", "trip_generator", "forced_oscillation"]
    (tmp_path / "saved.toml").write_text(live.scenario.to_toml())
    again = Simulator(ieee30, load_scenario(tmp_path / "saved.toml"))
    for step in steps:
        assert np.array_equal(again.step().truth.voltage_pu, step.truth.voltage_pu)


@pytest.mark.parametrize("grid", ["ieee14", "case39", "activsg200"])
def test_swing_finds_places_for_its_events_on_any_grid(fleet_of, grid, caplog):
    scenario = load_scenario("swing")
    simulator = Simulator(fleet_of(grid, "all"), scenario.model_copy(update={"events": ()}))
    for event in scenario.events:
        simulator.apply(event)
        steps = [simulator.step() for _ in range(7)]
    assert np.abs(steps[-1].truth.voltage_pu).min() > 0.8
    assert len(steps[-1].truth.open_branches) > 1
    assert [record.message for record in caplog.records if record.levelname != "INFO"] == []


def test_a_machine_out_of_step_is_reported_and_the_stream_goes_on(fleet_of, caplog):
    fault = {"kind": "short_circuit", "bus": 1, "reactance_pu": 0, "for_s": 0.8}
    steps = run(fleet_of("kundur"), 2, fault)
    (trouble,) = (step.trouble for step in steps if step.trouble)
    assert "generator 1 at bus 1 has fallen out of step" in trouble and trouble in caplog.text
    assert np.abs(steps[-1].truth.voltage_pu) == pytest.approx(np.ones(10), abs=0.06)


def test_a_step_that_cannot_be_solved_is_reported_and_the_stream_goes_on(
    ieee30, caplog, monkeypatch
):
    simulator = Simulator(ieee30, Scenario(**STILL))
    first = simulator.step()
    with monkeypatch.context() as patch:
        patch.setattr(trapezoid, "TOLERANCE", 0)
        failed = [simulator.step() for _ in range(2)]
    assert all("do not converge" in step.trouble for step in failed)
    assert caplog.text.count("do not converge") == 1
    assert failed[-1].snapshot.phasors == pytest.approx(first.snapshot.phasors)
    assert simulator.step().trouble is None


def test_without_andes_the_error_names_the_extra(ieee30, monkeypatch):
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'gridtwin\[dynamics\]'"):
        Simulator(ieee30, load_scenario("swing"))


def test_a_cache_that_cannot_be_written_is_named_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with pytest.raises(InputError, match="Set XDG_CACHE_HOME"):
        generated_code()


@pytest.mark.parametrize("kind", ["short_circuit", "forced_oscillation", "split", "rejoin"])
def test_the_steady_plant_refuses_what_needs_machines_with_the_remedy(ieee30, kind):
    with pytest.raises(InputError, match=f'{kind} needs the dynamic plant.*kind = "dynamic"'):
        Simulator(ieee30, Scenario(events=[{"kind": kind, "at_s": 99}]))
    with pytest.raises(InputError, match="needs the dynamic plant"):
        Simulator(ieee30, Scenario()).apply(parse_event({"kind": kind}))


@pytest.mark.parametrize("place", [{"bus": 7}, {"bus": 7, "to_bus": 8, "position": 0.2}])
def test_the_injection_of_a_load_follows_its_voltage_through_a_short_circuit(fleet_of, place):
    fleet = with_injections(fleet_of("kundur", "all"), 7)
    steps = run(fleet, 0.3, {"kind": "short_circuit", "at_s": 0.1, "reactance_pu": 0.01, **place})
    row, phasors = channel(fleet, "injection at 7"), sent(steps, "phasors")
    voltage = phasors[:, channel(fleet, "voltage at 7")]
    assert np.abs(voltage).min() < 0.8
    # The dynamic plant's loads are admittances.
    drawn = fleet.network.buses.load_pu[6].conjugate() / abs(voltage[0]) ** 2
    np.testing.assert_allclose(-phasors[:, row] / voltage, drawn, rtol=1e-4)
    assert [step.unexplained(fleet)[row] for step in steps] == [6 <= n < 12 for n in range(18)]
