"""Tables as historians and recorders save them."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.api.inspect import inspect
from gridtwin.errors import InputError
from gridtwin.formats.tables.recording import open_recording
from gridtwin.formats.tables.times import parse_time

TEN_S = 1_710_496_800
"""2024-03-15T10:00:00Z"""
VOLTS = 132e3 / math.sqrt(3)


@pytest.fixture
def read(tmp_path, ieee30):
    """Each instant's time in ms after ten o'clock or after 1970, and its phasors."""

    def read(table, fleet=None, time=None, name="table.csv"):
        (tmp_path / name).write_text(table)
        if fleet:
            (tmp_path / "fleet.csv").write_text(fleet)
        with open_recording([tmp_path / name], time=time) as recording:
            wiring = recording.wiring(ieee30.network, fleet and tmp_path / "fleet.csv")
            found = list(recording.instants(wiring))
        times_ms = [round(one.time_ns / 10**6) % (TEN_S * 1000) for one in found]
        return times_ms, np.array([one.phasors for one in found]), found[0].time_ns // 10**9

    return read


def timed(header, *times):
    return "\n".join([f"{header},V1_mag,V1_ang", *(f"{time},1.02,0" for time in times)])


@pytest.mark.parametrize(
    ("table", "time"),
    [
        (timed("Timestamp", 638460936000000000, 638460936000333333), None),
        (timed("Timestamp", 133549704000000000, 133549704000333333), None),
        (timed("Timestamps", "2024-03-15 10:00:00", "2024-03-15 10:00:00.033"), None),
        (timed("SOC,FRACSEC", f"{TEN_S},0", f"{TEN_S},33333"), None),
        (timed("SOC,FRACSEC", f"{TEN_S},0", f"{TEN_S},0.0333"), None),
        (timed("SOC,FRACSEC", f"{TEN_S},{5 << 24}", f"{TEN_S},{(5 << 24) + 559241}"), "16777215"),
        (timed("SOC,FRACSEC", f"{TEN_S},0", f"{TEN_S},33"), "SOC:1000"),
        (timed("n,Zeit", "0,15/03/2024 10:00:00", "1,15/03/2024 10:00:00.033"), "Zeit"),
        (timed("t,Stamp", f"7,{TEN_S}000", f"8,{TEN_S}033"), "Stamp:ms"),
    ],
)
def test_times_of_every_form(read, table, time):
    times_ms, _, first_s = read(table, time=time)
    assert (times_ms, first_s) == ([0, 33], TEN_S)


@pytest.mark.parametrize(
    ("table", "time"),
    [
        (timed("Time (seconds)", 0, 0.02), None),
        (timed("Time [milliseconds]", 0, 20), None),
        (timed("time", 0, 20).replace("\n", "\nms,pu,deg\n", 1), None),
        (timed("time", 0, 20000).replace("\n", "\n[µs],pu,deg\n", 1), None),
        (timed("time", 0, 20), "ms"),
    ],
)
def test_times_from_zero_keep_their_unit(read, table, time):
    assert read(table, time=time)[0] == [0, 20]


def test_the_order_of_day_and_month_can_be_stated(read):
    table = timed("Timestamp", "03/04/2024 10:00:00")
    assert [(read(table, time=order)[2] - TEN_S) // 86_400 for order in ("dmy", "mdy")] == [19, -11]


@pytest.mark.parametrize(
    ("table", "time", "cause"),
    [
        (timed("", 0, 1), None, "only counts the rows.*--time"),
        (timed("index,Zeit", "1,0.0", "2,0.02"), None, "'index' only counts the rows"),
        (timed("Zeit", 0, 0.02), None, "no time column among Zeit.*--time"),
        (timed("time", 0, 0.02), "Stamp", "no time column 'Stamp'"),
        (timed("Timestamp", "03/04/2024 10:00:00"), None, "--time dmy"),
        (timed("SOC,FRACSEC", f"{TEN_S},0", f"{TEN_S},33"), None, "'FRACSEC' fits no rate"),
        (timed("SOC,FRACSEC", f"{TEN_S},1118481"), None, "line 2, column 'FRACSEC'.*time base"),
    ],
)
def test_a_time_that_is_not_clear_is_refused_by_name(read, table, time, cause):
    with pytest.raises(InputError, match=cause):
        read(table, time=time)


@given(st.integers(10**16, 4 * 10**16), st.sampled_from([621355968 * 10**9, 116444736 * 10**9]))
def test_ticks_lose_no_digit(ticks, zero):
    assert parse_time(str(zero + ticks)) == 100 * ticks


def test_a_status_counts_as_it_does_in_a_stream(read, caplog):
    good = ["0", "", "Good", "0x0800", "0800", "192", "odd"]
    bad = ["32768", "0x8000", "C000", "8000", "0x2000", "0x0140", "Bad Input", "invalid"]
    rows = [f"{row},{status},1.02,0" for row, status in enumerate(good + bad)]
    phasors = read("\n".join(["time,Status,V1_mag,V1_ang", *rows]))[1]
    assert np.isfinite(phasors[:, 0]).tolist() == [True] * len(good) + [False] * len(bad)
    assert "Passing over 8 values whose status marks them as bad" in caplog.text
    assert "Using 1 values whose status is neither" in caplog.text


def test_a_devices_status_speaks_only_of_its_own_signals(read):
    table = "time,A.Status,A.V.VM,A.V.VA,AB.V.VM,AB.V.VA\n0,0x8000,1,0,1.02,0"
    ((first, second),) = read(table, "pmu,bus,signal\nP,1,A.V V\nQ,2,AB.V V")[1]
    assert cmath.isnan(first) and second == 1.02


def test_devices_in_one_table_are_told_apart_and_one_alone_needs_no_id(read, tmp_path):
    table = "Timestamp,TermID,VoltageMag,VoltageAng\n0,4,1.02,0\n0,9,0.99,0"
    fleet = "pmu,id,bus,signal\nA,9,1,Voltage\nB,4,2,Voltage"
    assert read(table, fleet)[1].tolist() == [[0.99, 1.02]]
    assert [pmu.name for pmu in inspect(tmp_path / "table.csv").pmus] == ["4", "9"]
    assert read(table.rpartition("\n")[0], "pmu,bus,signal\nA,1,Voltage")[1].tolist() == [[1.02]]
    (tmp_path / "table.csv").write_text(table.replace("TermID", "Who"))
    assert "two values of one signal" in inspect(tmp_path / "table.csv").pmus[0].remark


@pytest.mark.parametrize(
    "table",
    [
        "Date Time,Alder.Bus +SV.VM,Alder.Bus +SV.VA\n{at},{m},{a}",
        "Time,Alder:V,Alder:V\nT,VM,VA\nsec,V,DEG\n{at},bus,bus\n0,{m},{a}",
        "time,Real Voltage,Imag. Voltage\n{at},{re},{im}",
        "Timestamp,ALDER-FQ:F,ALDER-PM1:V,ALDER-PA1:VH\n{at},60,{m},{a}",
        "Timestamp,ID,Value\n{at},PPA:1,{m}\n{at},PPA:2,{a}",
    ],
    ids=["short parts", "four header rows", "part first", "point tags", "one value a row"],
)
def test_the_fleet_that_inspect_drafts_reads_a_historians_export(read, tmp_path, table):
    voltage = cmath.rect(1.02 * VOLTS, math.radians(-20))
    values = {"m": abs(voltage), "a": -20, "re": voltage.real, "im": voltage.imag}
    table = table.format(at="2024-03-15 10:00:00", **values)
    (tmp_path / "table.csv").write_text(table)
    inspect(tmp_path / "table.csv", output=tmp_path / "draft.csv")
    header, row = (
        line.split(",") for line in (tmp_path / "draft.csv").read_text().splitlines()[1:]
    )
    row[header.index("bus")], row[header.index("unit")] = "1", "V"
    _, phasors, first_s = read(table, "\n".join(map(",".join, (header, row))))
    assert (phasors[0, 0], first_s) == (pytest.approx(voltage / VOLTS), TEN_S)


def test_three_phases_of_plain_series_give_the_positive_sequence_and_halves_are_counted(
    read, caplog
):
    table = "time,a,b,c,x,y,z\n0,1,1,1,10,-110,130\n1,1,1,1,10,,130"
    phasors = read(table, "bus,signal,angle_signal\n1,a|b|c,x|y|z")[1]
    assert phasors[0, 0] == pytest.approx(cmath.rect(1, math.radians(10)))
    assert cmath.isnan(phasors[1, 0]) and "Passing over 1 values that are half" in caplog.text
    for fleet in (None, "bus,signal\n1,a"):
        with pytest.raises(InputError, match="angle_signal"):
            read(table, fleet)


def comtrade(rate_hz, *channels):
    analogs = [f"{n},{one},0.001,0,0,-99999,99999,1200,1,S" for n, one in enumerate(channels, 1)]
    start = "15/03/2024,10:00:00.000000"
    heading = ["Alder,1,2013", f"{len(channels)},{len(channels)}A,0D"]
    return "\n".join(
        [*heading, *analogs, "60", "1", f"{rate_hz},2", start, start, "ASCII", "1", ""]
    )


def test_comtrade_gives_primary_phasors_and_refuses_waveforms(read, tmp_path):
    (tmp_path / "a.dat").write_text("1,0,63509,-500\n2,33333,63509,250\n")
    channels = "Alder:V1,+m,,V", "Alder:V1,+a,,rad"
    times_ms, phasors, first_s = read(comtrade(30, *channels), "pmu,bus\nAlder,1", name="a.cfg")
    assert (times_ms, first_s) == ([0, 33], TEN_S)
    assert phasors[:, 0] == pytest.approx(np.exp([-0.5j, 0.25j]), abs=1e-4)
    with pytest.raises(InputError, match="1,920 samples a second, so waveforms"):
        read(comtrade(1920, *channels), name="a.cfg")
    with pytest.raises(InputError, match="not a readable COMTRADE"):
        read("Alder,1,2013\nmany", name="a.cfg")
    with pytest.raises(InputError, match=r"needs its data file b.dat"):
        read(comtrade(30, *channels), name="b.cfg")
