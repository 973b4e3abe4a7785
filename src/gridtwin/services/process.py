"""One Faust worker: frames in, estimates out."""

import logging
import threading
from contextlib import closing

from gridtwin.errors import InputError
from gridtwin.processors.shard import Shard
from gridtwin.processors.summary import Summary
from gridtwin.processors.worker import Worker
from gridtwin.services.metrics import Vitals
from gridtwin.services.pipeline import build_pipeline
from gridtwin.services.reporting import reporting
from gridtwin.services.settings import Settings
from gridtwin.services.vitals import backlog_metric, serving_vitals, summary_metrics
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader

_log = logging.getLogger(__name__)


def process(settings: Settings, stop: threading.Event) -> Summary:
    """Estimate this worker's share of the snapshots until `stop` is set."""
    with serving_vitals(settings, "process") as vitals:
        return _process(settings, stop, vitals)


def _process(settings: Settings, stop: threading.Event, vitals: Vitals) -> Summary:
    fleet, kafka = settings.load_fleet(), settings.kafka
    pipeline = build_pipeline(settings.estimation, fleet)
    partitions = ensure_topics(kafka, stop)
    if pipeline.in_order and partitions > 1:
        raise InputError(
            f"A stateful estimator needs one partition, but {kafka.topic('frames')} "
            f"has {partitions}. Give every service kafka.partitions = 1 and a new kafka.prefix."
        )
    # Results come in bursts, so a moment is enough to gather them.
    gather_ms = min(kafka.gather_ms_for(fleet), 3)
    with (
        closing(Outbox(kafka, stop, gather_ms=gather_ms)) as outbox,
        closing(PartitionReader(kafka, stop)) as reader,
        closing(PartitionReader(kafka, stop)) as probe,
    ):
        _log.info("Estimating fleet %s with %s", fleet.fingerprint.hex(), ", ".join(pipeline.names))
        shard = Shard(fleet, settings.aligner, partitions, pipeline, outbox, reader)
        worker = Worker(kafka, shard, probe, stop)
        vitals.at_work(
            lambda: [*summary_metrics(shard.summary), backlog_metric(worker.backlog)],
            lambda: outbox.trouble,
        )
        with reporting(lambda: f"{shard.summary}; backlog {worker.backlog:,} records"):
            worker.run()
    return shard.summary
