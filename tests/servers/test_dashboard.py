"""The page, Grafana's queries and `export` on the real servers."""

import json
import re
import socket
import time
from functools import partial

import pyarrow.parquet as pq
import pytest
import yaml
from pages import (
    address_in,
    ask,
    check_breaking_shows,
    check_data_appears,
    check_the_controls_say_what_they_did,
    chromium,
    downloaded,
    get,
    in_progress,
    metrics_of,
    said,
    visiting,
)
from pandas import DataFrame
from pandas.testing import assert_frame_equal
from playwright.sync_api import expect
from streams import EPOCH_S, wait_until
from twins import Twin

from gridtwin.api.export import export
from gridtwin.api.subscribe import subscribe
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.history import History
from gridtwin.services.settings import load_settings
from gridtwin.storage import influx_reader
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.storage.tables import TABLES
from infra.compose import COMPOSE_FILE, INFLUX_URL
from infra.servers import ROOT

GRAFANA = ROOT / "infra" / "grafana"
DASHBOARDS = {p.stem: json.loads(p.read_text()) for p in (GRAFANA / "dashboards").glob("*.json")}


def faulty_twin(fleet, **options):
    twin = Twin(fleet, **options).advance(0.5)
    twin.apply("silence", bus=12)
    twin.apply("outlier", bus=10, for_s=1)
    twin.step(late=[4], duplicate=[1])
    return twin.advance(1.5).watch()


def healthy(address):
    answer = ask(f"{address}/healthz")
    return answer[0] == 200 and answer


@pytest.mark.browser
def test_the_test_beds_page_is_live_has_controls_and_history_and_outlasts_its_feed(bed):
    light = {"GRIDTWIN_RATE_HZ": "20", "GRIDTWIN_METRICS_PORT": "0"}
    services = {
        "dashboard": bed.start("dashboard", "--port", 0, **light),
        "process": bed.start("process", "--estimator", "robust", **light),
        "write": bed.start("write", **light),
        "watch": bed.start("watch", **light),
    }
    services["process"].wait_for("Processing partitions")
    services["produce"] = bed.start("produce", "--scenario", "clean", "--run", "one", **light)
    addresses = {name: address_in(one.wait_for("http://").log) for name, one in services.items()}
    with chromium() as browser, visiting(browser, addresses["dashboard"]) as page:
        check_data_appears(page)
        check_breaking_shows(page)
        check_the_controls_say_what_they_did(page)
        page.click("#tabs >> text=Pipeline")
        expect(page.locator("#rates")).to_contain_text(re.compile(r"Backlog of write\d"))
        for name, counter in {
            "produce": "gridtwin_frames_sent_total",
            "process": "gridtwin_estimates_total",
            "write": 'gridtwin_frames_total{fate="used"}',
            "watch": 'gridtwin_watched_total{fate="judged"}',
            "dashboard": 'gridtwin_records_total{fate="read"}',
        }.items():
            # On a busy machine a service may be behind, and says so.
            _, health = wait_until(lambda at=addresses[name]: healthy(at))
            assert json.loads(health)["service"] == name
            assert metrics_of(addresses[name])[counter] > 20

        updates = subscribe(addresses["dashboard"])
        ask(f"{page.url}api/control", {"kind": "trip_line", "bus": 2, "to_bus": 6})
        expect(in_progress(page, "line_open")).to_have_count(1)
        assert (
            next(one for one in updates if one.event and one.event.kind == "line_open").run == "one"
        )
        assert len(next(one for one in updates if one.estimate).to_pandas()) == 30
        updates.close()
        sent = services["produce"].stop()["frames"]["sent"]
        expect(page.locator("#state")).to_have_text("stale")
        # The run is over, so its events are, and its PMUs are not called silent.
        expect(in_progress(page)).to_have_count(0)
        bed.start("produce", "--scenario", "clean", "--run", "two", **light)
        # A dashboard that starts now has only InfluxDB to tell it of the first run.
        latecomer = bed.start("dashboard", "--port", 0, **light)
        expect(page.locator("#run")).to_have_value("two")
        expect(page.locator("#state")).to_have_text("live")

        page.close()
        assert services["dashboard"].stop()["records"]["unreadable"] == 0
        bed.wait_until_stored(sent)
        with visiting(browser, address_in(latecomer.wait_for("Following").log)) as page:
            page.select_option("#run", "one")
            expect(page.locator("#state")).to_have_text("history")
            expect(page.locator("#observed")).to_have_text("30 of 30")
            expect(said(page, "Operator: line 2–6 tripped")).to_have_count(2)
            wait_until(lambda: downloaded(page, "charts").count("\n") > 40)


