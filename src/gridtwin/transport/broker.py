"""Reaching the broker, and making gridtwin's topics there."""

import logging
import selectors
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count
from typing import Any, TypeVar, get_args

from kafka import KafkaAdminClient
from kafka.errors import (
    KafkaError,
    SaslAuthenticationFailedError,
    TopicAlreadyExistsError,
    UnknownTopicOrPartitionError,
    UnsupportedSaslMechanismError,
)

from gridtwin.errors import GridtwinError, InputError
from gridtwin.transport.settings import KafkaSettings, Topic

MAX_MESSAGE_BYTES = 16 << 20
TIMEOUT_MS = 3000
_REFUSALS = (SaslAuthenticationFailedError, UnsupportedSaslMechanismError)
_HUNG_UP = ". If this lasts, check kafka.tls, kafka.username and kafka.password."
_RETRY_S = 0.5
_WARN_EVERY = 10
_log = logging.getLogger(__name__)
_Value = TypeVar("_Value")


class StoppedError(GridtwinError):
    """The service was told to stop while it waited for a server."""


class TopicReplacedError(GridtwinError):
    """A topic has been deleted, so no offset in it means what it did."""


class BrokerAwayError(GridtwinError):
    """A client that cannot wait for the broker has not found it. It must be made anew."""


class _Selector(selectors.DefaultSelector):
    """kafka-python looks an unknown socket up for every answer. To name it in the KeyError, Python
    would make four system calls, and give up the interpreter in each."""

    def get_key(self, fileobj: Any) -> selectors.SelectorKey:
        number = fileobj.fileno()
        return super().get_key(fileobj if number < 0 else number)


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    """What every kafka-python client is made with."""
    options: dict[str, Any] = {
        "bootstrap_servers": settings.addresses,
        "client_id": "gridtwin",
        "bootstrap_timeout_ms": 3000,
        # After an outage a publisher must be back before the aligner gives up on it.
        "reconnect_backoff_max_ms": 500,
        "security_protocol": "SSL" if settings.tls else "PLAINTEXT",
        "ssl_context": settings.ssl_context(),
        "selector": _Selector,
    }
    if settings.password is not None:
        options |= {
            "security_protocol": "SASL_SSL" if settings.tls else "SASL_PLAINTEXT",
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password.get_secret_value(),
        }
    return options


def patiently(
    attempt: Callable[[], _Value], settings: KafkaSettings, stop: threading.Event
) -> _Value:
    """Repeat an attempt until the broker answers, saying so meanwhile."""
    for failures in count():
        with _connection_failures() as causes:
            try:
                return attempt()
            except (KafkaError, OSError) as error:
                if isinstance(error, KafkaError) and not error.retriable:
                    raise GridtwinError(f"Kafka at {settings.servers} failed: {error}") from None
                causes.append(error)
        cause = max(causes, key=lambda one: isinstance(one, _REFUSALS))
        if isinstance(cause, _REFUSALS):
            raise InputError(
                f"Kafka at {settings.servers} refused user {settings.username}: {cause}. "
                "Check kafka.username, kafka.password and kafka.sasl_mechanism."
            )
        if failures % _WARN_EVERY == 0:
            # A broker that refuses a client may hang up before its reason has been read.
            hint = _HUNG_UP if "disconnected" in str(cause) else ""
            _log.warning("Waiting for Kafka at %s: %s%s", settings.servers, cause, hint)
        if stop.wait(_RETRY_S):
            break
    raise StoppedError(f"Stopped while waiting for Kafka at {settings.servers}.")


@contextmanager
def _connection_failures() -> Iterator[list[Exception]]:
    """kafka-python raises a timeout for any failure to connect, and only logs the real cause."""
    causes: list[Exception] = []

    def note(record: logging.LogRecord) -> bool:
        causes.extend(value for value in record.args or () if isinstance(value, Exception))
        return True

    logger = logging.getLogger("kafka.net.manager")
    logger.addFilter(note)
    try:
        yield causes
    finally:
        logger.removeFilter(note)


