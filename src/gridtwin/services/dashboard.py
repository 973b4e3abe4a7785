"""The test-bed's page: live from the estimates topic, and back in time from InfluxDB."""

import logging
import math
import threading
import time
from collections import deque
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.dashboard.inflow import Inflow
from gridtwin.errors import GridtwinError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import decode_truths
from gridtwin.phasors.events import decode_event
from gridtwin.phasors.model_records import decode_model
from gridtwin.phasors.pmu_health import decode_pmu_health
from gridtwin.phasors.result_bundles import decode_results
from gridtwin.phasors.slow import SlowRecord, encode_slow
from gridtwin.phasors.wire import RecordError, fingerprint_of
from gridtwin.services.metrics import Metric, Vitals
from gridtwin.services.page import new_inflow, serving_page
from gridtwin.services.resuming import published_before
from gridtwin.services.settings import Settings
from gridtwin.storage.influx_client import InfluxClient
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.transport.broker import StoppedError, ensure_topics
from gridtwin.transport.control import ControlCodec, Report, Request
from gridtwin.transport.health import SAID_EVERY_S, Health, decode_health
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader
from gridtwin.transport.runs import Runs, title
from gridtwin.transport.settings import KafkaSettings, Topic
from gridtwin.transport.tail import Backlogs, Tail

_GATHER_MS, _MOST_SLOW = 50, 256
_SURVEY_S = 2.0
_QUIET_S = 2.5
"""The page stays with its fleet until that has had no estimate for so long."""
_BEHIND_S = 2
"""With more than this unread, the page skips to the present rather than show the past as live."""
_SERVICES: dict[str, Topic] = {"process": "frames", "watch": "estimates", "write": "estimates"}
_log = logging.getLogger(__name__)


def dashboard(settings: Settings, stop: threading.Event) -> dict[str, int]:
    """Serve the page until `stop` is set, and count the records: read, skipped or unreadable."""
    own, vitals = settings.load_fleet(), Vitals("dashboard")
    follower = _Follower(settings.kafka, new_inflow(settings, own), stop)
    with closing(InfluxClient(settings.influx)) as client, closing(follower):
        while True:
            store, send = InfluxReader(client), follower.requests.append
            with serving_page(settings, follower.inflow, store, send, vitals) as address:
                fleet = follower.run(own, vitals)
            if fleet is None:
                return follower.counts
            _log.info("The page turns to the run that is live: %s", title(fleet))
            # Open pages find the new grid at the same port, and load themselves again.
            page = {"port": urlsplit(address).port}
            if settings.dashboard.reference_bus not in fleet.network.buses.number:
                page["reference_bus"] = None
            changes = {"dashboard": settings.dashboard.model_copy(update=page)}
            settings = settings.model_copy(update=changes)
            follower.show(new_inflow(settings, fleet))


