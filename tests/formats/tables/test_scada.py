import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtwin import InputError
from gridtwin.formats.tables.recording import open_recording
from gridtwin.formats.tables.scada import read_scada
from gridtwin.phasors.slow import SlowRow

ROWS = st.lists(
    st.tuples(st.integers(0, 3), st.integers(1, 99), st.integers(-9999, 9999)),
    min_size=1,
    max_size=8,
)


@given(rows=ROWS, form=st.sampled_from([(",", "."), (";", ","), ("\t", ".")]), marked=st.booleans())
def test_any_usual_way_of_saving_gives_the_same_readings(tmp_path_factory, rows, form, marked):
    path, (between, point) = tmp_path_factory.getbasetemp() / "scada.csv", form
    lines = [["Time", "Bus", "P (MW)"]]
    lines += [[f"2024-01-01T00:00:0{s}Z", str(bus), f"{p}{point}25"] for s, bus, p in rows]
    path.write_text("\r\n".join(map(between.join, lines)), "utf-8-sig" if marked else "utf-8")
    found = [
        (one.time_s - 1704067200, int(r.bus), r.p_mw) for one in read_scada(path) for r in one.rows
    ]
    assert found == sorted(
        ((s, bus, float(f"{p}.25")) for s, bus, p in rows), key=lambda row: row[0]
    )


def test_flows_voltages_and_breakers_share_a_table(tmp_path):
    (tmp_path / "s.csv").write_text(
        "time,bus,to_bus,q_mvar,vm_kv,open,sigma_percent\n5,1,2,-3,,,2%\n5,4,,,131,,\n5,5,7,,,Closed,\n"
    )
    assert read_scada(tmp_path / "s.csv")[0].rows == (
        SlowRow(bus="1", to_bus="2", q_mvar=-3, sigma_percent=2),
        SlowRow(bus="4", vm_kv=131),
        SlowRow(bus="5", to_bus="7", open=False),
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,bus,p_mw\n1,2,much\n", "line 2: p_mw"),
        ("time,bus,p_mw\n,2,1\n", "line 2: the time is empty"),
        ("time,bus,p_mw\n1,,1\n", "line 2: bus is missing"),
        ("time,bus,p_mw\n1,2,\n", "no row with a value"),
        ("time,bus,watts\n1,2,3\n", "columns time and bus"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_scada(tmp_path / "s.csv")


def test_a_magnitude_without_an_angle_is_counted(tmp_path, caplog):
    (tmp_path / "p.csv").write_text("time,bus,magnitude_pu,angle_deg\n1,1,1,0\n1,2,0.98,\n1,3,,\n")
    with open_recording([tmp_path / "p.csv"]):
        assert "1 values that are half a phasor" in caplog.text and "line 3" in caplog.text
