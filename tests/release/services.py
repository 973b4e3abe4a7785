"""What was asked of the running release, and what the tests ask again."""

import json
import os
import signal
import subprocess
import sys

from pages import address_in, ask, get
from release.surface import RUN, SAMPLES, metric_names
from streams import wait_until

ROUTES = (
    "/",
    "/api/grid",
    "/api/health",
    "/api/runs",
    "/api/scenario",
    "/api/series",
    "/api/view",
    "/healthz",
    "/metrics",
)
EVENT = {"kind": "silence", "bus": 12}


def vitals(address):
    """A service's /healthz, and the names in its /metrics."""
    wait_until(lambda: ask(f"{address}/healthz")[0] == 200)
    return get(f"{address}/healthz"), metric_names(ask(f"{address}/metrics")[1])


def visit_demo(folder):
    """Run a demo with the sample settings on a copy of the sample store, and say what it showed."""
    (folder / "store").mkdir()
    (folder / "store/gridtwin.sqlite").write_bytes((SAMPLES / "gridtwin.sqlite").read_bytes())
    log = folder / "demo.log"
    command = [sys.executable, "-m", "gridtwin", "demo", "--no-browser", "--json"]
    command += ["--settings", SAMPLES / "settings.toml"]
    with (
        log.open("w") as errors,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=errors) as demo,
    ):
        try:

            def the_page_is_live():
                assert demo.poll() is None, log.read_text()
                address = address_in(log.read_text())
                view = get(f"{address}/api/view") if address else {}
                return view.get("moment") and view["controls"] and address

            address = wait_until(the_page_is_live)
            health, metrics = vitals(address)
            seen = {
                "health": health,
                "metrics": metrics,
                "routes": {route: ask(address + route)[0] for route in ROUTES},
                "control": ask(f"{address}/api/control", EVENT, Authorization="Bearer sample"),
                "history": _history(address),
            }
        finally:
            demo.send_signal(signal.SIGINT)
        return seen | {"report": json.loads(demo.communicate()[0].splitlines()[-1])}


def _history(address):
    """What the page says of each stored instant of the sample run."""
    (stored,) = (one for one in get(f"{address}/api/runs")["runs"] if one["name"] == RUN)
    times_ms = (stored["first_ms"] + slot * 1e3 / 60 + 1 for slot in range(12))
    moments = (get(f"{address}/api/view?run={RUN}&at={at}")["moment"] for at in times_ms)
    shown = "estimators", "missing", "distrusted", "open", "suspect", "check", "frequency_hz"
    return [
        {key: moment[key] for key in shown} | {"distrusted": sorted(moment["distrusted"])}
        for moment in moments
    ]


def replay(bed):
    """The report of replaying the sample recording to a test-bed's broker."""
    kafka = bed.settings.kafka
    command = [sys.executable, "-m", "gridtwin", "replay", SAMPLES / "recording.csv", "--json"]
    done = subprocess.run(
        [*command, "--speed=0", "--run=replayed", "--kafka", kafka.servers],
        env=os.environ | {"GRIDTWIN_KAFKA_PREFIX": kafka.prefix, "GRIDTWIN_METRICS_PORT": "0"},
        capture_output=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])
