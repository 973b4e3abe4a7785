"""One writer: estimates from Kafka into InfluxDB."""

import gc
import logging
import threading
import time
from contextlib import closing

from gridtwin.processors.writer import SERVICE, Writer
from gridtwin.services.metrics import Vitals
from gridtwin.services.reporting import reporting
from gridtwin.services.settings import Settings
from gridtwin.services.vitals import serving_vitals, summary_metrics
from gridtwin.storage.influx import InfluxStore
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.reader import GroupReader

_log = logging.getLogger(__name__)


def write(settings: Settings, stop: threading.Event) -> Writer:
    """Store this writer's share of the estimates until `stop` is set."""
    with serving_vitals(settings, SERVICE) as vitals:
        return _write(settings, stop, vitals)


def _write(settings: Settings, stop: threading.Event, vitals: Vitals) -> Writer:
    fleet = settings.load_fleet()
    ensure_topics(settings.kafka, stop)
    with (
        closing(InfluxStore(fleet, settings.influx, settings.storage, time.time_ns)) as store,
        closing(GroupReader(settings.kafka, SERVICE, ("estimates", "truth"), stop)) as reader,
    ):
        _log.info(
            "Writing to database %s at %s: every check, and every bus %.3g times a second",
            settings.influx.database,
            settings.influx.url,
            fleet.rate_hz / store.tabulator.stride,
        )
        writer = Writer(fleet, reader, store)
        gc.freeze()
        vitals.at_work(lambda: summary_metrics(writer.summary), lambda: writer.trouble)
        with reporting(lambda: f"Stored {writer.summary}"):
            writer.run(stop)
    return writer
