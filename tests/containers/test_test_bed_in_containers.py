"""The real compose file, from its first start. The tests follow on from one another.

They take its ports, so no other test-bed may run meanwhile. GRIDTWIN_TEST_WITHOUT names services
whose images cannot be had, such as grafana.
"""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import closing, suppress
from itertools import chain

import pytest
from pages import ask, get
from streams import wait_until

from gridtwin.storage.influx_client import InfluxClient, UnavailableError
from gridtwin.storage.settings import InfluxSettings

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1800)]
WITHOUT = os.environ.get("GRIDTWIN_TEST_WITHOUT", "").split(",")
SERVERS = ("kafka", "influxdb")
SERVICES = [
    one
    for one in (*SERVERS, "produce", "process", "watch", "write", "dashboard", "grafana")
    if one not in WITHOUT
]
PAGE = "http://127.0.0.1:8050"


def query(statement):
    settings = InfluxSettings(url="http://127.0.0.1:8086", token="gridtwin-local-token")
    with closing(InfluxClient(settings)) as client, suppress(UnavailableError):
        return client.query(statement)
    return []


def checks():
    rows = query("SELECT count(verdict) FROM wls_check GROUP BY run")
    return {row["run"]: row["count"] for row in rows}


def frames_stored(run):
    sums = "sum(used) + sum(late) + sum(duplicate) + sum(rejected)"
    rows = query(f"SELECT {sums} AS frames FROM pipeline WHERE run = '{run}'")
    return rows[0]["frames"] if rows else 0


def stop_source(compose, service):
    """Its run, and the frames that Kafka acknowledged."""
    compose("stop", service)
    sent, run = re.findall(
        r"acknowledged ([\d,]+) frames of run ([\w-]+)", compose("logs", service)
    )[-1]
    return run, int(sent.replace(",", ""))


def page_shows(buses):
    with suppress(OSError):
        live = get(f"{PAGE}/api/view").get("moment")
        return live and len(get(f"{PAGE}/api/grid")["buses"]["number"]) == buses


def test_a_first_start_with_a_short_password_stores_estimates_and_becomes_healthy(compose, capsys):
    started_s = time.monotonic()
    compose.up(*SERVICES, INFLUXDB_PASSWORD="short")
    wait_until(checks)
    with capsys.disabled():
        print(f"\nThe first estimate was stored after {time.monotonic() - started_s:.1f} s.")
    assert "under 8 characters" in compose("logs", "influxdb")

    def all_are_healthy():
        return compose("ps", "--format", "{{.Health}}").split() == ["healthy"] * len(SERVICES)

    wait_until(all_are_healthy)
    wait_until(lambda: page_shows(30))
    if "grafana" in SERVICES:
        assert ask("http://127.0.0.1:3000/api/dashboards/home")[0] == 200


def test_a_worker_compiles_nothing(compose):
    find = "exec", "-T", "process", "find", "/home/gridtwin", "-name", "*.nbc"
    assert compose(*find) and not compose(*find, "-newer", "/etc/hostname")


def test_another_grid_is_followed_and_the_old_runs_backlog_is_kept(compose):
    compose("stop", "process")
    run, sent = stop_source(compose, "produce")
    assert frames_stored(run) < sent
    compose.up("--no-deps", "produce", "process", GRIDTWIN_GRID="ieee14")
    wait_until(lambda: frames_stored(run) == sent)
    wait_until(lambda: page_shows(14))


def test_three_workers_share_the_partitions_and_lose_nothing(compose):
    compose.up("--no-deps", "--scale", "process=3", "process", GRIDTWIN_GRID="ieee14")

    def each_has_a_share():
        lines = re.findall(
            r"(process-\d).*Processing partitions (\[.*])", compose("logs", "process")
        )
        shares = [json.loads(share) for share in dict(lines).values()]
        return len(shares) == 3 and all(shares) and sorted(chain(*shares)) == [0, 1, 2, 3]

    wait_until(each_has_a_share)
    run, sent = stop_source(compose, "produce")
    wait_until(lambda: frames_stored(run) == sent)


def test_the_gateway_takes_a_device_on_the_host(compose, tmp_path):
    compose.up("--no-deps", "--scale", "process=1", "process", GRIDTWIN_GRID="ieee14")
    log, before = tmp_path / "device.log", checks()
    command = [sys.executable, "-m", "gridtwin", "produce", "--serve=0", "--json"]
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as device:
        try:
            where = wait_until(lambda: re.search(r"127\.0\.0\.1:\d+", log.read_text()))[0]
            compose.up("--no-deps", "gateway", GRIDTWIN_GATEWAY_SOURCES=f"tcp://{where}")
            wait_until(lambda: sum(checks().values()) > sum(before.values()) + 60)
            run, sent = stop_source(compose, "gateway")
            wait_until(lambda: frames_stored(run) == sent)
        finally:
            device.terminate()
    assert json.loads(log.read_text().splitlines()[-1])["frames"]["delivered"] == sent


def test_stress_runs_beside_the_test_bed(compose):
    flags = "--rate=30", "--duration=3", "--json"
    output = compose("run", "--rm", "-T", "--no-deps", "stress", "gridtwin", "stress", *flags)
    (step,) = json.loads(output.splitlines()[-1])["steps"]
    assert (step["snapshots"], step["lost"], step["lost_frames"]) == (30 * 6, 0, 0)


def test_down_and_up_keep_the_data(compose):
    before = checks()
    compose("--profile", "*", "down")
    compose.up(*SERVICES)
    after = wait_until(lambda: len(now := checks()) > len(before) and now)
    assert len(before) == 3 and before.items() <= after.items()
