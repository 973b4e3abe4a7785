from pathlib import Path

import andes
import numpy as np
import pytest
import yaml

from gridtwin import evaluate_recipe
from gridtwin.errors import InputError
from gridtwin.grid.cases import load_grid
from gridtwin.simulation.plants.models import MODELS, TYPICAL, Device
from gridtwin.simulation.plants.units import equip
from gridtwin.simulation.power_flow import Loading, PowerFlow
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator

GENROU = "6 0.05 0.8 0.06 4.5 0 1.8 1.7 0.3 0.5 0.22 0.15 0.05 0.3"
DYR = f"""1 'GENROU' 1 {GENROU} /
1 'SEXS' 1 0.1 10 100 0.05 -4 5 /
2 'GENCLS' 1 6.4 2 /
3 'GENCLS' 1 3.01 1 /
"""
STABILISER = "'IEEEST' 1 2 {} 0 0 0 0 0 0 0.15 0.03 0.15 0.03 10 10 5 0.1 -0.1 0 0 /\n"


@pytest.fixture(scope="module")
def flow():
    return PowerFlow(load_grid("case9"))


@pytest.fixture
def units_of(flow, tmp_path):
    def units_of(text, encoding="utf-8"):
        (tmp_path / "mine.dyr").write_bytes(text.encode(encoding))
        return equip(flow, Loading(), flow.solve(Loading()), tmp_path / "mine.dyr")

    return units_of


@pytest.fixture
def simulate(fleet_of, tmp_path):
    def simulate(text, slots):
        (tmp_path / "mine.dyr").write_text(text)
        (tmp_path / "mine.toml").write_text(
            "[plant]\nkind = 'dynamic'\ndyr = 'mine.dyr'\nambient = 0\n"
            "[load]\nlevel = 1\nswing = 0\nspread = 0\nredispatch = 0\n"
            "[frequency]\nwander_hz = 0\n"
            "[[events]]\nkind = 'load_step'\nat_s = 0.1\nfactor = 1.2"
        )
        simulator = Simulator(fleet_of("case9"), load_scenario(tmp_path / "mine.toml"))
        return np.array([simulator.step().truth.voltage_pu for _ in range(slots)])

    return simulate


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (DYR, "utf-8"),
        (DYR.replace("\n", "\r\n"), "utf-8-sig"),
        (f"/ Störung's data\n// more\n@! a heading\n{DYR.replace('/', '/ 1 note')}", "utf-16"),
        (DYR.replace(" 6.4 ", "\n\n  0.64D+01\n\t"), "utf-8"),
        (DYR.replace(" ", ", "), "utf-8"),
        (DYR.replace("'SEXS' 1", "\"sexs  \" '1 '").replace("'GENCLS'", "GENCLS"), "utf-8"),
    ],
    ids=["plain", "windows", "comments", "continued", "commas", "quotes"],
)
def test_a_file_reads_the_same_however_it_was_written(units_of, text, encoding, caplog):
    first, second, _ = units_of(text, encoding)
    assert list(first.devices) == ["machine", "exciter"]
    assert first.devices["exciter"] == Device("SEXS", (0.1, 10, 100, 0.05, -4, 5))
    assert second.devices == {"machine": Device("GENCLS", (6.4, 2))}
    assert (second.rating_pu, second.power_pu.real) == pytest.approx((1, 1.63))
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("1 'WSIEG1' 1 1 2 3 /", "model WSIEG1, which is not simulated. Left out: line 5."),
        ("1 'USRMDL' 1 'MINE' 4 0 / x", "model USRMDL, which is not simulated"),
        ("7 'GENCLS' 1 3 0 /", "that the grid lacks. Left out: line 5 (ID 1 at bus 7)."),
        ("2 'GENCLS' G2 3 0 /", "that the grid lacks. Left out: line 5 (ID G2 at bus 2)."),
        ("2 " + STABILISER.format(0), "stabiliser on a machine with no exciter. Left out: line 5."),
    ],
)
def test_what_does_not_fit_is_left_out_by_name(units_of, more, note, caplog):
    expected = [unit.devices for unit in units_of(DYR)]
    assert [unit.devices for unit in units_of(DYR + more)] == expected
    assert note in caplog.text


