"""Publishing any source's frames to Kafka."""

import gc
import logging
import secrets
import threading
import time
from contextlib import ExitStack, closing

from threadpoolctl import threadpool_limits

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.records import GIVEN_UP_HEADER
from gridtwin.phasors.slow import encode_slow
from gridtwin.producers.packing import Outgoing, Truths
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import until
from gridtwin.producers.stint import Claim
from gridtwin.services.settings import Settings
from gridtwin.services.sources import Feed
from gridtwin.services.vitals import sent_metric, serving_vitals, stream_metric
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.runs import Runs, title

_BURST_MS = 1
"""Long enough for the records of one arrival to share a request."""
_log = logging.getLogger(__name__)


def new_run(kind: str) -> str:
    """A name such as 'sim-20240101-120000-3fa9', for a timeline that the user has not named."""
    return f"{kind}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}"


def new_publisher(
    settings: Settings, fleet: Fleet, run: str, partitions: int, bundle_ms: int = 0
) -> Publisher:
    wait = settings.aligner.wait_ns, settings.aligner.wait_ms is None
    return Publisher(fleet, run, secrets.randbits(63) + 1, partitions, *wait, bundle_ms * 10**6)


def produce(settings: Settings, feed: Feed, run: str, stop: threading.Event | None = None) -> int:
    """Publish until the source ends or `stop` is set. Returns the frames that Kafka confirmed."""
    kafka, fleet, stop = settings.kafka, feed.fleet, stop or threading.Event()
    with ExitStack() as stack:
        vitals = stack.enter_context(serving_vitals(settings, "produce", feed.troubles))
        gather_ms = kafka.gather_ms_for(fleet)
        bundle_ms = gather_ms if kafka.bundle else 0
        publisher = new_publisher(settings, fleet, run, ensure_topics(kafka, stop), bundle_ms)
        truths = Truths(fleet, run, bundled=bool(bundle_ms))
        outbox = Outbox(kafka, stop, gather_ms=max(gather_ms - bundle_ms, _BURST_MS))
        stack.callback(outbox.close)
        stack.callback(feed.source.close)
        with closing(Runs(kafka, fleet, stop)) as runs:
            claim = Claim(runs, outbox, run, recorded=feed.kind == "replay")
        vitals.at_work(
            lambda: [sent_metric(publisher.frames_sent), stream_metric(feed.counts())],
            lambda: outbox.trouble,
        )
        _log.info(
            "Publishing run %s to %s: %s, fleet %s",
            run,
            kafka.topic("frames"),
            title(fleet),
            fleet.fingerprint.hex(),
        )
        # A full collection over everything that was imported would hold frames up for 100 ms.
        gc.freeze()
        stack.enter_context(threadpool_limits(1))
        try:
            for arrival in until(stop.is_set, feed.source):
                claim.admit(arrival)
                if arrival.truth:
                    truths.add(arrival.truth)
                if records := publisher.publish(arrival):
                    _send(outbox, records, truths)
                for readings in arrival.slow:
                    outbox.send(
                        "slow", 0, None, encode_slow(readings.model_copy(update={"run": run}))
                    )
        finally:
            # Also when the source fails: what it gave until then is not lost.
            _send(outbox, publisher.finish(), truths)
            claim.end()
            outbox.flush()
    return publisher.frames_sent


def _send(outbox: Outbox, records: list[Outgoing], truths: Truths) -> None:
    for record in records:
        headers = [(GIVEN_UP_HEADER, record.given_up)] if record.given_up else None
        outbox.send("frames", record.partition, record.key, record.value, headers)
    for truth in truths.take():
        outbox.send("truth", truth.partition, truth.key, truth.value)
