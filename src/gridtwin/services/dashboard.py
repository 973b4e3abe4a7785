"""The test-bed's page: live from the estimates topic, and back in time from InfluxDB."""

import logging
import threading
import time
from collections import deque
from contextlib import closing

from gridtwin.dashboard.inflow import Inflow
from gridtwin.errors import GridtwinError
from gridtwin.phasors.result_records import decode_result, decode_truth
from gridtwin.phasors.wire import RecordError
from gridtwin.services.metrics import Metric, Vitals
from gridtwin.services.page import new_inflow, serving_page
from gridtwin.services.settings import Settings
from gridtwin.storage.influx_client import InfluxClient
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.transport.broker import StoppedError, ensure_topics
from gridtwin.transport.control import ControlCodec, Report, Request
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.settings import KafkaSettings, Topic
from gridtwin.transport.tail import Backlogs, Tail

_GATHER_MS = 50
_SURVEY_S = 2.0
_BEHIND_S = 2
"""With more than this unread, the page skips to the present rather than show the past as live."""
_SERVICES: dict[str, Topic] = {"process": "frames", "write": "estimates"}
_log = logging.getLogger(__name__)


def dashboard(settings: Settings, stop: threading.Event) -> dict[str, int]:
    """Serve the page until `stop` is set, and count the records: read, skipped or unreadable."""
    follower = _Follower(settings.kafka, new_inflow(settings, settings.load_fleet()), stop)
    vitals = Vitals("dashboard")
    with (
        closing(InfluxClient(settings.influx)) as client,
        serving_page(
            settings, follower.inflow, InfluxReader(client), follower.requests.append, vitals
        ),
    ):
        follower.run(vitals)
    return follower.counts


class _Follower:
    def __init__(self, kafka: KafkaSettings, inflow: Inflow, stop: threading.Event) -> None:
        self.inflow = inflow
        self.requests: deque[Request] = deque(maxlen=64)
        self.counts = {"read": 0, "skipped": 0, "unreadable": 0}
        self._kafka, self._stop = kafka, stop
        self._codec = ControlCodec()
        self._backlog: dict[str, int] = {}
        self._away = f"Kafka at {kafka.servers} does not answer."
        inflow.backlog = lambda: self._backlog
        inflow.problem = self._away

    def run(self, vitals: Vitals) -> None:
        kafka, stop = self._kafka, self._stop
        partitions = ensure_topics(kafka, stop)
        topics: dict[Topic, int] = {"estimates": partitions, "truth": 1, "control": 1}
        with (
            closing(Tail(kafka, topics, stop, _GATHER_MS)) as tail,
            closing(Outbox(kafka, stop)) as outbox,
        ):
            self.inflow.problem = None
            vitals.at_work(self._metrics, self._trouble)
            threading.Thread(target=self._survey, args=(partitions,), daemon=True).start()
            _log.info("Following %s", kafka.topic("estimates"))
            behind = max(_BEHIND_S * self.inflow.fleet.rate_hz, 2000)
            while not stop.is_set():
                for topic, data in tail.poll():
                    self._take(topic, data)
                self.counts["skipped"] += tail.skip_backlog(("estimates", "truth"), behind)
                while self.requests:
                    outbox.send("control", 0, None, self._codec.encode(self.requests.popleft()))

    def _take(self, topic: Topic, data: bytes) -> None:
        inflow = self.inflow
        try:
            if topic == "estimates":
                inflow.put(decode_result(data, inflow.fleet))
                inflow.problem = None
            elif topic == "truth":
                inflow.put(decode_truth(data, inflow.fleet))
            elif isinstance(record := self._codec.decode(data), Report):
                inflow.put_report(record)
            self.counts["read"] += 1
        except RecordError as error:
            if not self.counts["unreadable"]:
                _log.warning("Passing over records that the page cannot show. %s", error)
            self.counts["unreadable"] += 1
            inflow.problem = str(error)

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

    def _trouble(self) -> str | None:
        return self._away if self.inflow.problem == self._away else None

    def _metrics(self) -> list[Metric]:
        age_s = self.inflow.age_s(self.inflow.current)
        return [
            Metric("gridtwin_records_total", "Records for the page.", self.counts, "fate"),
            Metric("gridtwin_estimate_age_seconds", "Since the newest estimate came.", age_s),
            Metric("gridtwin_uncommitted_records", "By service.", self._backlog, "service"),
        ]
