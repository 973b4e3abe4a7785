"""One Faust worker: frames in, estimates out."""

import logging
import threading
from contextlib import closing

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.processors.pipeline import Pipeline
from gridtwin.processors.shard import Clients, Shard
from gridtwin.processors.summary import Summary
from gridtwin.processors.worker import Worker
from gridtwin.services.metrics import Vitals
from gridtwin.services.pipeline import build_pipeline
from gridtwin.services.reporting import reporting
from gridtwin.services.settings import Settings
from gridtwin.services.topics import on_topics
from gridtwin.services.vitals import backlog_metric, serving_vitals, summary_metrics
from gridtwin.transport.broker import TopicIds
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader
from gridtwin.transport.runs import Runs, title

_BEHIND_S = 5.0
_log = logging.getLogger(__name__)


def process(settings: Settings, stop: threading.Event) -> Summary:
    """Estimate this worker's share of the snapshots until `stop` is set."""
    with serving_vitals(settings, "process") as vitals:
        service = _Process(settings, stop, vitals)
        on_topics(settings.kafka, stop, vitals.troubles, service.work)
    return service.summary


class _Process:
    def __init__(self, settings: Settings, stop: threading.Event, vitals: Vitals) -> None:
        self.summary = Summary()
        self._settings, self._stop, self._vitals = settings, stop, vitals
        self._fleet = settings.load_fleet()
        # Now, so that wrong estimators are refused before any partition is taken.
        self._pipeline = build_pipeline(settings.estimation, self._fleet, vitals.troubles)

    def work(self, partitions: int) -> None:
        kafka, stop, fleet, summary = self._settings.kafka, self._stop, self._fleet, self.summary
        if self._pipeline.in_order and partitions > 1:
            raise InputError(
                f"A stateful estimator needs one partition, but {kafka.topic('frames')} "
                f"has {partitions}. Give every service kafka.partitions = 1 and a new kafka.prefix."
            )
        # Results come in bursts, so a moment is enough to gather them.
        gather_ms = kafka.gather_ms_for(fleet) // 3
        with (
            closing(Outbox(kafka, stop, gather_ms=gather_ms)) as outbox,
            closing(PartitionReader(kafka, stop)) as reader,
            closing(PartitionReader(kafka, stop)) as probe,
            closing(Runs(kafka, fleet, stop)) as runs,
            closing(TopicIds(kafka, ("frames", "estimates", "runs"), stop)) as topics,
        ):
            names = ", ".join(self._pipeline.names)
            _log.info("Estimating fleet %s with %s", fleet.fingerprint.hex(), names)
            runs.describe_own(outbox, replace=False)
            shard = Shard(
                self._settings.aligner,
                partitions,
                self._pipeline_for,
                Clients(outbox, reader, runs, topics),
                summary,
                self._vitals.troubles,
                bool(kafka.bundle),
            )
            worker = Worker(kafka, shard, probe, stop)

            self._vitals.at_work(
                lambda: [*summary_metrics(summary), backlog_metric(worker.backlog)],
                lambda: outbox.trouble,
                lambda: summary.trouble,
                lambda: _disagreement(fleet, runs.described(fleet.fingerprint)),
                lambda: None if shard.held_up else _lateness(worker.behind_s),
            )
            with reporting(lambda: f"{summary}; backlog {worker.backlog:,} records"):
                worker.run()

    def _pipeline_for(self, fleet: Fleet) -> Pipeline:
        if fleet is self._fleet:
            return self._pipeline
        estimation, troubles = self._settings.estimation, self._vitals.troubles
        try:
            return build_pipeline(estimation, fleet, troubles)
        except InputError as error:
            troubles.note("estimators", f"{title(fleet)} gets the default estimators: {error}")
            defaults = estimation.model_copy(update={"estimators": (), "model": None})
            return build_pipeline(defaults, fleet, troubles)


def _lateness(behind_s: float) -> str | None:
    if behind_s <= _BEHIND_S:
        return None
    return (
        f"Estimating is {behind_s:.0f} s behind the frames. "
        "If that lasts, add workers or lower the rate."
    )


def _disagreement(own: Fleet, described: Fleet | None) -> str | None:
    if described is None or described.network.fingerprint == own.network.fingerprint:
        return None
    return (
        f"This worker estimates with its own case, {own.network.name}, but the fleet was described "
        f"with other impedances, in {described.network.name}. Give the source the same case."
    )
