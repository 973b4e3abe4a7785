import csv
import json
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from grids import channel
from twins import Twin

from gridtwin.api.export import export
from gridtwin.errors import InputError
from gridtwin.services.settings import load_settings


@pytest.fixture(scope="module")
def stored(ieee30, tmp_path_factory):
    """A folder with two runs, and the twin of the one written last, though dated earlier."""
    folder = tmp_path_factory.mktemp("store")
    fleet = replace(ieee30, pmus=replace(ieee30.pmus, name=("=1+1", *ieee30.pmus.name[1:])))
    Twin(fleet, ["wls"], run="first", start_s=1_800_000_000).advance(0.1).store(folder, 1)
    twin = Twin(fleet, ["wls"], run="second")
    twin.apply("silence", bus=12)
    twin.advance(1).store(folder, 2)
    return folder, twin


def exported(stored, output, run=None, **choice):
    export(load_settings(None, {"storage.directory": stored[0], "run": run}), output, **choice)
    with output.open() as file:
        return list(csv.DictReader(file))


def test_the_command_writes_every_estimate_of_the_last_run(gridtwin, stored, tmp_path):
    folder, twin = stored
    done = gridtwin("export", "--store", folder, "--output", tmp_path / "out.parquet", "--json")
    assert json.loads(done.stdout) == {"run": "second", "table": "bus", "rows": 60 * 30}
    table = pq.read_table(tmp_path / "out.parquet")
    voltages = np.concatenate([result.estimate.main.voltage_pu for result in twin.results])
    assert table["vm_pu"].to_numpy() == pytest.approx(np.abs(voltages), nan_ok=True)
    assert table["bus"].to_pylist() == [*range(1, 31)] * 60
    assert table["vm_pu"].null_count == table["status"].to_pylist().count("unobservable") > 0


def test_times_buses_and_runs_can_be_chosen(stored, tmp_path):
    span = {"start": "2023-11-14T22:13:20.5Z", "end": "2023-11-14 22:13:20.6"}
    rows = exported(stored, tmp_path / "out.csv", buses=[30, 2], **span)
    assert [row["bus"] for row in rows] == ["2", "30"] * 7
    assert rows[0]["time"].startswith("2023-11-14T22:13:20.500")
    assert len(exported(stored, tmp_path / "out.csv", "first", table="wls_check")) == 6


def test_a_name_does_not_become_a_formula(stored, tmp_path):
    assert exported(stored, tmp_path / "out.csv", table="pmu")[0]["pmu"] == "'=1+1"


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"run": "secnd"}, "second"),
        ({"table": "buses"}, "bus"),
        ({"table": "pmu", "buses": [1]}, "not kept by bus"),
        ({"start": "yesterday"}, "not a date"),
        ({"buses": [99]}, "No row"),
        ({"table": "flows"}, "--grid"),
    ],
)
def test_a_wrong_choice_is_named_and_leaves_no_file(stored, tmp_path, choice, words):
    with pytest.raises(InputError, match=words):
        exported(stored, tmp_path / "out.csv", **choice)
    assert list(tmp_path.iterdir()) == []


def test_a_spreadsheets_name_is_refused(stored, tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.parquet"):
        exported(stored, tmp_path / "x.XLSX")
    assert list(tmp_path.iterdir()) == []


def test_events_and_flows_say_when_a_line_was_open(ieee30, tmp_path):
    twin = Twin(replace(ieee30, rate_hz=10)).advance(2)
    twin.apply("trip_line", bus=2, to_bus=6, for_s=2, reported=False)
    twin.advance(4).apply("silence", bus=27)
    twin.advance(2).watch().store(tmp_path)
    line, silent, *_ = exported([tmp_path], tmp_path / "out.csv", table="events")
    assert (line["kind"], line["bus"], line["to_bus"]) == ("line_open", "2", "6")
    assert line["end"][17:19] == "24" and (silent["end"], silent["to_bus"]) == ("", "")
    later = exported([tmp_path], tmp_path / "out.csv", table="events", start="2023-11-14T22:13:27Z")
    assert later[0] == silent

    flags = {"storage.directory": tmp_path, "grid": "ieee30"}
    limit = {"watch.limits": [{"bus": 2, "to_bus": 6, "rating_mva": 50}]}
    export(load_settings(None, flags | limit), tmp_path / "out.parquet", table="flows")
    flows = pq.read_table(tmp_path / "out.parquet").to_pandas().query("bus == 2 and to_bus == 6")
    measured = twin.results[0].estimate.snapshot.phasors
    power = (
        100
        * measured[channel(ieee30, "voltage at 2")]
        * measured[channel(ieee30, "current 2→6")].conj()
    )
    assert flows.p_from_mw.iloc[0] == pytest.approx(power.real, abs=1.5)
    assert flows.loading_percent.iloc[0] == pytest.approx(2 * abs(power), abs=3)
    assert flows.status.iloc[[10, 30, 50]].tolist() == ["closed", "open", "closed"]
    with pytest.raises(InputError, match="other buses"):
        export(load_settings(None, flags | {"grid": "ieee14"}), tmp_path / "x.csv", table="flows")


def test_a_missing_store_is_named_and_not_created(tmp_path):
    with pytest.raises(InputError, match="no store at"):
        exported([tmp_path / "none"], tmp_path / "out.csv")
    assert list(tmp_path.iterdir()) == []
