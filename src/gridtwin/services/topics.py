"""Working on topics that somebody may delete and make again."""

import logging
import threading
from collections.abc import Callable

from gridtwin.transport.broker import BrokerAwayError, TopicReplacedError, ensure_topics
from gridtwin.transport.settings import KafkaSettings
from gridtwin.troubles import Troubles

_GRACE_S = 2.0
"""Whoever has deleted a topic gets this long to make the new one as they want it."""
_log = logging.getLogger(__name__)


def on_topics(
    kafka: KafkaSettings, stop: threading.Event, troubles: Troubles, work: Callable[[int], None]
) -> None:
    """Call `work` with the number of partitions, and afresh whenever its clients are of no use."""
    while True:
        try:
            return work(ensure_topics(kafka, stop))
        except TopicReplacedError as error:
            troubles.note(
                "replaced", f"{error} What it held unread is lost. The new one is read whole."
            )
        except BrokerAwayError as error:
            _log.warning("Waiting for Kafka at %s: %s", kafka.servers, error)
        if stop.wait(_GRACE_S):
            return None
