"""Topics made anew, damaged records and estimators that raise: the services go on, and say so."""

import time
from contextlib import closing
from dataclasses import replace

from kafka import KafkaAdminClient
from streams import SLOT, damaged, frames, result_at, wait_until

from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.fleet_records import encode_fleet
from gridtwin.phasors.records import FramesRecord, Sender, Tick, encode_record, partition_of
from gridtwin.phasors.result_records import decode_result, encode_result, encode_truth
from gridtwin.transport.broker import client_options


def send_slots(bed, slots, run="run"):
    records = (FramesRecord(Sender(run), frames(bed.fleet, slot)) for slot in slots)
    bed.send(*((partition_of(r.frames.slot, 4), encode_record(r, bed.fleet)) for r in records))


def delete(bed, *topics):
    names = {bed.settings.kafka.topic(topic) for topic in topics}
    with closing(KafkaAdminClient(**client_options(bed.settings.kafka))) as admin:
        admin.delete_topics(list(names))
        wait_until(lambda: names.isdisjoint(admin.list_topics()))


def test_topics_that_are_made_anew_and_outgrow_the_old_ones_are_read_whole(bed):
    worker, writer = bed.start("process", "--estimator=wls"), bed.start("write")
    send_slots(bed, range(SLOT, SLOT + 78), "first")
    wait_until(lambda: bed.checks() == {"first": 78})

    delete(bed, "frames")
    send_slots(bed, range(SLOT + 100, SLOT + 240), "second")
    wait_until(lambda: bed.checks().get("second") == 140)
    worker.wait_for(f"Topic {bed.settings.kafka.topic('frames')} has been deleted")

    delete(bed, "estimates")
    send_slots(bed, range(SLOT + 300, SLOT + 600), "third")
    wait_until(lambda: bed.checks().get("third") == 300)
    writer.wait_for(f"Topic {bed.settings.kafka.topic('estimates')} has been deleted")


def test_every_byte_of_every_record_may_be_damaged_and_an_estimator_may_raise(bed, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from gridtwin.model.classical.wls import WlsEstimator\n"
        "class Picky(WlsEstimator):\n    def estimate(self, snapshot):\n"
        f"        1 / (snapshot.slot - {SLOT + 1005})\n        return super().estimate(snapshot)\n"
    )
    fleet = bed.fleet
    result = replace(result_at(fleet, SLOT, run="bad"), published_ns=time.time_ns())
    truth = Truth(SLOT, fleet.network.buses.voltage_pu)
    one_pmu = FramesRecord(Sender("bad"), frames(fleet, SLOT, [0]))
    sound = {
        "estimates": [encode_result(result, fleet)],
        "truth": [encode_truth("bad", truth, fleet)],
        "frames": [encode_record(one, fleet) for one in (one_pmu, Tick(Sender("bad", 1), True))],
        "runs": [b'{"version":1,"run":"bad","publisher":"1","fleet":"0011223344556677"}'],
    }
    for topic, values in sound.items():
        partition = partition_of(SLOT, 4) if topic == "frames" else 0
        bed.send(*((partition, one) for value in values for one in damaged(value)), topic=topic)
    bed.send(*((0, one) for one in list(damaged(encode_fleet(fleet)))[:100]), topic="runs")
    send_slots(bed, range(SLOT + 1000, SLOT + 1040), "good")
    worker = bed.start("process", "--estimator=mine:Picky", PYTHONPATH=str(tmp_path))
    writer = bed.start("write")

    wait_until(lambda: bed.checks().get("good") == 40)
    assert f"failed on slot {SLOT + 1005} of run good" in worker.log
    for service in (worker, writer):
        service.wait_for("Not healthy.")
    good = [decode_result(one, fleet) for one in bed.values("estimates") if b"good" in one[:24]]
    mains = {one.receipt.slot: next(iter(one.estimate.states)) for one in good if one.estimate}
    assert [slot for slot, main in mains.items() if main == "wls"] == [SLOT + 1005]
    assert worker.stop()["frames"]["rejected"] > 0 and writer.stop()["unreadable"] > 0
