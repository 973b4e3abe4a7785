import base64
import json
import socket
import tomllib
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest
from pages import ask, get
from streams import EPOCH_S, wait_until
from twins import Twin, served

from gridtwin.errors import InputError
from gridtwin.services.serving import listen
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator

SILENCE = {"kind": "silence", "bus": 12}
START_MS = EPOCH_S * 1000


@pytest.fixture
def twin(ieee30):
    return Twin(ieee30).advance(0.1)


def feed(twin, address, inflow):
    """Show the twin's results so far, and return once the page has the newest."""
    newest_ms = twin.results[-1].receipt.slot / 60 * 1000
    inflow.put(twin.results[0])
    wait_until(lambda: "moment" in get(f"{address}/api/view"))
    for item in (*twin.truths, *twin.results[1:]):
        inflow.put(item)
    wait_until(lambda: get(f"{address}/api/view")["newest_ms"] > newest_ms - 100)


def floats(view, name):
    return np.frombuffer(base64.b64decode(view["moment"]["arrays"][name]), "<f4")


def test_flows_balance_at_a_bus_with_nothing_connected_and_match_what_is_measured(twin, tmp_path):
    with served(twin, tmp_path) as (address, inflow):
        feed(twin, address, inflow)
        # Bus 6 has a PMU, and neither load nor generator.
        branches = get(f"{address}/api/view?bus=5")["bus"]["branches"]
    assert sorted(one["to"] + 1 for one in branches) == [2, 4, 7, 8, 9, 10, 28]
    for unit in ("mw", "mvar"):
        estimated, measured = np.array([one[unit] for one in branches]).T
        assert estimated.sum() == pytest.approx(0, abs=0.2)
        assert estimated == pytest.approx(measured, abs=2)
    from_bus_2 = next(one for one in branches if one["to"] == 1)
    assert -75 < from_bus_2["mw"][0] < -35


def test_the_store_gives_the_view_and_the_charts_that_the_live_page_gave(twin, tmp_path):
    twin.apply("trip_line", bus=2, to_bus=6)
    twin.apply("silence", bus=12)
    twin.apply("outlier", bus=10, for_s=5)
    twin.advance(1).store(tmp_path)
    view = f"api/view?run=run&bus=9&at={START_MS + 500}"
    span = f"start={START_MS - 1}&end={START_MS + 500}"
    series = f"api/series?run=run&bus=9&{span}&estimator=robust&estimator=wls"
    with served(twin, tmp_path) as (address, inflow):
        stored, stored_series = get(f"{address}/{view}"), get(f"{address}/{series}")["series"]
        feed(twin, address, inflow)
        live, live_series = get(f"{address}/{view}"), get(f"{address}/{series}")["series"]
    assert stored["stored"] and "stored" not in live
    for name in live["moment"]["arrays"]:
        assert floats(stored, name) == pytest.approx(floats(live, name), abs=1e-4, nan_ok=True)
    for name in ("time_ms", "estimators", "open", "missing", "distrusted", "check"):
        assert stored["moment"][name] == live["moment"][name] != []
    for name in ("robust/vm_pu", "wls/va_deg", "truth/va_deg", "sigma_deg", "chi_square"):
        assert stored_series[name][-1] == pytest.approx(live_series[name][-1])


def test_a_store_that_cannot_be_read_is_reported_and_the_live_view_goes_on(twin, tmp_path):
    (tmp_path / "gridtwin.sqlite").write_text("not a database" * 100)
    with served(twin, tmp_path) as (address, inflow):
        feed(twin, address, inflow)
        assert "cannot be read" in get(f"{address}/api/view?at=1000")["problem"]
        assert [run["name"] for run in get(f"{address}/api/runs")["runs"]] == ["run"]
        assert ask(f"{address}/api/view?at=soon")[0] == ask(f"{address}/api/view?bus=nan")[0] == 400