def ensure_topics(settings: KafkaSettings, stop: threading.Event) -> int:
    """Wait for the broker, create the topics that are missing, and count the frames partitions."""
    return patiently(lambda: _ensure_topics(settings), settings, stop)


def remove_topics(settings: KafkaSettings, services: Sequence[str], stop: threading.Event) -> None:
    """Delete the prefix's topics, and the consumer groups of these services."""

    def remove() -> None:
        with closing(KafkaAdminClient(**client_options(settings))) as admin:
            names = {settings.topic(topic) for topic in get_args(Topic)}
            if existing := names & set(admin.list_topics()):
                admin.delete_topics(list(existing))
            admin.delete_groups([settings.group(service) for service in services])

    patiently(remove, settings, stop)


class TopicIds:
    """Tells a topic from a later one of the same name, however long that has grown."""

    def __init__(
        self, settings: KafkaSettings, topics: Sequence[Topic], stop: threading.Event
    ) -> None:
        self._topics = {settings.topic(topic): topic for topic in topics}
        options = client_options(settings) | {"request_timeout_ms": TIMEOUT_MS}
        self._admin = patiently(lambda: KafkaAdminClient(**options), settings, stop)
        self._asked_s = time.monotonic()
        self.ids = patiently(self._ask, settings, stop)
        """Empty for a broker before 2.8, which gives none."""

    def check(self, at_most_every_s: float) -> None:
        """Raise TopicReplacedError if the broker says so. Any thread may call it."""
        if time.monotonic() < self._asked_s + at_most_every_s:
            return
        try:
            now = self._ask()
        except (KafkaError, OSError):
            now = {}
        for name, topic in self._topics.items():
            if now.get(topic, self.ids.get(topic)) != self.ids.get(topic):
                raise TopicReplacedError(f"Topic {name} has been deleted, or made anew.")
        self._asked_s = time.monotonic()

    def close(self) -> None:
        self._admin.close()

    def _ask(self) -> dict[Topic, bytes]:
        found = self._admin.describe_topics(list(self._topics))
        return {
            self._topics[one["name"]]: str(one.get("topic_id") or "").encode()
            for one in found
            if one["error_code"] in (0, UnknownTopicOrPartitionError.errno)
        }


def _ensure_topics(settings: KafkaSettings) -> int:
    with closing(KafkaAdminClient(**client_options(settings))) as admin:
        existing = set(admin.list_topics())
        partitions = _ensure_topic(admin, settings, "frames", settings.partitions, existing)
        for topic in get_args(Topic)[1:]:
            wanted = partitions if topic == "estimates" else 1
            if _ensure_topic(admin, settings, topic, wanted, existing) < wanted:
                raise InputError(
                    f"Topic {settings.topic(topic)} has fewer partitions than the {partitions} of "
                    f"{settings.topic('frames')}. Add some, or choose a new kafka.prefix."
                )
        return partitions


def _ensure_topic(
    admin: Any, settings: KafkaSettings, topic: Topic, partitions: int, existing: set[str]
) -> int:
    name = settings.topic(topic)
    if name not in existing:
        retention_ms = round(settings.retention_hours * 3_600_000)
        configs = {
            # The broker's own stamp: it refuses or expires records that carry another time.
            "message.timestamp.type": "LogAppendTime",
            "max.message.bytes": MAX_MESSAGE_BYTES,
            "retention.ms": retention_ms,
            "retention.bytes": settings.retention_mb << 20,
            # Retention removes only whole segments.
            "segment.ms": max(retention_ms // 4, 60_000),
            "segment.bytes": min(settings.retention_mb // 4, 1024) << 20,
        }
        if topic in ("runs", "learnt"):
            # Both must outlast a run's records, and a store may keep those for ever.
            configs |= {"cleanup.policy": "compact", "retention.ms": -1, "retention.bytes": -1}
        wanted = {"num_partitions": partitions, "configs": {k: str(v) for k, v in configs.items()}}
        try:
            admin.create_topics({name: wanted})
        except TopicAlreadyExistsError:
            _log.debug("Another service has just created %s", name)
    admin.wait_for_topics([name])
    return len(admin.describe_topics([name])[0]["partitions"])
