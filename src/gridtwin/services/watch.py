"""The slow path as a service: estimates in, events and models out. Publish, flush, then commit."""

import gc
import logging
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, nullcontext

from threadpoolctl import threadpool_limits

from gridtwin.analytics.learning import Learning
from gridtwin.analytics.rehearsal import rehearse
from gridtwin.analytics.run_watch import Output, RunEvent
from gridtwin.analytics.watching import Watching
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import encode_event
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.result_bundles import decode_results
from gridtwin.phasors.slow import decode_slow
from gridtwin.phasors.wire import RecordError
from gridtwin.producers.changes import SOURCE_KINDS
from gridtwin.services.fitter import Fitter
from gridtwin.services.keepers import TopicKeeper
from gridtwin.services.metrics import Metric, Vitals
from gridtwin.services.quiet import QuietRuns
from gridtwin.services.reporting import reporting
from gridtwin.services.resuming import SERVICE, published_before, resume_at
from gridtwin.services.settings import Settings
from gridtwin.services.topics import on_topics
from gridtwin.services.vitals import serving_vitals
from gridtwin.services.webhook import Webhook, posting_from_topic
from gridtwin.transport.broker import StoppedError, TopicIds
from gridtwin.transport.merged import MergedReader, Place
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader, Record
from gridtwin.transport.runs import Runs, UndescribedError
from gridtwin.transport.settings import Topic
from gridtwin.transport.tail import Backlogs

_COMMIT_S, _CHECK_S, _RETRY_S, _BEHIND_S = 0.5, 1.0, 1.0, 5.0
_REMIND_S = 600.0
_log = logging.getLogger(__name__)


def watch(settings: Settings, stop: threading.Event) -> dict[str, object]:
    """Judge every run's estimates until `stop` is set, and report the counts."""
    with serving_vitals(settings, SERVICE) as vitals:
        service = _Watch(settings, stop, vitals)
        with reporting(service.progress):
            on_topics(settings.kafka, stop, vitals.troubles, service.work)
    return service.report()


def watching_metrics(watching: Watching, webhook: Webhook | None) -> list[Metric]:
    judged = {"judged": watching.estimates - watching.late, "late": watching.late}
    posts = dict(webhook.counts) if webhook else {}
    learnt = dict(watching.learning.counts) if watching.learning else {}
    return [
        Metric("gridtwin_watched_total", "Estimates by their fate.", judged, "fate"),
        Metric("gridtwin_events_total", "Events that began.", dict(watching.events), "severity"),
        Metric("gridtwin_webhook_total", "Posts by their fate.", posts, "fate"),
        Metric("gridtwin_learning_total", "Models, fits and slow inputs.", learnt, "what"),
    ]


def _is_own(output: Output) -> bool:
    return not (isinstance(output, RunEvent) and output.event.kind in SOURCE_KINDS)