def test_a_generator_without_a_machine_is_named_and_gets_a_typical_one(units_of, caplog):
    first, *_ = units_of(DYR.replace("GENROU", "GENTPJ"))
    assert first.devices == TYPICAL | {"exciter": Device("SEXS", (0.1, 10, 100, 0.05, -4, 5))}
    assert "get typical data: generator 1 at bus 1." in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no records"),
        (DYR.replace("-4 5 /", "-4 5"), "line 2: SEXS has 11 parameters, and needs 6"),
        (DYR.rstrip("/\n"), "line 4: the last record has no slash"),
        (DYR.replace("6.4", "6,4"), "line 3: GENCLS has 3 parameters.*decimals take a point"),
        (DYR.replace("6.4", "H"), "line 3: parameter 1 of GENCLS is 'H'"),
        (DYR + "2 'GENCLS' 1 5 0 /", "line 5 gives generator 1 at bus 2 a second machine"),
        (DYR + "1 " + STABILISER.format(77), "line 5: Grid case9 has no bus 77"),
        ("Machines of 2024\n" + DYR, "line 1 runs on into a record of GENROU"),
        ("1 2 3 /", "line 1 begins '1 2 3'"),
        ("40 'GENCLS' 1 3 0 /", "fits no generator of grid case9.*ID 1 at bus 40"),
    ],
)
def test_a_wrong_file_is_refused_with_its_line_and_cause(units_of, text, cause):
    with pytest.raises(InputError, match=cause):
        units_of(text)


def test_each_model_takes_as_many_parameters_as_andes_reads():
    theirs = yaml.safe_load((Path(andes.__file__).parent / "io" / "psse-dyr.yaml").read_text())
    for name, model in MODELS.items():
        assert len(theirs[name]["inputs"]) == 2 + model.parameters, name


def test_a_scenario_runs_the_machines_beside_it_and_no_inertia_is_an_infinite_bus(simulate, caplog):
    exciter = "'ESDC1A' 1 0 40 0.05 0 0 5 -5 1 0.5 0.1 1 0 0 0 0 0"
    text = DYR.replace("'SEXS' 1 0.1 10 100 0.05 -4 5", exciter).replace("6.4", "0")
    voltage = simulate(text + "1 " + STABILISER.format(7), 90)
    assert np.abs(voltage[:6] - voltage[0]).max() < 1e-8
    assert 0.01 < np.abs(np.angle(voltage / voltage[0])).max() < 0.3
    assert "WARNING" not in caplog.text


def test_a_recipe_chooses_the_plant_and_finds_its_machines_beside_itself(tmp_path):
    (tmp_path / "mine.dyr").write_text(DYR)
    (tmp_path / "recipe.toml").write_text(
        "estimators = ['wls']\n[[site]]\ngrid = 'case9'\nsnapshots = 9\n"
        "[[condition]]\nlabel = 'a'\n"
        "scenario.plant = {kind = 'dynamic', dyr = 'mine.dyr'}\n"
        "scenario.events = [{kind = 'short_circuit', bus = 5, at_s = 0.1}]"
    )
    evaluation = evaluate_recipe(tmp_path / "recipe.toml", "cpu")
    assert 0 < evaluation.rows[0]["mse"] < 1e-4
    assert f'dyr = "{tmp_path / "mine.dyr"}"' in evaluation.manifest


def test_data_that_the_start_contradicts_are_named(simulate, caplog):
    governors = "1 'TGOV1' 1 0.05 0.5 0.2 0 2 7 0 /\n2 'TGOV1' 1 0.05 0.5 9 5 2 7 0 /"
    simulate(DYR.replace("3.01", "-3") + governors, 1)
    assert "GENCLS cannot take the M given for generator 1 at bus 3" in caplog.text
    assert "TGOV1 of generator 1 at bus 1 starts above its limit VMAX" in caplog.text
    assert "TGOV1 of generator 1 at bus 2 does not start at rest" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DYR.replace("0.22 0.15", "0 0"), "GENROU of generator 1 at bus 1 has no state to start"),
        (DYR + "1 " + STABILISER.format(0).replace("1 2 0", "1 9 0"), "ANDES refuses.*MODE"),
    ],
)
def test_data_that_no_machine_can_have_are_refused(simulate, text, cause):
    with pytest.raises(InputError, match=cause):
        simulate(text, 1)
