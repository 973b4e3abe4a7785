"""`gridtwin stress`, as compose runs it. No test depends on how fast the machine is."""

import os
import sys
from contextlib import closing

import pytest
from kafka import KafkaAdminClient
from release.surface import lost_keys

from gridtwin.transport.broker import client_options


def left_behind(bed):
    with closing(KafkaAdminClient(**client_options(bed.settings.kafka))) as admin:
        names = admin.list_topics()
    names += [row["name"] for row in bed.store.client.query("SHOW DATABASES")]
    return [name for name in names if name.startswith(bed.settings.kafka.prefix)]


def test_a_slow_estimator_shows_in_its_stage_and_nothing_is_lost_or_left(bed, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import time\nfrom gridtwin.model.classical.wls import WlsEstimator\n"
        "class Slow(WlsEstimator):\n    def estimate(self, snapshot):\n"
        "        time.sleep(0.03)\n        return super().estimate(snapshot)\n"
    )
    flags = "--rate=10", "--duration=2", "--estimator=mine:Slow", "--limit-ms=20"
    flags += "--workers=2", "--wait-ms=7"
    plot = tmp_path / "stress.png"
    report = bed.start("stress", *flags, "--plot", plot, PYTHONPATH=str(tmp_path)).finish()

    (step,) = report["steps"]
    assert (report["sustained_hz"], report["lost"], step["lost_frames"]) == (0, 0, 0)
    assert step["snapshots"] == 10 * (2 + 2)
    assert 30 <= step["stage_ms"]["estimate"]["p50"] < report["latency_ms"]["p50"]
    assert step["stage_ms"]["wait"]["p99"] == pytest.approx(7, abs=0.01)
    assert {"produce", "process 1", "process 2", "watch", "write"} <= step["processes"].keys()
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert left_behind(bed) == []
    assert not lost_keys("stress", report)


def test_a_service_that_refuses_its_settings_ends_the_run_with_its_message(bed):
    stress = bed.start("stress", "--estimator=guidde")
    assert stress.process.wait(150) == 2
    assert "guidde" in stress.log and "Traceback" not in stress.log
    assert left_behind(bed) == []


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores to pin"
)
def test_a_pinned_worker_runs_on_its_core_alone_and_a_gateway_loses_nothing(bed, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, pathlib\nfrom gridtwin.model.classical.wls import WlsEstimator\n"
        "class Telling(WlsEstimator):\n    def estimate(self, snapshot):\n"
        "        cores = str(os.sched_getaffinity(0))\n"
        "        pathlib.Path(__file__).with_name('cores').write_text(cores)\n"
        "        return super().estimate(snapshot)\n"
    )
    flags = "--rate=10", "--duration=2", "--estimator=mine:Telling", "--pin", "--connections"
    report = bed.start("stress", *flags, PYTHONPATH=str(tmp_path)).finish()
    (step,) = report["steps"]
    assert (report["lost"], step["lost_frames"]) == (0, 0) and step["snapshots"] > 0
    assert {"devices", "gateway"} <= step["processes"].keys()
    assert (tmp_path / "cores").read_text() == str({min(os.sched_getaffinity(0))})