def test_a_service_that_waits_for_kafka_is_not_healthy(bed):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{deaf.getsockname()[1]}"
        waiting = bed.start("dashboard", "--port", 0, "--kafka", nowhere)
        address = address_in(waiting.wait_for("The page is at").log)
        assert ask(f"{address}/healthz")[0] == 503
        assert f"{nowhere} does not answer" in get(f"{address}/api/view")["problem"]


def test_every_grafana_panel_has_rows_with_no_clicks(bed):
    twin = faulty_twin(bed.fleet, start_s=int(time.time()) - 10).advance(5).watch()
    bed.store.write(twin.results, twin.truths, twin.outputs)
    assert DASHBOARDS.keys() == {"estimates", "checks", "pmus", "events", "pipeline"}
    answers = {}
    for dashboard in DASHBOARDS.values():
        values = {"__interval_ms": "1000", "__interval": "1s"}
        values["timeFilter"] = f"time >= now() - {dashboard['time']['from'].removeprefix('now-')}"
        for variable in dashboard["templating"]["list"][1:]:
            choices = [row["value"] for row in bed.store.client.query(variable["query"])]
            # Grafana takes 'All' if there is one, or else the first; 3 and 4 sort by number.
            pick = {2: max, 3: lambda v: min(v, key=int), 4: lambda v: max(v, key=int)}
            first = pick[variable["sort"]](choices)
            values[variable["name"]] = variable.get("allValue", first)
        notes = dashboard.get("annotations", {"list": []})["list"]
        notes = [one | {"title": one["name"], "targets": [one["target"]]} for one in notes]
        for panel in dashboard["panels"] + notes:
            ask_influx = partial(
                bed.store.client.query, archive=panel["datasource"]["uid"] == "gridtwin-archive"
            )
            for target in panel["targets"]:
                query = re.sub(r"\$\{?(\w+)\}?", lambda name, v=values: v[name[1]], target["query"])
                rows = answers[panel["title"], target.get("alias")] = ask_influx(query)
                assert rows, query
                for column in rows[0]:
                    assert any(row[column] is not None for row in rows), (query, column)
    true_deg = Reference(bed.fleet).angles_deg({"": twin.truths[0][1].voltage_pu})[""][29]
    (first, *_) = answers["Angle of bus $bus from bus $reference", "true"]
    assert list(first.values())[-1] == pytest.approx(true_deg, abs=1e-3)
    assert max(row["sum"] for row in answers["Estimates a second", "estimates"]) == 60
    (outlier,) = (row for row in answers["Events", None] if row["kind"] == "pmu_wrong")
    assert outlier["end"] - outlier["time"] / 1e6 == pytest.approx(1000, abs=200)


def test_no_grafana_query_has_a_bare_variable_between_slashes_outside_a_pattern():
    """Grafana after 12.2 takes what stands between two slashes for a pattern, and escapes it."""
    for dashboard in DASHBOARDS.values():
        for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
            pieces = re.sub(r"=~ /\^\$\w+\$/", "//", target["query"]).split("/")
            divided = pieces[1:-1] if " / " in target["query"] else []
            assert not [piece for piece in divided if "$__interval_ms" in piece], target["query"]


