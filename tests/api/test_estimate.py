import gzip
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from gridtwin.api.estimate import estimate_table
from gridtwin.errors import InputError

START = pd.Timestamp("2024-01-31T12:00:00Z")
CHAIN = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 0; 2 1 0 0 0 0 1 1 0 0; 3 1 0 0 0 0 1 1 0 0; 4 1 0 0 0 0 1 1 0 0];
mpc.branch = [1 2 0 .1 0 0 0 0 0 0 1; 2 3 0 .1 0 0 0 0 0 0 1; 3 4 0 .1 0 0 0 0 0 0 1];
"""


def voltages(states):
    return states.vm_pu.to_numpy() * np.exp(1j * np.radians(states.va_deg.to_numpy()))


def truth(network, instants):
    """The case's state, turning by 89.5° an instant so that its angles cross ±180°."""
    return network.buses.voltage_pu * np.exp(1j * np.radians(89.5) * np.arange(instants))[:, None]


def long_table(fleet, instants=4):
    phasors = fleet.measure(truth(fleet.network, instants)).ravel()
    number, channels = fleet.network.buses.number, fleet.channels
    far = np.where(fleet.is_voltage, np.nan, number[fleet.far_bus])
    times = START + pd.to_timedelta(20 * np.arange(instants), "ms")
    return pd.DataFrame(
        {
            "time": np.repeat(times.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), len(channels)),
            "bus": np.tile(number[channels.bus], instants),
            "to_bus": pd.array(np.tile(far, instants), "Int64"),
            "magnitude_pu": abs(phasors),
            "angle_deg": np.degrees(np.angle(phasors)),
        }
    )


def widen(table, magnitude="{}_magnitude_pu", angle="{}_angle_deg"):
    rows = zip(table.bus, table.to_bus, strict=True)
    names = [f"V{bus}" if pd.isna(far) else f"I{bus}-{far}" for bus, far in rows]
    wide = table.assign(name=names).pivot(index="time", columns="name")
    parts = (wide.angle_deg.rename(columns=angle.format), wide.magnitude_pu)
    return pd.concat([parts[0], parts[1].rename(columns=magnitude.format)], axis=1).reset_index()


def in_volts(table):
    base_kv = table.bus.map(lambda bus: {9: 1.0}.get(bus, 132.0 if bus < 9 else 33.0))
    is_voltage = table.to_bus.isna()
    base = np.where(is_voltage, 1e3 * base_kv, 1e5 / base_kv) / np.sqrt(3)
    return table.drop(columns="magnitude_pu").assign(
        magnitude=table.magnitude_pu * base, unit=np.where(is_voltage, "V", "A")
    )


def rectangular(table):
    phasors = table.magnitude_pu * np.exp(1j * np.radians(table.angle_deg))
    return table[["time", "bus", "to_bus"]].assign(real=np.real(phasors), imag=np.imag(phasors))


def csv(table, **options):
    return table.to_csv(**{"index": False} | options)


def retimed(table, change):
    return csv(table.assign(time=change(pd.to_datetime(table.time))))


