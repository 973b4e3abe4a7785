"""The release's records and points on the real servers, under today's services."""

import json
import time
from contextlib import closing, suppress

import pandas as pd
from kafka import KafkaProducer
from pages import address_in, get
from release import services
from release.surface import (
    RUN,
    SAMPLES,
    TABLES,
    differences,
    frozen,
    keys_of,
    lost_keys,
    plain,
    records,
)
from streams import wait_until
from twins import Twin

from gridtwin.analytics.limits import limits_of
from gridtwin.api.export import export
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.history import History
from gridtwin.dashboard.views import moment_view
from gridtwin.errors import GridtwinError
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.influx_reader import InfluxReader


def estimates_of(results):
    """What follows from the frames alone, by run and slot."""
    return {
        f"{result['receipt']['run']} {estimate['snapshot']['slot']}": {
            "snapshot": estimate["snapshot"],
            "voltages": estimate["states"]["wls"]["voltage_pu"],
            "check": estimate["check"] | {"distance_pu": None},
        }
        for result in results
        if (estimate := result["estimate"])
    }


def rejections_of(values):
    """Without the message, which is for people."""
    return {one["record"]: one | {"message": None} for one in map(json.loads, values)}


def publish(bed, topic, held):
    with closing(KafkaProducer(bootstrap_servers=bed.settings.kafka.servers)) as producer:
        for partition, value in held:
            producer.send(f"{bed.settings.kafka.prefix}.{topic}", value, partition=partition)
        producer.flush()


def exported(bed, table, folder):
    """A table of the sample run as InfluxDB has it now, and as the release exported it."""
    export(bed.settings.model_copy(update={"run": RUN}), folder / "table.csv", table=table)
    then = pd.read_csv(SAMPLES / "exported" / f"{table}.csv")
    return pd.read_csv(folder / "table.csv")[then.columns], then


def test_a_database_exports_and_shows_whole_also_after_a_writer_has_added_to_it(bed, tmp_path):
    name = bed.settings.influx.database
    for database, file in ((name, "influx.lines"), (f"{name}_archive", "influx_archive.lines")):
        bed.store.client.ensure_database(database, 0)
        bed.store.client.write(database, (SAMPLES / file).read_text("utf-8").splitlines())
    for_ever = bed.settings.storage.model_copy(update={"retention_hours": 0})
    with closing(InfluxStore(bed.fleet, bed.settings.influx, for_ever, time.time_ns)) as store:
        # Today's points now lie beside the released ones, in the same measurements.
        twin = Twin(bed.fleet, run="later")
        twin.apply("outlier", bus=10)
        store.write([twin.step()[1]])
    for table in TABLES:
        pd.testing.assert_frame_equal(*exported(bed, table, tmp_path), rtol=1e-6)

    reader = InfluxReader(bed.store.client)
    history = History(bed.fleet, Reference(bed.fleet), reader)
    (run,) = (one for one in reader.runs() if one.name == RUN)
    for number, then in enumerate(frozen("history")):
        moment = history.moment(RUN, run.first_ns + number * 10**9 // 60 + 1000)
        opened, limits = moment.estimate.snapshot.open_branches, limits_of(bed.fleet.network)
        shown = moment_view(bed.fleet, moment, opened, limits.rating_mva)
        assert differences(plain(shown), then, 1e-6) == []


def test_the_services_make_the_same_of_the_same_records_and_keep_their_names(bed, tmp_path):
    bed.send(*records("frames"))
    publish(bed, "truth", records("truth"))
    running = {
        "process": bed.start("process", "--estimator=wls"),
        "write": bed.start("write"),
        "dashboard": bed.start("dashboard", "--port=0"),
    }
    released = frozen("decoded")["estimates"]
    fates = pd.read_csv(SAMPLES / "exported/pipeline.csv")[["used", "late", "duplicate"]].sum()

    def every_frame_is_counted():
        ours = [result.receipt for result in bed.results() if result.receipt.run == RUN]
        counted = (one.used.sum() + len(one.late) + len(one.duplicate) for one in ours)
        return sum(counted) == fates.sum() and len(bed.records("rejected")) == 3

    wait_until(every_frame_is_counted)
    wait_until(lambda: len(estimates_of(plain(bed.results()))) == len(estimates_of(released)))
    assert differences(estimates_of(plain(bed.results())), estimates_of(released), 1e-6) == []
    rejections = rejections_of(record.value for record in bed.records("rejected"))
    assert differences(rejections, rejections_of(value for _, value in records("rejected"))) == []

    def the_run_is_stored():
        with suppress(GridtwinError):
            truth, bus = (exported(bed, table, tmp_path)[0] for table in ("truth", "bus"))
            return len(truth) == len(bus) == 12 * 30

    wait_until(the_run_is_stored)
    pd.testing.assert_frame_equal(*exported(bed, "truth", tmp_path), rtol=1e-6)

    running["produce"] = bed.start("produce", "--scenario=clean", "--run=live")
    page = address_in(running["dashboard"].wait_for("Following").log)
    wait_until(lambda: get(f"{page}/api/view?run=live")["controls"])
    (_, request), (_, report) = records("control")
    publish(bed, "control", [(0, request)])

    def the_request_is_answered():
        reports = (json.loads(record.value) for record in bed.records("control"))
        return next((one for one in reports if one.get("answers")), None)

    answer, released_answer = wait_until(the_request_is_answered), json.loads(report)
    assert (answer["answers"], answer["refusal"]) == (released_answer["answers"], None)
    assert keys_of(answer) >= keys_of(released_answer)

    for name, service in running.items():
        address, wanted = address_in(service.log), set(frozen("names")["metrics"][name])
        wait_until(lambda at=address, names=wanted: services.vitals(at)[1] >= names, 20)
    for service in running.values():
        service.process.terminate()
    for name, service in running.items():
        assert not lost_keys(name, service.finish())


def test_replay_takes_the_recording(bed):
    report = services.replay(bed)
    assert not lost_keys("replay", report)
    recorded = pd.read_csv(SAMPLES / "recording.csv")
    assert report["frames"]["sent"] == len(recorded[["time", "bus"]].drop_duplicates())