def test_compose_hands_grafana_the_files_and_variables_that_it_is_provisioned_with():
    service = yaml.safe_load(COMPOSE_FILE.read_text())["services"]["grafana"]
    mounts = {
        target: ROOT / source for source, target, *_ in (v.split(":") for v in service["volumes"])
    }
    (sources,) = mounts["/etc/grafana/provisioning/datasources"].iterdir()
    (providers,) = mounts["/etc/grafana/provisioning/dashboards"].iterdir()
    assert set(re.findall(r"\$\{(\w+)\}", sources.read_text())) <= service["environment"].keys()
    urls = {one["uid"]: one["url"] for one in yaml.safe_load(sources.read_text())["datasources"]}
    for dashboard in DASHBOARDS.values():
        assert urls[dashboard["templating"]["list"][0]["current"]["value"]] == INFLUX_URL
    folder = yaml.safe_load(providers.read_text())["providers"][0]["options"]["path"]
    home = service["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert (mounts[folder] / home.removeprefix(f"{folder}/")).is_file()


@pytest.mark.parametrize("recent", [True, False], ids=["today", "archived"])
def test_both_stores_export_and_chart_the_same(bed, tmp_path, monkeypatch, recent):
    # Fewer than one instant of a table has, and no divisor of it.
    monkeypatch.setattr(influx_reader, "PAGE_ROWS", 47)
    start_s = int(time.time()) - 10 if recent else EPOCH_S
    twin = faulty_twin(bed.fleet, start_s=start_s)
    bed.store.write(twin.results, twin.truths, twin.outputs)
    twin.store(tmp_path)
    for table in TABLES:
        tables = []
        for settings in (bed.settings, load_settings(None, {"storage.directory": tmp_path})):
            export(settings, tmp_path / "out.parquet", table=table.name)
            tables.append(pq.read_table(tmp_path / "out.parquet").to_pandas())
        assert len(tables[0]) or table.name == "rejected"
        assert_frame_equal(*tables, rtol=1e-6)

    readers = influx_reader.InfluxReader(bed.store.client), SqliteReader(tmp_path)
    histories = [History(bed.fleet, Reference(bed.fleet), reader) for reader in readers]
    span_ns = start_s * 10**9, (start_s + 3) * 10**9
    charts = [one.points("run", 12, ["robust", "wls"], span_ns, 10**8, 0) for one in histories]
    assert len(charts[0]) == 21 and 0 < charts[0][0]["robust/error_pu"] < 0.02
    # An error is a difference of voltages that InfluxDB keeps to seven digits.
    near = {"rtol": 1e-4, "atol": 1e-6}
    assert_frame_equal(*map(DataFrame, charts), **near, check_like=True, check_dtype=False)
    moments = [history.moment("run", span_ns[0] + 10**9 + 5) for history in histories]
    assert moments[0].time_ns == span_ns[0] + 10**9
    assert moments[0].angle_deg["robust"] == pytest.approx(moments[1].angle_deg["robust"], abs=1e-3)
    assert moments[0].estimate.snapshot.missing_pmus.tolist() == [5]


@pytest.mark.chaos
def test_the_page_and_its_controls_come_back_after_kafka_is_killed(own_bed, own_kafka):
    light = {"GRIDTWIN_RATE_HZ": "20"}
    dashboard = own_bed.start("dashboard", "--port", 0, **light)
    own_bed.start("process", "--estimator", "wls", **light)
    own_bed.start("produce", "--scenario", "clean", **light)
    address = address_in(dashboard.wait_for("Following").log)

    def live_with_controls():
        view = get(f"{address}/api/view")
        fresh = view.get("latency_ms", 1e9) < 2000 and view["age_s"] < 1
        return fresh and view["controls"] and view["controls"]["enabled"]

    wait_until(live_with_controls)
    own_kafka.kill()
    wait_until(lambda: ask(f"{address}/healthz")[0] == 503)
    assert "does not answer" in get(f"{address}/api/view")["problem"]
    wait_until(lambda: not get(f"{address}/api/view")["controls"]["enabled"])
    own_kafka.start()
    wait_until(live_with_controls)
    assert ask(f"{address}/api/control", {"kind": "silence", "bus": 12})[1] == '{"refusal":null}'
    wait_until(lambda: get(f"{address}/api/health")["backlog"])
    assert ask(f"{address}/healthz")[0] == 200