class _Watch:
    def __init__(self, settings: Settings, stop: threading.Event, vitals: Vitals) -> None:
        self._settings, self._stop, self._vitals = settings, stop, vitals
        self._troubles, self._own = vitals.troubles, settings.load_fleet()
        rehearse(self._own, settings.watch)
        threadpool_limits(1)
        self._watching = self._new_watching(1)
        url = settings.watch.webhook_url
        self._webhook = None if url is None else Webhook(url, self._troubles)
        self._unreadable = self._now_ns = 0
        """The latter is the broker's time, as far as the topics have been read."""
        self._behind_s, self._fitter = 0.0, Fitter()

    def work(self, partitions: int) -> None:
        kafka, stop = self._settings.kafka, self._stop
        self._watching = watching = self._new_watching(partitions)
        with ExitStack() as stack:
            keep = stack.enter_context
            self._runs = runs = keep(closing(Runs(kafka, self._own, stop)))
            self._outbox = keep(closing(Outbox(kafka, stop)))
            topics = keep(closing(TopicIds(kafka, ("estimates", "events", "runs"), stop)))
            probe = keep(closing(PartitionReader(kafka, stop)))
            backlogs = keep(closing(Backlogs(kafka, partitions, stop)))
            if self._settings.learning.enabled:
                keeper = TopicKeeper(self._outbox, probe)
                watching.learning = Learning(keeper, self._fitter.start, self._troubles)
            watching.recall(filter(_is_own, published_before(probe)))
            committed, starts = resume_at(probe, runs, partitions, self._troubles)
            reader = keep(closing(MergedReader(kafka, SERVICE, starts, stop)))
            hook = self._webhook
            keep(posting_from_topic(hook, kafka, self._troubles) if hook else nullcontext())
            _log.info("Watching %s", kafka.topic("estimates"))
            gc.freeze()
            self._vitals.at_work(self._metrics, lambda: self._outbox.trouble, self._lateness)
            self._follow(reader, topics, QuietRuns(watching, runs, backlogs), committed)

    def progress(self) -> str:
        watching = self._watching
        return f"Judged {watching.estimates:,} estimates: {watching.events.total():,} events"

    def report(self) -> dict[str, object]:
        watching = self._watching
        return {
            "estimates": watching.estimates,
            "late": watching.late,
            "unreadable": self._unreadable,
            "events": dict(watching.events),
            "learning": watching.learning and dict(watching.learning.counts),
            "webhook": self._webhook and dict(self._webhook.counts),
        }

    def _new_watching(self, partitions: int) -> Watching:
        settings = self._settings
        return Watching(settings.watch, partitions, settings.aligner.wait_ns, self._troubles)

    def _follow(
        self, reader: MergedReader, topics: TopicIds, quiet: QuietRuns, committed: dict[Place, int]
    ) -> None:
        watching, marks = self._watching, deque[tuple[int, dict[Place, int]]]()
        remind_s = min(_REMIND_S, self._settings.kafka.retention_hours * 3600 / 4)
        polled_ns, committed_s, reminded_s = time.monotonic_ns(), 0.0, time.monotonic()
        while True:
            stopping, records = self._stop.is_set(), reader.poll()
            topics.check(_CHECK_S)
            for topic, record in records:
                self._now_ns = max(self._now_ns, record.broker_ns)
                self._behind_s = time.time() - self._now_ns / NANOSECONDS
                self._publish(self._take(topic, record))
            before_ns, polled_ns = polled_ns, time.monotonic_ns()
            if not reader.backlog:
                self._behind_s = self._behind_s if records else 0.0
                self._now_ns += 0 if records else min(polled_ns - before_ns, NANOSECONDS // 4)
                self._publish(watching.pass_time(self._now_ns))
                self._publish(quiet.look(self._now_ns))
            if time.monotonic() - reminded_s > remind_s:
                # What holds must outlast the topic's retention, for a restart and for the page.
                reminded_s = time.monotonic()
                self._publish([*watching.holding()])
            if stopping or time.monotonic() - committed_s > _COMMIT_S:
                committed_s = time.monotonic()
                marks.append((self._now_ns, dict(reader.positions)))
                committed = self._commit(reader, marks, committed)
            if stopping:
                return

    def _commit(
        self,
        reader: MergedReader,
        marks: deque[tuple[int, dict[Place, int]]],
        committed: dict[Place, int],
    ) -> dict[Place, int]:
        """Up to the last mark before which nothing waits to be judged, and never backwards."""
        waiting_ns, safe = self._watching.waiting_since_ns, committed
        while marks and (waiting_ns is None or marks[0][0] < waiting_ns):
            safe = {at: max(offset, committed[at]) for at, offset in marks.popleft()[1].items()}
        self._outbox.flush()
        if safe != committed:
            reader.commit(safe)
        return safe

    def _take(self, topic: Topic, record: Record) -> list[Output]:
        """Every topic that this service reads is told apart here."""
        try:
            if topic == "slow":
                self._watching.hear(decode_slow(record.value))
                return []
            fleet = self._fleet_of(topic, record)
            results = decode_results(record.value, fleet)
        except RecordError as error:
            self._unreadable += 1
            self._troubles.note(
                "unreadable",
                f"Passed over a record that cannot be judged ({topic}, partition "
                f"{record.partition}, offset {record.offset}): {error}",
            )
            return []
        return [
            one for result in results for one in self._watching.add(fleet, result, self._now_ns)
        ]

    def _fleet_of(self, topic: Topic, record: Record) -> Fleet:
        while True:
            try:
                return self._runs.fleet_of(topic, record) or self._own
            except UndescribedError as error:
                self._troubles.note("undescribed", str(error), 2 * _RETRY_S)
                if self._stop.wait(_RETRY_S):
                    raise StoppedError(f"Stopped. {error}") from None

    def _publish(self, outputs: list[Output]) -> None:
        for output in outputs:
            key = output.run.encode()
            if isinstance(output, RunEvent):
                self._outbox.send("events", 0, key, encode_event(*output))
            else:
                self._outbox.send("pmus", 0, key, output.model_dump_json().encode())

    def _lateness(self) -> str | None:
        if self._behind_s <= _BEHIND_S:
            return None
        return (
            f"Watching is {self._behind_s:.0f} s behind the estimates, so events come as late. "
            "If that lasts, give it a core of its own or lower the rate."
        )

    def _metrics(self) -> list[Metric]:
        return [
            *watching_metrics(self._watching, self._webhook),
            Metric("gridtwin_unreadable_total", "Records not judged.", self._unreadable),
            Metric("gridtwin_behind_seconds", "The age of what is being read.", self._behind_s),
        ]