FORMS = {
    "clean": csv,
    "semicolons and decimal commas": lambda t: csv(t, sep=";", decimal=","),
    "tabs in UTF-16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "byte-order mark and CRLF": lambda t: "\ufeff" + csv(t, lineterminator="\r\n"),
    "letter case": lambda t: csv(t.rename(columns=lambda c: c.replace("_", " ").title())),
    "empty rows": lambda t: csv(t).replace("\n", "\n\n,,,,\n"),
    "title": lambda t: "Phasors of the lab, by time\nExported today\n\n" + csv(t),
    "empty first header": lambda t: csv(t).removeprefix("time"),
    "index column": lambda t: csv(t, index=True),
    "float buses": lambda t: csv(t.astype({"to_bus": float}), na_rep="NaN"),
    "two files joined": lambda t: csv(t[:70]) + csv(t[70:]),
    "shuffled, with repeats": lambda t: csv(pd.concat([t, t[:9]]).sample(frac=1, random_state=0)),
    "no zone": lambda t: csv(t).replace("Z", "").replace("T", " "),
    "another zone": lambda t: retimed(t, lambda time: time.dt.tz_convert("Asia/Kolkata")),
    "American": lambda t: retimed(t, lambda time: time.dt.strftime("%m/%d/%Y %I:%M:%S.%f %p")),
    "date column": lambda t: csv(t.assign(date="31.01.2024", time=t.time.str[11:-1])),
    "Unix seconds": lambda t: retimed(t, lambda time: time.astype("int64") / 1e9),
    "Unix milliseconds": lambda t: retimed(t, lambda time: time.astype("int64") // 10**6),
    "Unix nanoseconds": lambda t: retimed(t, lambda time: time.astype("int64")),
    "angles to 360": lambda t: csv(t.assign(angle_deg=t.angle_deg % 360).iloc[:, ::-1]),
    "radians": lambda t: csv(t.iloc[:, :4].assign(angle_rad=np.radians(t.angle_deg))),
    "real and imaginary": lambda t: csv(rectangular(t)),
    "volts and amperes": lambda t: csv(in_volts(t)),
    "thousands separators": lambda t: csv(in_volts(t), float_format="{:,.10f}".format),
    "units below the header": lambda t: csv(
        t.iloc[:, :4].assign(angle=np.radians(t.angle_deg))
    ).replace("angle\n", "angle\nUTC,,-,pu,[rad]\n"),
    "wide": lambda t: csv(widen(t)),
    "wide with brackets": lambda t: csv(
        widen(t, "{} Mag [pu]", "{} Ang (°)"), sep=";", decimal=","
    ),
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    "Parquet": lambda t: t.assign(time=pd.to_datetime(t.time)).to_parquet(),
    "wide Parquet": lambda t: widen(t).set_index("time").to_parquet(),
}


@pytest.fixture
def estimate(tmp_path, ieee30):
    def estimate(*contents, grid=ieee30.network, **options):
        paths = [tmp_path / f"table{count}" for count in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        estimate_table(grid, paths, tmp_path / "states.csv", **{"estimator": "wls"} | options)
        return pd.read_csv(tmp_path / "states.csv")

    return estimate


def test_wls_gives_the_answers_of_the_papers_authors(gridtwin, reference_data, tmp_path):
    folder, output = reference_data / "ieee30-authors", tmp_path / "states.csv"
    options = ("--input", folder / "measurements.csv", "--output", output, "--estimator", "wls")
    result = gridtwin("estimate", "--grid", "ieee30", *options, "--json")
    assert json.loads(result.stdout.splitlines()[-1])["instants"] == 50
    states, answers = pd.read_csv(output), pd.read_csv(folder / "wls.csv")
    assert list(states) == ["time", "bus", "vm_pu", "va_deg", "sigma_pu", "status"]
    assert states[["time", "bus"]].equals(answers[["time", "bus"]])
    assert abs(voltages(states) - voltages(answers)).max() < 1e-9


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_true_states(estimate, ieee30, form):
    states = estimate(FORMS[form](long_table(ieee30)))
    assert states.time[::30].tolist() == [f"2024-01-31T12:00:00.0{ms}0Z" for ms in (0, 2, 4, 6)]
    assert abs(voltages(states) - truth(ieee30.network, 4).ravel()).max() < 1e-9


def test_files_of_single_pmus_meet_although_their_stamps_differ(estimate, ieee30):
    table = long_table(ieee30)
    files = [csv(widen(rows)) for _, rows in table.groupby("bus")]
    for exact, stamped in ((".020", ".019"), (".040", ".041"), (".060", ".058")):
        files[0] = files[0].replace(f"00{exact}000Z", f"00{stamped}Z")
    assert abs(voltages(estimate(*files)) - truth(ieee30.network, 4).ravel()).max() < 1e-9


def test_each_instant_has_its_own_channels_and_sigmas(estimate):
    states = estimate(
        "time,pmu,bus,magnitude_pu,angle_deg,sigma_magnitude_pu\n"
        "0.5,A,1,1.00,0,0.01\n0.5,B,1,1.05,0,0.02\n"
        "7.25,A,1,1.00,0,0.02\n7.25,B,1,1.05,0,0.01\n7.25,C,2,0.98,0,\n"
        "9,C,2,,,\n"
    )
    values = states.pivot(index="time", columns="bus", values="vm_pu")
    assert values[[1, 2]].to_numpy().ravel() == pytest.approx(
        [1.01, np.nan, 1.04, 0.98, np.nan, np.nan], nan_ok=True
    )
    assert (states.status == "unobservable").tolist() == states.vm_pu.isna().tolist()


def test_a_current_without_a_voltage_observes_nothing(estimate, tmp_path):
    (tmp_path / "chain.m").write_text(CHAIN)
    rows = "0,1,,1,0\n0,2,,0.99,0\n0,1,2,0.1,-90\n0,3,4,0.1,-90\n"
    states = estimate("time,bus,to_bus,magnitude,angle\n" + rows, grid=tmp_path / "chain.m")
    assert states.status.tolist() == ["observed"] * 2 + ["unobservable"] * 2
    assert states.vm_pu[:2].tolist() == pytest.approx([1, 0.99])


def test_a_leap_second_is_passed_over(estimate, caplog):
    times = ("2016-12-31T23:59:59.5Z", "2016-12-31T23:59:60.5Z", "2017-01-01T00:00:00.5Z")
    rows = "".join(f"{time},1,1.0{count},0\n" for count, time in enumerate(times))
    assert estimate("time,bus,magnitude,angle\n" + rows).vm_pu.dropna().tolist() == [1, 1.02]
    assert "leap second" in caplog.text


def test_volts_that_are_not_marked_as_such_draw_a_warning(estimate, ieee30, caplog):
    estimate(csv(in_volts(long_table(ieee30)).drop(columns="unit")))
    assert "Are the units right?" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("20:35.0,1,,1,0", "line 2.*spreadsheet has cut to minutes"),
        ("1.50995E+18,1,,1,0", "spreadsheet has rounded"),
        ("45322.50000023,1,,1,0", "count of days"),
        ("01/02/2024 00:00:00.02,1,,1,0", "day/month or month/day"),
        ("2024-01-31 12:00,1,,1,0\n2024-01-31 12:00,1,,1.01,0", "two values.*cut the fractions"),
        ("0,1,,1,0\n,2,,1,0", "line 3.*time is empty"),
        ("0,1,,1,0\n0,31,,1,0", "line 3: Grid ieee30 has no bus 31"),
        ("0,1,9,1,0", "no branch between buses 1 and 9"),
        ("0,,,1,0", "line 2 names no bus"),
        ("0,1,,1,0\n\n0,2,,#REF!,0", "line 4, column 'magnitude_pu': '#REF!' is not a number"),
        ("0,1,,1.059.390.341,0", "is not a number"),
        ('0,1,,"1,059",0.5', "thousands or decimals"),
        ("0,1,,1,05,0,2", "line 2 has 7 cells"),
        ("", "header but no rows"),
    ],
)
def test_a_bad_row_is_named_and_an_earlier_output_survives(estimate, tmp_path, rows, cause):
    (tmp_path / "states.csv").write_text("earlier")
    with pytest.raises(InputError, match=cause):
        estimate("time,bus,to_bus,magnitude_pu,angle_deg\n" + rows)
    assert (tmp_path / "states.csv").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (b"PAR1 and no more", "damaged Parquet"),
        ("a,b\n1,2", "no header that fits"),
        ("time,bus,magnitude_pu\n0,1,1", "no magnitude has an angle"),
        ("time,bus,too_bus,magnitude,angle\n0,1,2,1,0", "Did you mean 'to_bus'"),
        ("time,bus,magnitude,angle,sigma_angel_deg\n0,1,1,0,1", "Did you mean 'sigma_angle_deg'"),
        ("time,bus,magnitude_mv,angle\n0,1,1,0", "unit of column 'magnitude_mv'"),
        ("time,bus,to_bus,magnitude_kv,angle\n0,1,2,1,0", "current 1→2 cannot be in kV"),
        ("time,bus,magnitude,angle,sigma_angle_deg\n0,1,1,0,0", "must be above zero"),
        ("time,L1 mag,L1 ang\n0,1,0", "signal 'L1'.*--fleet"),
    ],
)
def test_a_file_that_is_no_phasor_table_is_refused_with_the_cause(estimate, content, cause):
    with pytest.raises(InputError, match=cause):
        estimate(content)