class _Follower:
    def __init__(self, kafka: KafkaSettings, inflow: Inflow, stop: threading.Event) -> None:
        self.requests: deque[Request] = deque(maxlen=64)
        self._slow: deque[SlowRecord] = deque()
        self.counts = {"read": 0, "skipped": 0, "unreadable": 0}
        self._kafka, self._stop = kafka, stop
        self._codec = ControlCodec()
        self._backlog: dict[str, int] = {}
        self._health: dict[str, tuple[Health, float]] = {}
        self._away = f"Kafka at {kafka.servers} does not answer."
        self._stack = ExitStack()
        self._clients: tuple[Tail, Outbox, Runs] | None = None
        self._shown_s = self._looked_s = -math.inf
        self._in_a_record = 1
        """How many results the latest record of the estimates topic held."""
        self.show(inflow)
        inflow.problem = self._away

    def show(self, inflow: Inflow) -> None:
        self.inflow = inflow
        inflow.backlog, inflow.troubles = lambda: self._backlog, self._others_troubles
        inflow.send_slow = self._send_slow

    def _send_slow(self, record: SlowRecord) -> None:
        if len(self._slow) >= _MOST_SLOW:
            raise GridtwinError(self._away)
        self._slow.append(record)

    def run(self, own: Fleet, vitals: Vitals) -> Fleet | None:
        """Feed the page until `stop` is set, or until only another fleet's estimates come."""
        self._clients = tail, outbox, runs = self._clients or self._connect(own, vitals)
        # The store may lag, or be away.
        with closing(PartitionReader(self._kafka, self._stop)) as reader:
            for output in published_before(reader):
                self.inflow.put_watched(output)
        behind = max(_BEHIND_S * self.inflow.fleet.rate_hz, 2000)
        while not self._stop.is_set():
            others = [self._take(topic, data, runs) for topic, data in tail.poll()]
            if skipped := tail.skip_backlog(("estimates", "truth"), behind // self._in_a_record):
                self.counts["skipped"] += skipped
                self.inflow.announce(skipped)
            while self.requests:
                outbox.send("control", 0, None, self._codec.encode(self.requests.popleft()))
            while self._slow:
                outbox.send("slow", 0, None, encode_slow(self._slow.popleft()))
            if any(others) and time.monotonic() - self._shown_s > _QUIET_S:
                self._shown_s = time.monotonic()
                return next(filter(None, others))
        return None

    def close(self) -> None:
        self._stack.close()

    def _connect(self, own: Fleet, vitals: Vitals) -> tuple[Tail, Outbox, Runs]:
        kafka, stop, keep = self._kafka, self._stop, self._stack.enter_context
        partitions = ensure_topics(kafka, stop)
        topics: dict[Topic, int] = {"estimates": partitions, "truth": 1, "control": 1, "health": 1}
        topics |= {"events": 1, "pmus": 1, "model": 1}
        tail = keep(closing(Tail(kafka, topics, stop, _GATHER_MS)))
        clients = tail, keep(closing(Outbox(kafka, stop))), keep(closing(Runs(kafka, own, stop)))
        self.inflow.problem = None
        vitals.at_work(self._metrics, lambda: self.inflow.problem)
        threading.Thread(target=self._survey, args=(partitions,), daemon=True).start()
        _log.info("Following %s", kafka.topic("estimates"))
        return clients

    def _take(self, topic: Topic, data: bytes, runs: Runs) -> Fleet | None:
        """Returns the fleet of an estimate that is not for this page."""
        inflow = self.inflow
        try:
            if topic == "health":
                health = decode_health(data)
                self._health = self._recent_health() | {health.instance: (health, time.monotonic())}
            elif topic == "events":
                inflow.put_watched(RunEvent(*decode_event(data)))
            elif topic == "pmus":
                inflow.put_watched(decode_pmu_health(data))
            elif topic == "control":
                if isinstance(record := self._codec.decode(data), Report):
                    inflow.put_report(record)
            elif other := self._other_fleet(data, runs):
                self.counts["skipped"] += 1
                return (
                    other
                    if topic == "estimates" and decode_results(data, other)[0].estimate
                    else None
                )
            elif topic == "model":
                inflow.models.add_record(inflow.fleet, decode_model(data, inflow.fleet))
            elif topic == "truth":
                for truth in decode_truths(data, inflow.fleet):
                    inflow.put(truth)
            else:
                results = decode_results(data, inflow.fleet)
                for result in results:
                    inflow.put(result)
                inflow.problem, self._in_a_record = None, len(results)
                self._shown_s = time.monotonic() if results[0].estimate else self._shown_s
            self.counts["read"] += 1
        except RecordError as error:
            if not self.counts["unreadable"]:
                _log.warning("Passing over records that the page cannot show. %s", error)
            self.counts["unreadable"] += 1
            inflow.problem = str(error)
        return None

    def _other_fleet(self, data: bytes, runs: Runs) -> Fleet | None:
        fingerprint = fingerprint_of(data)
        if fingerprint == self.inflow.fleet.fingerprint:
            return None
        if time.monotonic() - self._looked_s > _SURVEY_S:
            runs.refresh()
            self._looked_s = time.monotonic()
        return runs.fleet(fingerprint)

    def _recent_health(self) -> dict[str, tuple[Health, float]]:
        since_s = time.monotonic() - 3 * SAID_EVERY_S
        return {key: heard for key, heard in self._health.items() if heard[1] > since_s}

    def _others_troubles(self) -> str | None:
        heard = (health for health, _ in self._recent_health().values())
        said = {f"{one.service}: {one.trouble:.600}" for one in heard if one.trouble}
        return " ".join(sorted(said)) or None

    def _survey(self, partitions: int) -> None:
        """On its own thread, because a broker that is away keeps each question waiting."""
        try:
            with closing(Backlogs(self._kafka, partitions, self._stop)) as backlogs:
                while not self._stop.is_set():
                    counts = {name: backlogs.of(name, topic) for name, topic in _SERVICES.items()}
                    self._backlog = {name: n for name, n in counts.items() if n is not None}
                    if not self._backlog:
                        self.inflow.problem = self._away
                    elif self.inflow.problem == self._away:
                        self.inflow.problem = None
                    time.sleep(_SURVEY_S)
        except StoppedError:
            return
        except GridtwinError as error:
            _log.error("The page goes on without backlogs. %s", error)

    def _metrics(self) -> list[Metric]:
        age_s = self.inflow.age_s(self.inflow.current)
        return [
            Metric("gridtwin_records_total", "Records for the page.", self.counts, "fate"),
            Metric("gridtwin_estimate_age_seconds", "Since the newest estimate came.", age_s),
            Metric("gridtwin_uncommitted_records", "By service.", self._backlog, "service"),
        ]
