"""Writes the samples. It is to be run by the release alone: see README.md."""

import json
import shutil
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from unittest import mock

from gridtwin.api.settings import load_settings, setting_names
from pages import address_in, ask, get
from release import services, surface
from release.surface import RUN, SAMPLES, TABLES, keys_of, plain, run
from servers.bed import Bed
from streams import wait_until

import gridtwin
from gridtwin.model.guided.weights import SHIPPED
from gridtwin.phasors.records import decode_record, partition_of
from gridtwin.phasors.result_records import decode_result, decode_truth
from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.sqlite import SqliteStore
from infra.servers import start_servers

RELEASE = Path(gridtwin.__file__).parents[2]
names = {"json": {}, "metrics": {}}


def save(name, value):
    """A line for each item of the two outer levels."""

    def text(item, depth):
        if isinstance(item, dict) and depth:
            lines = (f"{json.dumps(key)}: {text(one, depth - 1)}" for key, one in item.items())
            return "{\n" + ",\n".join(lines) + "\n}"
        if isinstance(item, list) and depth:
            return "[\n" + ",\n".join(text(one, depth - 1) for one in item) + "\n]"
        return json.dumps(item, ensure_ascii=False, separators=(",", ":"))

    (SAMPLES / f"{name}.json").write_text(text(value, 2) + "\n", "utf-8")


def note(name, report):
    names["json"][name] = sorted(keys_of(report))


def note_vitals(name, running):
    names["metrics"][name] = sorted(services.vitals(address_in(running.wait_for("http://").log))[1])


def make_files():
    for form in ("csv", "toml"):
        placed = SAMPLES / f"fleets/placed.{form}"
        run("place", "--grid=ieee30", "--redundant", "--rate=50", "--output", placed)
        shutil.copy(RELEASE / f"producers/lab-fleet.{form}", SAMPLES / f"fleets/lab.{form}")
    save("fleets", surface.fleets())
    save("frames", surface.scenario_frames())
    gridtwin.make_dataset("ieee14", SAMPLES / "dataset", scenario="storm", snapshots=4, rate_hz=1)
    save("graphs", surface.graphs())
    shutil.copy(SHIPPED, SAMPLES / "guided.safetensors")
    gridtwin.train(SAMPLES / "gat.toml", output=SAMPLES / "gat.safetensors", device="cpu")
    save("gat", surface.gat_voltages())
    gridtwin.evaluate("ieee30", ["guided", "robust", "wls"], snapshots=20, seed=5).save(SAMPLES)
    settings = load_settings(SAMPLES / "settings.toml")
    save("settings", settings.model_dump(mode="json"))


def make_stream(bed):
    """One short run through real services, and a publisher that is not gridtwin."""
    flags = "--scenario", SAMPLES / "scenario.toml", "--record", SAMPLES / "recording.csv"
    bed.start("produce", *flags, "--duration=0.2", "--run", RUN).finish()
    slot = bed.slots_with_a_frame()[0]
    frame = {"pmu": "PMU 1", "phasors": [[1.06, 0.0], [1.65, 8.4], None], "frequency_hz": 59.98}
    frame["breaker_open"] = [False, False, True]
    lab = {"version": 1, "fleet": bed.fleet.fingerprint.hex(), "run": "lab", "slot": slot}
    home = partition_of(slot, 4)
    bed.send((home, b"not a record"), (home, json.dumps(lab | {"frames": [frame]}).encode()))
    worker = bed.start("process", "--estimator=robust")
    wait_until(lambda: sum(bool(one.estimate) for one in bed.results()) == 13)
    time.sleep(2)
    note_vitals("process", worker)
    note("process", worker.stop())
    topics = {topic: bed.records(topic) for topic in ("frames", "estimates", "rejected", "truth")}

    decoders = {"frames": decode_record, "estimates": decode_result, "truth": decode_truth}
    decoded = {
        topic: [decode(r.value, bed.fleet) for r in topics[topic] if r.value != b"not a record"]
        for topic, decode in decoders.items()
    }
    save("decoded", plain(decoded))
    stored = StorageSettings(directory=SAMPLES, retention_hours=0)
    with closing(SqliteStore(bed.fleet, stored, time.time_ns)) as store:
        store.write(decoded["estimates"], decoded["truth"])
    with closing(sqlite3.connect(store.path)) as database:
        # So that reading it leaves no files beside it.
        database.execute("PRAGMA journal_mode = DELETE")
    for table in TABLES:
        output = SAMPLES / f"exported/{table}.csv"
        run("export", "--store", SAMPLES, "--run", RUN, "--table", table, "--output", output)
    with mock.patch.object(bed.store.client, "write", wraps=bed.store.client.write) as write:
        bed.store.write(decoded["estimates"], decoded["truth"])
    for name, database in (("influx", ""), ("influx_archive", "_archive")):
        wanted = bed.settings.influx.database + database
        lines = [line for c in write.call_args_list if c.args[0] == wanted for line in c.args[1]]
        (SAMPLES / f"{name}.lines").write_text("\n".join(lines) + "\n", "utf-8")
    return topics


def make_live(bed):
    """The other services, and the control records that pass between two of them."""
    running = {
        "dashboard": bed.start("dashboard", "--port=0"),
        "produce": bed.start("produce", "--scenario=clean", "--run=live"),
        "write": bed.start("write"),
    }
    page = address_in(running["dashboard"].wait_for("Following").log)
    wait_until(lambda: get(f"{page}/api/view?run=live")["controls"])
    ask(f"{page}/api/control?run=live", services.EVENT)
    for name, one in running.items():
        note_vitals(name, one)
        note(name, one.stop())
    control = [r for r in bed.records("control") if b'"id"' in r.value or b'"answers":"' in r.value]

    device = bed.start("produce", "--serve=0").wait_for("Serving")
    port = device.log.split("127.0.0.1:")[1].split(",")[0]
    gateway = bed.start("gateway", f"tcp://127.0.0.1:{port}", "--duration=1").finish()
    # A count appears only once it is above zero.
    note("gateway", gateway | {"c37118": {"passed": gateway["c37118"]["passed"]}})
    note("produce --serve", device.stop())
    flags = "--rate=10", "--duration=2", "--estimator=wls"
    stress = bed.start("stress", *flags).finish()
    for step in stress["steps"]:
        # Which servers it finds depends on the machine.
        step["processes"] = {"produce": step["processes"]["produce"]}
    note("stress", stress)
    return control


def main():
    (SAMPLES / "gridtwin.sqlite").unlink(missing_ok=True)
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        make_files()
        servers = start_servers({}, scratch, cleanup)
        topics = make_stream(cleanup.enter_context(Bed(*servers, scratch)))
        (scratch / "live").mkdir()
        live = cleanup.enter_context(Bed(*servers, scratch / "live"))
        topics["control"] = make_live(live)
        note("replay", services.replay(live))
        save(
            "records",
            {
                topic: [{"partition": r.partition, "value": r.value.hex()} for r in held]
                for topic, held in topics.items()
            },
        )
        for name, arguments in surface.jobs(scratch).items():
            note(name, run(*arguments))
        demo = services.visit_demo(scratch)
    assert set(demo["routes"].values()) == {200} and demo["control"][0] == 200, demo
    save("history", demo["history"])
    note("demo", demo["report"])
    note("/healthz", demo["health"])
    note("/api/control", json.loads(demo["control"][1]))
    names["metrics"]["demo"] = sorted(demo["metrics"])
    names["settings"] = setting_names()
    save("names", names | {"commands": surface.commands(), "python": surface.python_names()})


if __name__ == "__main__":
    main()