def test_the_input_is_never_overwritten(gridtwin, ieee30, tmp_path):
    path = tmp_path / "phasors.csv"
    path.write_text(text := csv(long_table(ieee30)))
    result = gridtwin("estimate", "--grid", "ieee30", "--input", path, "--output", path)
    assert (result.returncode, path.read_text()) == (2, text)
    assert "Traceback" not in result.stderr


def test_a_shuffled_table_ten_times_as_long_takes_no_more_memory(ieee30, tmp_path, monkeypatch):
    # Smaller buffers, so that a short table fills them as a long one fills the real ones.
    monkeypatch.setattr("gridtwin.formats.tables.files.CELLS_PER_BATCH", 5000)
    monkeypatch.setattr("gridtwin.formats.tables.spool.SAMPLES_IN_MEMORY", 2048)
    monkeypatch.setattr("gridtwin.formats.tables.output._ROWS_PER_GROUP", 1000)
    monkeypatch.setattr("gridtwin.processors.batch._BUSES_PER_BATCH", 500)
    peaks, paths = [], (tmp_path / "phasors.csv", tmp_path / "states.parquet")
    for instants in (4, 60, 600):
        paths[0].write_text(csv(long_table(ieee30, instants).sample(frac=1, random_state=0)))
        tracemalloc.start()
        estimate_table(ieee30.network, *paths, estimator="wls")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]
    states = pd.read_parquet(paths[1])
    assert states.time.is_monotonic_increasing
    assert abs(voltages(states) - truth(ieee30.network, 600).ravel()).max() < 1e-9
