"""Learning on real Kafka: from `watch` to the workers and the page, and through kill -9."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
from fields import field
from pages import address_in, ask, get
from servers.bed import NEVER
from streams import wait_until

from gridtwin.phasors.model_records import decode_model
from gridtwin.phasors.result_records import decode_result, decode_truth
from gridtwin.transport.models import REVISION_HEADER
from gridtwin.transport.reader import PartitionReader

RATE = 10
LIGHT = {"GRIDTWIN_RATE_HZ": str(RATE), "GRIDTWIN_FLEET": "all", "GRIDTWIN_METRICS_PORT": "0"}


def test_workers_use_what_watch_learns_and_a_kill_loses_nothing(bed, fleet_of, tmp_path):
    fleet = replace(fleet_of("ieee30", "all"), rate_hz=RATE)
    scenario = field(load={"period_s": 34}, faults={"outliers": 0}, scada={"every_s": 1})
    (tmp_path / "field.toml").write_text(scenario.to_toml())
    watch = bed.start("watch", **LIGHT)
    worker = bed.start("process", "--estimator", "guided", **LIGHT)
    page = bed.start("dashboard", "--port", "0", **LIGHT)
    (
        watch.wait_for("Watching "),
        worker.wait_for("Processing partitions"),
        page.wait_for("Following"),
    )
    source = bed.start("produce", "--scenario", tmp_path / "field.toml", "--run", "run", **LIGHT)
    address = address_in(page.log)

    def learnt():
        return get(f"{address}/api/learnt?run=run")

    def send(**record):
        assert ask(f"{address}/api/slow", record)[0] == 200

    wait_until(lambda: learnt().get("calibrated") and learnt()["scada_used"] > 40)
    send(kind="learning", action="freeze")
    wait_until(lambda: learnt()["frozen"])
    before = ask(f"{address}/api/calibration?run=run")[1]
    watch.kill()
    last = decode_model(bed.values("model")[-1], fleet).model.revision
    line = {"kind": "readings", "rows": [{"bus": 5, "to_bus": 7, "open": True}]}
    bed.send((0, json.dumps(line).encode()), topic="slow")
    bed.start("watch", **LIGHT)
    wait_until(lambda: learnt()["marked_open"] == [fleet.network.branch_row(5, 7)])
    assert learnt()["frozen"] and ask(f"{address}/api/calibration?run=run")[1] == before
    source.stop()

    truths = {one.slot: one for _, one in (decode_truth(v, fleet) for v in bed.values("truth"))}
    wait_until(lambda: len(estimates_of(bed, fleet)) == len(truths))
    made = estimates_of(bed, fleet)
    assert sorted(made) == sorted(truths)
    assert all(revision <= slot for slot, (revision, _) in made.items())

    def error(wanted):
        chosen = [slot for slot, (revision, _) in made.items() if wanted(revision)]
        return np.median([np.abs(made[s][1] - truths[s].voltage_pu).mean() for s in chosen])

    assert error(lambda revision: revision == last) < error(lambda revision: revision == 0) / 1.5


def estimates_of(bed, fleet):
    """By slot: the revision that made it, or 0, and its voltages."""
    made = {}
    with closing(PartitionReader(bed.settings.kafka, NEVER)) as reader:
        for partition in range(4):
            held = reader.bounds("estimates", partition)
            for record in reader.read("estimates", partition, held):
                if estimate := decode_result(record.value, fleet).estimate:
                    revision = int(record.header(REVISION_HEADER) or 0)
                    made[estimate.snapshot.slot] = revision, estimate.main.voltage_pu
    return made
