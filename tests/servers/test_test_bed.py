"""The services of docker-compose.yml, by its own commands, on real servers."""

import base64
import json
import math
import time
from collections import Counter
from dataclasses import replace

import pytest
from servers.bed import PASSWORD, USER
from streams import SLOT, frames, wait_until

from gridtwin.phasors.frames import slot_at, slot_time_ns
from gridtwin.phasors.records import FramesRecord, Sender, encode_record, partition_of


def test_every_slot_has_one_estimate_and_one_check_and_every_frame_one_fate(bed):
    worker, writer = bed.start("process"), bed.start("write")
    producer = bed.start("produce", "--duration", 8).wait_for("Publishing")
    bed.send((1, b"garbage"))
    sent = producer.finish()["frames"]["sent"]
    bed.wait_until_stored(sent + 1)
    processed, written = worker.stop(), writer.stop()

    counts = bed.stored_counts()
    assert sum(counts.values()) == sent + 1
    assert counts == processed["frames"] == written["frames"]
    assert counts["rejected"] == 1 and counts["late"] > 0 and counts["duplicate"] > 0
    slots = bed.slots_with_a_frame()
    assert len(slots) == 8 * 60
    assert sorted(r.estimate.snapshot.slot for r in bed.results() if r.estimate) == slots
    times_ns = [slot_time_ns(slot, 60) for slot in slots]
    checks = bed.store.client.query("SELECT verdict, estimator FROM wls_check")
    assert [check["time"] for check in checks] == times_ns
    for estimator in {checks[0]["estimator"], "wls"}:
        buses = bed.store.client.query(
            "SELECT status FROM bus WHERE estimator = $name", name=estimator
        )
        assert Counter(bus["time"] for bus in buses) == dict.fromkeys(times_ns, 30)

    (rejected,) = (json.loads(record.value) for record in bed.records("rejected"))
    assert (rejected["reason"], rejected["partition"]) == ("malformed", 1)
    assert base64.b64decode(rejected["record"]) == b"garbage"


def test_each_kind_of_bad_record_is_counted_and_set_aside_with_its_reason(bed):
    def record(fleet=bed.fleet, scale=1.0):
        return encode_record(FramesRecord(Sender("run"), frames(fleet, slot, scale=scale)), fleet)

    slot = slot_at(time.time_ns(), 60)
    good = record()
    bad = {
        "malformed": good[:-10],
        "oversized": good + bytes(5 << 20),
        "values": record(scale=math.nan),
        "version": good[:3] + b"\x02" + good[4:],
        "fleet": record(replace(bed.fleet, rate_hz=50)),
    }
    bed.start("process", "--estimator=wls")
    bed.start("write")
    bed.send(*((partition_of(slot, 4), value) for value in (*bad.values(), good)))

    assert bed.wait_until_stored(24) == {"used": 10, "late": 0, "duplicate": 0, "rejected": 14}
    counted = bed.store.client.query("SELECT sum(frames) FROM rejected GROUP BY reason")
    assert {row["reason"]: row["sum"] for row in counted} == dict.fromkeys(bad, 1) | {"values": 10}
    wait_until(lambda: len(bed.records("rejected")) == len(bad))
    aside = [json.loads(record.value) for record in bed.records("rejected")]
    assert {one["reason"]: one["size"] for one in aside} == {why: len(bad[why]) for why in bad}
    assert [result.receipt.slot for result in bed.results() if result.estimate] == [slot]


def test_json_frames_and_then_silence_give_an_estimate_over_tls_and_sasl(
    own_bed, secure_address, certificate
):
    worker = own_bed.start(
        "process",
        "--estimator=wls",
        GRIDTWIN_KAFKA_SERVERS=secure_address,
        GRIDTWIN_KAFKA_TLS="true",
        GRIDTWIN_KAFKA_CA_FILE=str(certificate),
        GRIDTWIN_KAFKA_USERNAME=USER,
        GRIDTWIN_KAFKA_PASSWORD=PASSWORD,
    )
    frame = {"pmu": "PMU 1", "phasors": [[1.05, 10], None, None]}
    record = {"version": 1, "fleet": own_bed.fleet.fingerprint.hex(), "run": "lab", "slot": SLOT}
    own_bed.send((partition_of(SLOT, 4), json.dumps(record | {"frames": [frame]}).encode()))
    worker.wait_for("Processing partitions")
    (result,) = wait_until(own_bed.results)
    assert abs(result.estimate.main.voltage_pu[0]) == pytest.approx(1.05, abs=1e-4)
    assert len(result.estimate.snapshot.missing_pmus) == 9
    assert worker.stop()["estimates"] == 1
    assert PASSWORD not in worker.log


def test_a_wrong_password_is_named_as_the_cause_and_not_shown(own_bed, secure_address, certificate):
    writer = own_bed.start(
        "write",
        GRIDTWIN_KAFKA_SERVERS=secure_address,
        GRIDTWIN_KAFKA_TLS="true",
        GRIDTWIN_KAFKA_CA_FILE=str(certificate),
        GRIDTWIN_KAFKA_USERNAME=USER,
        GRIDTWIN_KAFKA_PASSWORD="wrong-4242",
    )
    writer.wait_for("kafka.password")
    assert "wrong-4242" not in writer.log


def test_a_stateful_estimator_is_refused_on_several_partitions(bed, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from gridtwin.model.classical.wls import WlsEstimator\n"
        "class Own(WlsEstimator):\n    stateful = True\n"
    )
    worker = bed.start("process", "--estimator=mine:Own", PYTHONPATH=str(tmp_path))
    assert worker.process.wait(150) == 2
    assert "kafka.partitions = 1" in worker.log
