"""One writer: estimates and events from Kafka into InfluxDB."""

import gc
import logging
import threading
import time
from contextlib import closing

from gridtwin.fleet.fleet import Fleet
from gridtwin.processors.writer import SERVICE, Writer
from gridtwin.services.metrics import Metric
from gridtwin.services.reporting import reporting
from gridtwin.services.settings import Settings
from gridtwin.services.topics import on_topics
from gridtwin.services.vitals import serving_vitals, summary_metrics
from gridtwin.storage.influx import InfluxStore
from gridtwin.transport.broker import TopicIds
from gridtwin.transport.reader import GroupReader
from gridtwin.transport.runs import Runs
from gridtwin.transport.settings import Topic
from gridtwin.troubles import Troubles

_TOPICS: tuple[Topic, ...] = ("estimates", "truth", "events", "pmus")
_log = logging.getLogger(__name__)


def write(settings: Settings, stop: threading.Event) -> Writer:
    """Store this writer's share of the estimates until `stop` is set."""
    own, kafka, influx = settings.load_fleet(), settings.kafka, settings.influx
    troubles = Troubles()

    def new_store(fleet: Fleet) -> InfluxStore:
        return InfluxStore(fleet, influx, settings.storage, time.time_ns, troubles)

    def metrics() -> list[Metric]:
        passed_over = Metric("gridtwin_unreadable_total", "Records not stored.", writer.unreadable)
        return [*summary_metrics(writer.summary), passed_over]

    def work(_partitions: int) -> None:
        with (
            closing(Runs(kafka, own, stop)) as runs,
            closing(TopicIds(kafka, (*_TOPICS, "runs"), stop)) as topics,
            closing(GroupReader(kafka, SERVICE, _TOPICS, stop, troubles)) as reader,
        ):
            _log.info("Writing to database %s at %s", influx.database, influx.url)
            gc.freeze()
            vitals.at_work(metrics)
            writer.run(reader, runs, topics, stop)

    with (
        serving_vitals(settings, SERVICE, troubles) as vitals,
        closing(Writer(new_store, troubles)) as writer,
        reporting(lambda: f"Stored {writer.summary}"),
    ):
        on_topics(kafka, stop, troubles, work)
    return writer
