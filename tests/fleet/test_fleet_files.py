import cmath
import math
from pathlib import Path

import pytest

from gridtwin.errors import InputError
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Unit
from gridtwin.grid.cases import load_grid

CSV = """\
pmu,id,rate_hz,bus,to_bus,circuit,signal,unit,ratio,polarity,sigma_angle_deg,breaker,open_when
Süd,7,50,1,,,VA|VB|VC,V,1200.5,,0.05,,
Süd,7,50,1,2,1,I1,A,,-1,0.25,CB 12,1
North,,25,12,,,U,kV_LL,,,,,
"""
TOML = """\
version = 1

[[pmu]]
name = "Süd"
id = 7
rate_hz = 50
bus = 1

[[pmu.channel]]
signal = ["VA", "VB", "VC"]
unit = "V"
ratio = 1200.5
sigma_angle_deg = 0.05

[[pmu.channel]]
to_bus = 2
signal = "I1"
unit = "A"
polarity = -1
sigma_angle_deg = 0.25
breaker = "CB 12"
open_when = 1

[[pmu]]
name = "North"
rate_hz = 25
channel = [{ bus = 12, signal = "U", unit = "kV_LL" }]
"""


@pytest.fixture
def load(tmp_path, ieee30):
    def load(text, suffix="csv", encoding="utf-8", network=ieee30.network, rate_hz=None):
        (tmp_path / f"fleet.{suffix}").write_bytes(text.encode(encoding))
        return load_wiring(network, tmp_path / f"fleet.{suffix}", rate_hz)

    return load


def test_a_file_gives_the_channels_rates_and_accuracies(load):
    wiring = load(CSV)
    fleet = wiring.fleet
    labels = [fleet.channel_label(row) for row in range(3)]
    assert labels == ["voltage at 1", "current 1→2", "voltage at 12"]
    assert (fleet.rate_hz, fleet.pmus.stride.tolist(), wiring.pmu_ids) == (50, [1, 2], (7, None))
    assert fleet.channels.sigma_angle_rad[1] == pytest.approx(math.radians(0.25))
    assert (wiring.wires[1].breaker, wiring.wires[1].open_when) == ("CB 12", 1)


def test_units_ratio_and_polarity_convert_to_per_unit(load):
    wiring = load(CSV)
    # Bus 1 is at 132 kV and bus 12 at 33 kV, on 100 MVA: 76,210 V, 437.39 A.
    assert 76_210 / 1200.5 * wiring.to_per_unit(0, Unit.V) == pytest.approx(1, 1e-5)
    assert 437.39 * wiring.to_per_unit(1, Unit.A) == pytest.approx(-1, 1e-5)
    assert 33 * wiring.to_per_unit(2, Unit.KV_LL) == pytest.approx(1)


def test_a_case_without_base_voltages_is_refused_only_where_volts_are_converted(load):
    wiring = load("bus,base_kv,shift_deg\n1,,30\n2,69,\n", network=load_grid("ieee14"))
    assert wiring.to_per_unit(0, Unit.PU) == pytest.approx(cmath.rect(1, math.pi / 6))
    assert 69 * wiring.to_per_unit(1, Unit.KV_LL) == pytest.approx(1)
    with pytest.raises(InputError, match=r"voltage at 1 is in V.*no base voltage"):
        wiring.to_per_unit(0, Unit.V)


@pytest.mark.parametrize(
    ("text", "suffix", "encoding"),
    [
        (TOML, "toml", "utf-8"),
        (TOML.replace("\n", "\r\n"), "TOML", "utf-8-sig"),
        (CSV.replace(",", ";").replace(".", ","), "csv", "cp1252"),
        (CSV.replace(",", "\t").replace("\n", "\r\n"), "txt", "utf-16"),
        ("sep=,\nOur PMUs,,\n\n" + CSV.replace("\nNorth", "\n,,,\n# spare\nNorth"), "csv", "utf-8"),
        (
            CSV.replace("to_bus", "To Bus").replace("kV_LL", "KV LL").replace(",", " , "),
            "csv",
            "utf-8",
        ),
        (CSV.replace("Süd,7,50,1,2,1", ",,,1.0,2.0,"), "csv", "utf-8"),
        (CSV.replace("open_when", "open_when,Owner"), "csv", "utf-8"),
        (CSV.replace(",12,", ",hancock 33,"), "csv", "utf-8"),
    ],
    ids=["toml", "notepad", "semicolons", "tabs", "title", "typed", "merged", "extra", "bus-name"],
)
def test_other_ways_of_saving_give_the_same_fleet(load, text, suffix, encoding):
    assert rows_of(load(text, suffix, encoding)) == rows_of(load(CSV))


