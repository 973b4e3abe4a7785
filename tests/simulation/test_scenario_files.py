import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.errors import InputError
from gridtwin.simulation.plants.load_profile import read_load_profile
from gridtwin.simulation.scenario import load_scenario, parse_event
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.documents import to_toml

scalars = st.booleans() | st.integers(-(2**62), 2**62) | st.text() | st.floats(-1e30, 1e30)
tables = st.dictionaries(st.text(max_size=4), scalars | st.lists(scalars, max_size=2), max_size=2)
values = scalars | tables | st.lists(scalars | tables, max_size=2)


@given(st.dictionaries(st.text(), values, max_size=4))
def test_any_document_reads_back_as_it_was_written(document):
    assert tomllib.loads(to_toml(document)) == document


@given(
    st.sampled_from(["silence", "outlier", "trip_line", "noise", "nonsense", 3, None]),
    st.dictionaries(st.sampled_from(["bus", "for_s", "scale", "sigmas", "buss"]), values),
)
def test_any_event_is_either_understood_or_refused_as_input(kind, keys):
    try:
        assert parse_event({"kind": kind, **keys}).kind == kind
    except InputError as refusal:
        assert str(refusal).startswith("Refused: event")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_the_same_however_windows_saved_it(tmp_path, encoding):
    text = "# Störung\r\n" + load_scenario("storm").to_toml().replace("\n", "\r\n")
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    assert load_scenario(tmp_path / "mine.toml") == load_scenario("storm")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[faults]\ndropout = 0.1", "faults.dropout is not a setting. Did you mean 'dropouts'"),
        ("[fault]\ndropouts = 0.1", "Did you mean 'faults'"),
        ("[faults]\ndropouts = 5", "faults.dropouts is 5.*less than or equal to 1"),
        ("[noise]\nscale = nan", "noise.scale is nan"),
        ("[[events]]\nkind = 'silense'", "unknown kind 'silense'. Did you mean 'silence'"),
        ("[[events]]\nkind = 'outlier'\nsigma = 3", "Did you mean 'sigmas'"),
        ("[[events]]\nbus = 3", r"events\[1\].*kind"),
        ("[plant]\ndyr = 'mine.dyr'", 'dyr needs kind = "dynamic"'),
        ("[[events]]\nkind = 'short_circuit'\nreclose_s = 1", "reclose_s needs trip = true"),
        ("version = 2", "version 2 is not one that this gridtwin reads"),
        ("[faults]\ndropouts = 0,1", "not valid TOML.*line 2"),
    ],
)
def test_a_wrong_scenario_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_scenario(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    "text",
    [
        "time_s,level,21\n0,0.5,1\n10,1,2\n",
        "\ufeffMonday\r\nTime (s);Level;Bus 21;Note\r\n\r\n10;1,0;2;peak\r\n0;0,5;1;\r\n",
        "time_s\tlevel\t21.0\n0\t50%\t100%\n10\t100%\t200%\n",
    ],
)
def test_a_load_profile_is_interpolated_and_then_held(tmp_path, ieee30, text):
    (tmp_path / "loads.csv").write_text(text, newline="")
    profile = read_load_profile(tmp_path / "loads.csv", ieee30.network)
    assert profile.at(2.5)[[2, 20]] == pytest.approx([0.625, 1.25])
    assert profile.at(99)[[2, 20]] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,level\n0,1", "no header that fits"),
        ("time_s,level\n0,high", "line 2, column level"),
        ("time_s,level\n0,1\n0,2", "two rows for time_s 0"),
        ("time_s,levle,21\n0,1,1", "numbers under 'levle'"),
        ("time_s,99\n0,1", "no bus 99"),
        ("time_s,level\n", "no rows"),
    ],
)
def test_a_wrong_load_profile_is_refused_with_its_cause(tmp_path, ieee30, text, cause):
    (tmp_path / "loads.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_load_profile(tmp_path / "loads.csv", ieee30.network)


def test_a_scenario_finds_its_load_profile_beside_itself(tmp_path, ieee30):
    (tmp_path / "loads.csv").write_text("time_s,level\n0,0.4\n")
    (tmp_path / "mine.toml").write_text("[load]\nprofile = 'loads.csv'\nspread = 0")
    voltage = Simulator(ieee30, load_scenario(tmp_path / "mine.toml")).step().truth.voltage_pu
    power = voltage * (ieee30.network.admittance() @ voltage).conj()
    assert power[20] == pytest.approx(-0.4 * (0.175 + 0.112j))
