"""Publishing any source's frames to Kafka."""

import gc
import logging
import secrets
import threading
import time
from contextlib import closing

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.records import slot_key
from gridtwin.phasors.result_records import encode_truth
from gridtwin.producers.publisher import Publisher
from gridtwin.producers.source import Source
from gridtwin.services.metrics import Vitals
from gridtwin.services.settings import Settings
from gridtwin.services.vitals import sent_metric, serving_vitals
from gridtwin.transport.broker import ensure_topics
from gridtwin.transport.outbox import Outbox

_log = logging.getLogger(__name__)


def new_run(kind: str) -> str:
    """A name such as 'sim-20240101-120000-3fa9', for a timeline that the user has not named."""
    return f"{kind}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}"


def new_publisher(settings: Settings, fleet: Fleet, run: str, partitions: int) -> Publisher:
    return Publisher(fleet, run, secrets.randbits(63) + 1, partitions, settings.aligner.wait_ns)


def produce(
    settings: Settings, fleet: Fleet, source: Source, run: str, stop: threading.Event | None = None
) -> int:
    """Publish until the source ends or `stop` is set. Returns the frames that Kafka confirmed."""
    with serving_vitals(settings, "produce") as vitals:
        return _produce(settings, fleet, source, run, stop or threading.Event(), vitals)


def _produce(
    settings: Settings,
    fleet: Fleet,
    source: Source,
    run: str,
    stop: threading.Event,
    vitals: Vitals,
) -> int:
    partitions = ensure_topics(settings.kafka, stop)
    publisher = new_publisher(settings, fleet, run, partitions)
    gather_ms = settings.kafka.gather_ms_for(fleet)
    with closing(Outbox(settings.kafka, stop, gather_ms=gather_ms)) as outbox, closing(source):
        vitals.at_work(lambda: [sent_metric(publisher.frames_sent)], lambda: outbox.trouble)
        _log.info(
            "Publishing run %s to %s: %s, %d PMUs at %d Hz, fleet %s",
            run,
            settings.kafka.topic("frames"),
            fleet.network.name,
            len(fleet.pmus),
            fleet.rate_hz,
            fleet.fingerprint.hex(),
        )
        # A full collection over everything that was imported would hold frames up for 100 ms.
        gc.freeze()
        try:
            for arrival in source:
                for record in publisher.publish(arrival):
                    outbox.send("frames", record.partition, record.key, record.value)
                if truth := arrival.truth:
                    outbox.send("truth", 0, slot_key(truth.slot), encode_truth(run, truth, fleet))
                if stop.is_set():
                    break
        finally:
            # Also when the source fails: what it gave until then is not lost.
            for record in publisher.finish():
                outbox.send("frames", record.partition, record.key, record.value)
            outbox.flush()
    return publisher.frames_sent