@pytest.mark.parametrize("suffix", ["csv", "toml"])
def test_a_written_fleet_reads_back_and_its_names_stay_text(load, tmp_path, suffix):
    wiring, path = load(CSV.replace("North", '"=1+1, ""x"""')), tmp_path / f"again.{suffix}"
    write_fleet_file(path, rows_of(wiring))
    again = load_wiring(wiring.fleet.network, path)
    assert (again.wires, again.fleet.fingerprint) == (wiring.wires, wiring.fleet.fingerprint)
    assert again.fleet.pmus.name == ("Süd", '=1+1, "x"')
    assert suffix == "toml" or "\n\"'=1+1" in path.read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("polarity", "polarty", "'polarty' is unknown. Did you mean 'polarity'"),
        ("pmu,", "# gridtwin fleet version 2\npmu,", "version 2"),
        (",12,", ",31,", "line 4: Grid ieee30 has no bus 31"),
        (",12,", ",Hancok 33,", "Did you mean 'Hancock 33'"),
        (",12,", ",,", "line 4: The bus is empty"),
        ("1,2,1", "1,9,1", "line 3: .* no branch between buses 1 and 9"),
        ("1,2,1", "1,2,2", "no circuit 2"),
        ("1,2,1", "1,,", "A current needs to_bus"),
        (",A,", ",mA,", "Unit 'mA' is unknown"),
        (",-1,", ",2,", "polarity is 2"),
        ("0.05", "0", "sigma_angle_deg is 0"),
        ("1200.5", '"1,200"', "could be thousands or decimals"),
        ("VA|VB|VC", "VA|VB", "one name, or three"),
        (",I1,", ",VB,", "signal 'VB' twice"),
        ("North,,25", "North,7,25", "both have id 7"),
        ("North,,25", "North,,30", "North reports 30 times a second and the fleet 50"),
        ("Süd,7,50,1,2", "Süd,7,25,1,2", "rate_hz 25 here and 50 above"),
    ],
)
def test_a_mistake_in_a_csv_is_named(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(CSV.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "version 2"),
        ("to_bus", "tobus", "PMU 'Süd', channel 2: 'tobus' is unknown. Did you mean 'to_bus'"),
        ("= 0.05", "= 0,05", "not valid TOML.*line 13"),
        ("= 1200.5", "= true", "ratio: 'True' is not a number"),
        ("channel = [{", "# [{", "PMU 'North' has no channels"),
    ],
)
def test_a_mistake_in_a_toml_is_named(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(TOML.replace(old, new), "toml")


def test_the_two_example_files_describe_one_fleet(ieee30):
    examples = Path(__file__).resolve().parents[2] / "producers"
    csv, toml = (load_wiring(ieee30.network, examples / f"lab-fleet.{s}") for s in ("csv", "toml"))
    assert rows_of(csv) == rows_of(toml) and len(csv.wires) == 8


@pytest.mark.parametrize("suffix", ["csv", "toml"])
def test_an_injection_is_read_in_amperes_and_written_back(load, tmp_path, suffix):
    wiring = load("bus,to_bus,unit,polarity\n7,,kV,\n7,Injection,A,-1\n")
    write_fleet_file(tmp_path / f"again.{suffix}", rows_of(wiring))
    again = load_wiring(wiring.fleet.network, tmp_path / f"again.{suffix}")
    assert again.fleet.channel_label(1) == "injection at 7"
    assert again.fleet.fingerprint == wiring.fleet.fingerprint
    # 100 MVA at 132 kV is 437.4 A.
    assert again.to_per_unit(1, Unit.A) == pytest.approx(-1 / 437.4, rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2,load,,,", "line 2: .*no bus 'load'.*at bus 2 together, write 'injection'"),
        ("2,injection,G1,,\n2,injection,G2,,", "line 3: PMU 2 has two injections at bus 2"),
        ("2,injection,,kV,", "The unit is kV, but this is the injection at 2"),
        ("2,injection,,,CB 1", "An injection has no breaker"),
    ],
)
def test_a_mistaken_injection_is_refused_with_its_remedy(load, rows, words):
    with pytest.raises(InputError, match=words):
        load(f"bus,to_bus,signal,unit,breaker\n{rows}\n")