def test_a_browser_that_never_reads_holds_up_neither_the_stream_nor_other_browsers(twin, tmp_path):
    with served(twin, tmp_path) as (address, inflow), closing(socket.socket()) as stuck:
        stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stuck.connect(("127.0.0.1", urlsplit(address).port))
        stuck.sendall(b"GET /vendor/uPlot.iife.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 300)
        feed(twin.advance(2), address, inflow)
        series = get(f"{address}/api/view?since={START_MS - 1}")["series"]
    assert np.diff(series["time_ms"]) == pytest.approx([100] * 20)


def test_what_was_done_is_saved_as_a_scenario_that_repeats_the_run(twin, tmp_path):
    events = [SILENCE, {"kind": "trip_line", "bus": 2, "to_bus": 6}, {"kind": "noise", "scale": 3}]
    with served(twin, tmp_path) as (address, inflow):
        feed(twin, address, inflow)
        for event in events:
            assert ask(f"{address}/api/control", event) == (200, '{"refusal":null}')
            twin.advance(0.2)
        (tmp_path / "saved.toml").write_text(ask(f"{address}/api/scenario")[1])
    again = Simulator(twin.fleet, load_scenario(tmp_path / "saved.toml"))
    for result in twin.results:
        phasors = result.estimate.snapshot.phasors
        assert again.step().snapshot.phasors == pytest.approx(phasors, nan_ok=True)
    assert np.isnan(phasors).any()


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"kind": "load_step", "factor": 50}, "no solution"),
        ({"kind": "trip_line", "bus": 25, "to_bus": 26}, "cut a part of the grid off"),
        ({"kind": "silence", "bus": 99}, "no bus 99"),
        ({"kind": "silense"}, "silence"),
        ({"kind": "noise", "scale": None}, "scale"),
    ],
)
def test_a_change_that_cannot_happen_is_refused_with_its_cause(twin, tmp_path, event, words):
    with served(twin, tmp_path) as (address, inflow):
        feed(twin, address, inflow)
        assert words in json.loads(ask(f"{address}/api/control", event)[1])["refusal"]
        assert tomllib.loads(ask(f"{address}/api/scenario")[1])["events"] == []


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Content_Type": "text/plain"}, 415),
    ],
)
def test_controls_refuse_other_origins_and_host_names(twin, tmp_path, headers, status):
    with served(twin, tmp_path) as (address, _):
        assert ask(f"{address}/api/control?run=run", SILENCE, **headers)[0] == status
    assert twin.simulator.in_force == []


def test_only_known_names_see_the_page_and_any_name_the_metrics(twin, tmp_path):
    with served(twin, tmp_path, allowed_hosts="Twin.example") as (address, _):
        assert urlsplit(address).hostname == "127.0.0.1"
        assert ask(f"{address}/api/grid", Host="other.example")[0] == 403
        assert ask(f"{address}/api/grid", Host="twin.example:8050")[0] == 200
        assert ask(f"{address}/metrics", Host="dashboard:8050")[0] == 200
        assert ask(f"{address}/healthz")[0] == 503
        for body in (b"[1]", b"{", b"\xff"):
            assert ask(f"{address}/api/control", body)[0] == 400


def test_controls_can_be_switched_off_or_given_a_token(twin, tmp_path):
    with served(twin, tmp_path, controls=False) as (address, _):
        assert ask(f"{address}/api/control?run=run", SILENCE)[0] == 403
    with served(twin, tmp_path, token="s3cret") as (address, inflow):
        feed(twin, address, inflow)
        control = f"{address}/api/control"
        assert ask(control, SILENCE)[0] == ask(control, SILENCE, Authorization="Bearer s")[0] == 401
        assert twin.simulator.in_force == []
        assert ask(control, SILENCE, Authorization="Bearer s3cret")[0] == 200
        assert "s3cret" not in ask(f"{address}/api/view")[1]
    assert [event.bus for event in twin.simulator.in_force] == [12]


def test_a_busy_usual_port_gives_way_and_a_busy_chosen_one_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with listen("127.0.0.1", None, port, "dashboard") as other:
            assert other.getsockname()[1] != port
        with pytest.raises(InputError, match=f"Port {port} .* in use"):
            listen("127.0.0.1", port, 0, "dashboard")
