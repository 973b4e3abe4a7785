import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import chromium
from twins import Twin
from typer.testing import CliRunner
from watched import at_rate

import gridtwin
from gridtwin.cli import build_app
from gridtwin.formats.tables.recording import open_recording


def run(*arguments):
    done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    return done.stdout, json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def tripped(ieee30, tmp_path_factory):
    """A folder with the table and the store of a run in which the unmeasured 5–7 trips at 3 s."""
    folder, twin = tmp_path_factory.mktemp("tripped"), Twin(at_rate(ieee30, 10), ["wls"])
    twin.advance(3).apply("trip_line", bus=5, to_bus=7)
    twin.advance(2).watch().store(folder / "store")
    rows = [
        f"{snapshot.slot / 10},{cells['bus']},{cells.get('to_bus', '')},{z.real},{z.imag}"
        for snapshot in (result.estimate.snapshot for result in twin.results)
        for row, z in enumerate(snapshot.phasors)
        for cells in [ieee30.place(row).cells]
    ]
    (folder / "day.csv").write_text("\n".join(["time,bus,to_bus,real_pu,imag_pu", *rows]))
    return folder


def test_a_recording_and_its_stored_run_tell_of_the_same_event(tripped):
    text, recorded = run("report", "--grid", "ieee30", "--input", tripped / "day.csv", "--json")
    _, stored = run("report", "--store", tripped / "store", "--json")
    for (event,) in (recorded["events"], stored["events"]):
        keys = "kind", "start", "end", "severity", "bus", "to_bus", "circuit"
        expected = "line_open", "2023-11-14T22:13:23.000Z", None, "warning", 5, 7, 1
        assert tuple(event[key] for key in keys) == expected
    assert "Line 5–7 opened under" in text
    assert recorded["worst_outages"][0]["text"].startswith("If ")


def test_what_cannot_be_reported_is_refused(tripped):
    table = tripped / "day.csv"
    with pytest.raises(gridtwin.InputError, match=r"Name a \.html, \.json or \.txt file"):
        gridtwin.report(table, output=tripped / "day.pdf")
    with pytest.raises(gridtwin.InputError, match="Give --grid too"):
        gridtwin.report(table, fleet="all")


def test_the_forced_oscillation_of_new_england_is_found_and_traced(reference_data):
    found = gridtwin.report(reference_data / "isone-oscillation").as_json()
    (mode,) = (one for one in found["modes"] if one["origin"] == "sustained")
    assert 1.13 <= mode["frequency_hz"] <= 1.14
    assert mode["sources"][0]["place"] == "Sub:2:Ln:2"
    assert [event["kind"] for event in found["events"]] == ["oscillation"]


def test_real_devices_need_no_grid(reference_data):
    assert gridtwin.report(reference_data / "c37118" / "1PMU_TCP.device.bin").events == []
    (dip,) = gridtwin.report(reference_data / "recordings").events
    assert (dip.kind, dip.end_ns - dip.start_ns < 300_000_000) == ("voltage_dip", True)


def write_ringdown(path, name):
    """A flow that rings at 0.7 Hz with a damping of 2% after a jump at 5 s."""
    time_s = np.arange(600) / 30
    rate, since_s = 2 * np.pi * 0.7 * (-0.02 + 1j), np.maximum(time_s - 5, 0)
    amperes = 500 + (time_s >= 5) * (80 + 40 * np.exp(rate * since_s).real)
    amperes += np.random.default_rng(0).normal(0, 0.3, len(time_s))
    rows = [f"{t:.4f},200,0,{one},0" for t, one in zip(time_s, amperes, strict=True)]
    path.write_text("\n".join([f"Time,{name},,,", "T,VM,VA,IM,IA", "s,kV,deg,A,deg", *rows]))


@pytest.mark.browser
def test_the_page_stands_alone_and_keeps_a_users_names_as_text(tmp_path):
    name = "<img src=x> $\\oops$"
    write_ringdown(tmp_path / "ring.csv", name)
    (mode,) = gridtwin.report(tmp_path / "ring.csv", output=tmp_path / "ring.html").modes
    assert (mode.frequency_hz, mode.damping_ratio) == pytest.approx((0.7, 0.02), abs=0.002)
    with chromium() as browser:
        page, asked = browser.new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((tmp_path / "ring.html").as_uri())
        assert f"MW at {name}, damped by 2.0%, which is less than 3%" in page.inner_text("table")
        assert page.evaluate("[...document.images].map(one => one.naturalWidth > 0)") == [True] * 2
    assert asked == [(tmp_path / "ring.html").as_uri()]


@settings(max_examples=25)
@given(
    terminals=st.lists(
        st.sampled_from(["Sub:1:Ln:2", "Gen 1", "Süd-7"]), min_size=1, max_size=3, unique=True
    ),
    quantities=st.sampled_from([("VM", "VA"), ("Magnitude", "Angle")]),
    merged=st.booleans(),
    below=st.integers(0, 2),
    delimiter=st.sampled_from(",;\t"),
)
def test_a_header_of_several_rows_names_each_terminal(
    terminals, quantities, merged, below, delimiter, tmp_path_factory
):
    count = len(terminals) + 1
    names = [*terminals, "North"]
    rows = [
        ["Time", *(cell for name in names for cell in (name, "" if merged else name))],
        ["T", *quantities * count],
        *[["sec", *("kV", "deg") * count], ["12/31/1899", *["Ln:1"] * 2 * count]][:below],
        ["0.5", *(cell for index in range(count) for cell in (str(200 + index), "0"))],
    ]
    path = tmp_path_factory.getbasetemp() / "stacked.csv"
    path.write_text("\n".join(map(delimiter.join, rows)))
    with open_recording([path]) as recording:
        assert [one.name.removesuffix(" V") for one in recording.signals] == names
        assert next(recording.blocks())["phasor"].tolist() == list(range(200, 200 + count))
