import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_wiring
from gridtwin.formats.tables import spool
from gridtwin.formats.tables.recording import open_recording
from gridtwin.formats.tables.samples import SAMPLE
from gridtwin.formats.tables.times import parse_time, slots_at
from gridtwin.textio.sheet import Notation, parse_number

MICRO_PMUS = """pmu,rate_hz,bus,to_bus,signal,base_kv
B90,120,1,,L1|L2|L3,0.48
B90,120,1,2,C1|C2|C3,0.48
FG,120,3,,L1|L2|L3,0.208
"""


@pytest.fixture
def instants_of(tmp_path, ieee30):
    def instants_of(fleet, paths):
        (tmp_path / "fleet.csv").write_text(fleet)
        with open_recording(paths) as recording:
            wiring = load_wiring(ieee30.network, tmp_path / "fleet.csv")
            return recording.rate_hz, list(recording.instants(wiring))

    return instants_of


def positive_sequence(table, prefix, unit):
    def phase(number, turn_deg):
        angle = np.radians(table[f"{prefix}{number}-Ang [Deg]"] + turn_deg)
        return table[f"{prefix}{number}-Mag [{unit}]"] * np.exp(1j * angle)

    return ((phase(1, 0) + phase(2, 120) + phase(3, 240)) / 3).to_numpy()


def test_micro_pmu_recordings_give_their_times_and_positive_sequence(reference_data, instants_of):
    paths = sorted((reference_data / "recordings").glob("*.csv"))
    rate_hz, instants = instants_of(MICRO_PMUS, paths)
    assert rate_hz == 120
    assert instants[0].time_ns == 1509950000799999969
    assert [one.slot for one in instants] == [
        1509950000 * 120 + 96 + count for count in range(len(instants))
    ]
    phasors = np.array([one.phasors for one in instants])
    b90, fg = map(pd.read_csv, paths)
    expected = (
        positive_sequence(b90, "L", "Vrms") / (480 / np.sqrt(3)),
        positive_sequence(b90, "C", "Arms") / (100e6 / np.sqrt(3) / 480),
        positive_sequence(fg, "L", "Vrms") / (208 / np.sqrt(3)),
    )
    for values, reference in zip(phasors.T, expected, strict=True):
        assert values[np.isfinite(values)] == pytest.approx(reference, rel=1e-12)
    assert np.isnan(phasors[0, 2]) and abs(phasors[0, 0]) == pytest.approx(1.019, abs=1e-3)


@pytest.mark.parametrize(
    "table",
    [
        "time,pmu,signal,magnitude,angle\n0,North,V+,66,0\n0,7,V+,132,0\n0,7,V-,1,0\n0,X,V+,1,0",
        "time,North:V+ Mag,North:V+ Ang,South:V+ Mag,South:V+ Ang\n0,66,0,132,0",
        "Timestamp,Station,V+_Magnitude [kV],V+_Angle\n0,north,66,0\n0,south,132,0",
    ],
)
def test_signals_of_the_same_name_go_to_their_own_pmus(instants_of, tmp_path, table):
    (tmp_path / "table.csv").write_text(table)
    fleet = "pmu,id,bus,signal,unit\nNorth,,1,V+,kV_LL\nSouth,7,2,V+,kV_LL"
    assert instants_of(fleet, [tmp_path / "table.csv"])[1][0].phasors == pytest.approx([0.5, 1])


def test_a_signal_that_two_pmus_could_have_sent_is_refused(instants_of, tmp_path):
    (tmp_path / "table.csv").write_text("time,U mag,U ang\n0,1,0")
    with pytest.raises(InputError, match="could come from North, South"):
        instants_of("pmu,bus,signal\nNorth,1,U\nSouth,2,U", [tmp_path / "table.csv"])


def test_two_phases_of_three_give_no_phasor(instants_of, tmp_path):
    header = "time,AMag,AAng,BMag,BAng,CMag,CAng"
    (tmp_path / "table.csv").write_text(f"{header}\n0,1,0,1,-120,1,120\n1,1,0,1,-120,,")
    instants = instants_of("bus,signal\n1,A|B|C", [tmp_path / "table.csv"])[1]
    assert instants[0].phasors[0] == pytest.approx(1) and np.isnan(instants[1].phasors[0])


@pytest.mark.parametrize(
    ("times", "first_ns"),
    [([1.7e9, 1.7e9 + 0.02], 17 * 10**17), (pd.to_timedelta([0, 20], "ms"), 0)],
    ids=["floats", "durations"],
)
def test_parquet_times_need_not_be_timestamps(instants_of, tmp_path, times, first_ns):
    pd.DataFrame({"time": times, "V1_re": 1.0, "V1_im": 0}).to_parquet(tmp_path / "table")
    rate_hz, instants = instants_of("bus\n1", [tmp_path / "table"])
    assert (rate_hz, [one.time_ns - first_ns for one in instants]) == (50, [0, 20_000_000])


def test_rough_stamps_find_their_slots():
    second = 1_700_000_000
    stamps = second * 10**9 + 10**6 * np.array([0, 19, 41, 58])
    assert (slots_at(stamps, 50) - second * 50).tolist() == [0, 1, 2, 3]


@given(st.datetimes(datetime(1991, 1, 1), datetime(2199, 1, 1), timezones=st.just(UTC)))
def test_every_spelling_of_a_time_gives_the_same_nanosecond(moment):
    micro = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    unix = (str(micro), f"{micro}000", f"{micro // 10**6}.{micro % 10**6:06}")
    dated = (moment.isoformat(), f"{moment:%d-%b-%Y %H:%M:%S.%f}", f"{moment:%d.%m.%Y %X,%f}")
    assert {parse_time(text) for text in unix + dated} == {1000 * micro}


@given(st.floats(-1e9, 1e9))
def test_every_spelling_of_a_number_gives_the_same_value(value):
    grouped = f"{value:,.4f}"
    assert parse_number(repr(value).replace("-", "−")) == value
    assert parse_number(repr(value).replace(".", ","), Notation(decimal_comma=True)) == value
    assert parse_number(grouped) == float(f"{value:.4f}")
    assert parse_number(grouped.translate({44: 46, 46: 44}), Notation(True)) == float(
        f"{value:.4f}"
    )


@given(st.lists(st.lists(st.integers(0, 50), max_size=200), max_size=6))
def test_the_spool_returns_every_sample_in_time_order(batches):
    sorter = spool.Spool(io.BytesIO())
    for batch in batches:
        samples = np.zeros(len(batch), SAMPLE)
        samples["time_ns"] = batch
        sorter.add(samples)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "SAMPLES_IN_MEMORY", 1)
        returned = [time for block in sorter.blocks() for time in block["time_ns"]]
    assert returned == sorted(time for batch in batches for time in batch)
