"""docker-compose.yml's services as processes, and a look at what they have made."""

import json
import os
import re
import secrets
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace

from kafka import KafkaConsumer, TopicPartition
from streams import wait_until

from gridtwin.phasors.bundles import Bundle, decode_any
from gridtwin.phasors.records import FramesRecord, decode_record
from gridtwin.phasors.result_bundles import decode_results
from gridtwin.phasors.wire import RecordError
from gridtwin.services.settings import load_settings
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.influx_client import UnavailableError
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader
from infra.compose import services

USER, PASSWORD = "twin", "s3cret-4242"
NEVER = threading.Event()


class Running:
    def __init__(self, service, arguments, log):
        self._log = log
        with log.open("wb") as file:
            self.process = service.start(*arguments, "--json", stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, words, times=1):
        def logged():
            ended = self.process.poll() is not None
            found = self.log.count(words) >= times
            assert found or not ended, self.log
            return found

        wait_until(logged)
        return self

    def health(self):
        """The status of its /healthz."""
        address = re.search(r"/metrics are at (\S+)", self.log)[1]
        try:
            with urllib.request.urlopen(f"{address.rstrip('/')}/healthz") as answer:
                return answer.status
        except urllib.error.HTTPError as refusal:
            return refusal.code

    def finish(self):
        """Wait for a clean end, and return the JSON report."""
        assert self.process.wait(150) == 0, self.log
        return json.loads([line for line in self.log.splitlines() if line.startswith("{")][-1])

    def stop(self):
        self.process.terminate()
        return self.finish()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Bed:
    def __init__(self, kafka, influx, folder):
        name = f"test-{secrets.token_hex(4)}"
        token = os.environ.get("GRIDTWIN_TEST_INFLUX_TOKEN")
        variables = {"GRIDTWIN_KAFKA_PREFIX": name, "GRIDTWIN_INFLUX_DATABASE": name}
        variables["GRIDTWIN_INFLUX_TOKEN"] = token
        self._services = services(kafka, influx, variables, "gateway")
        self._services |= services(kafka, influx, variables, "stress")
        self._login = {"Authorization": f"Token {token}"} if token else {}
        self._folder = folder
        self._running = []
        flags = {"kafka.servers": kafka, "kafka.prefix": name, "influx.url": influx}
        self.settings = load_settings(
            None, flags | {"influx.database": name, "influx.token": token}
        )
        self.fleet = self.settings.load_fleet()
        self.store = InfluxStore(
            self.fleet, self.settings.influx, self.settings.storage, time.time_ns
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.store.close()
        for running in self._running:
            running.kill()
            print(f"--- {running.process.args[1]}\n{running.log}")

    def start(self, name, *arguments, **variables):
        """Start a service with further flags and variables."""
        service = self._services[name]
        if "PYTHONPATH" in variables and (inherited := service.environment.get("PYTHONPATH")):
            variables["PYTHONPATH"] += os.pathsep + inherited
        service = replace(service, environment=service.environment | variables)
        log = self._folder / f"{name}-{len(self._running)}.log"
        self._running.append(Running(service, map(str, arguments), log))
        return self._running[-1]

    def send(self, *records, topic="frames"):
        """Publish (partition, value) pairs."""
        ensure_topics(self.settings.kafka, NEVER)
        with closing(Outbox(self.settings.kafka, NEVER)) as outbox:
            for partition, value in records:
                outbox.send(topic, partition, b"test", value)
            outbox.flush()

    def records(self, topic):
        """Everything in a topic, partition after partition."""
        partitions = self.settings.kafka.partitions if topic in ("frames", "estimates") else 1
        with closing(PartitionReader(self.settings.kafka, NEVER)) as reader:
            held = [reader.bounds(topic, partition) for partition in range(partitions)]
            return [r for p, offsets in enumerate(held) for r in reader.read(topic, p, offsets)]

    def values(self, topic):
        """The same by a plain consumer, which shares no code with the services."""
        kafka = self.settings.kafka
        with closing(KafkaConsumer(bootstrap_servers=kafka.servers, fetch_max_wait_ms=10)) as plain:
            name = kafka.topic(topic)
            places = [TopicPartition(name, number) for number in plain.partitions_for_topic(name)]
            plain.assign(places)
            plain.seek_to_beginning()
            ends, values = plain.end_offsets(places), []
            while any(plain.position(place) < ends[place] for place in places):
                values += [one.value for some in plain.poll(1000).values() for one in some]
            return values

    def frames_in_kafka(self, fleet):
        records = (decode_record(value, fleet) for value in self.values("frames"))
        return sum(len(one.frames.pmus) for one in records if isinstance(one, FramesRecord))

    def estimated(self, fleet):
        """The slots of this fleet that have an estimate, once for each."""
        own = [value for value in self.values("estimates") if value[4:12] == fleet.fingerprint]
        results = (result for value in own for result in decode_results(value, fleet))
        return sorted(result.receipt.slot for result in results if result.estimate)

    def checks(self):
        """How many InfluxDB holds, by run, likewise without the services' client."""
        counts = Counter()
        for database in (self.settings.influx.database, self.store.client.archive):
            statement = {"db": database, "q": "SELECT count(verdict) FROM wls_check GROUP BY run"}
            url = f"{self.settings.influx.url}/query?{urllib.parse.urlencode(statement)}"
            request = urllib.request.Request(url, headers=self._login)
            with suppress(OSError), urllib.request.urlopen(request) as answer:
                for series in json.load(answer)["results"][0].get("series", ()):
                    counts[series["tags"]["run"]] += series["values"][0][1]
        return dict(counts)

    def results(self):
        return [
            one
            for record in self.records("estimates")
            for one in decode_results(record.value, self.fleet)
        ]

    def slots_with_a_frame(self):
        slots = set()
        for record in self.records("frames"):
            try:
                decoded = decode_any(record.value, self.fleet)
            except RecordError:
                continue
            parts = decoded.parts if isinstance(decoded, Bundle) else [decoded]
            slots |= {one.frames.slot for one in parts if isinstance(one, FramesRecord)}
        return sorted(slots)

    def stored_counts(self):
        """Frames by their fate, as InfluxDB has them; empty while it has none."""
        fates = ("used", "late", "duplicate", "rejected")
        sums = ", ".join(f'sum("{fate}") AS "{fate}"' for fate in fates)
        try:
            rows = self.store.client.query(f"SELECT {sums} FROM pipeline")
        except UnavailableError:
            return {}
        # During the first write, a field may have no value yet.
        return {fate: row[fate] or 0 for row in rows for fate in fates}

    def wait_until_stored(self, frames):
        def enough_frames_are_stored():
            return sum(self.stored_counts().values()) >= frames

        wait_until(enough_frames_are_stored)
        return self.stored_counts()
