"""Reading topics: any stretch of one partition, or whole topics as a member of a group."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError

from gridtwin.transport.broker import TIMEOUT_MS, client_options, patiently
from gridtwin.transport.settings import KafkaSettings, Topic
from gridtwin.troubles import Troubles

SESSION_TIMEOUT_S = 6
"""How long a dead member keeps its partitions: the least that a broker allows by default."""
_log = logging.getLogger(__name__)


class Record(NamedTuple):
    partition: int
    offset: int
    broker_ns: int
    value: bytes
    headers: Sequence[tuple[str, bytes]] = ()

    def header(self, name: str) -> bytes | None:
        return dict(self.headers).get(name) if self.headers else None


def record_of(message: Any) -> Record:
    place = message.partition, message.offset, message.timestamp * 10**6
    return Record(*place, message.value or b"", message.headers)


class Consuming:
    """What every reader has: a consumer that commits only when told to. It serves one thread."""

    def __init__(self, settings: KafkaSettings, stop: threading.Event, **options: object) -> None:
        self._settings, self._stop = settings, stop
        options = {"auto_offset_reset": "earliest", **client_options(settings), **options}
        for habit in ("enable_auto_commit", "allow_auto_create_topics", "metrics_enabled"):
            options[habit] = False
        self._consumer = patiently(lambda: KafkaConsumer(**options), settings, stop)

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)

    def _poll(self, timeout_ms: int) -> dict[Any, list[Any]]:
        """Nothing, while the broker is away."""
        try:
            return dict(self._consumer.poll(timeout_ms))
        except KafkaError as error:
            if not error.retriable:
                raise
            return {}


class PartitionReader(Consuming):
    """Reads by offset, outside any group. It outwaits a dead broker."""

    def __init__(self, settings: KafkaSettings, stop: threading.Event) -> None:
        super().__init__(settings, stop, fetch_max_wait_ms=10)

    def bounds(self, topic: Topic, partition: int) -> range:
        """The offsets that the broker holds."""
        place = TopicPartition(self._settings.topic(topic), partition)

        def ask() -> range:
            first = self._consumer.beginning_offsets([place], TIMEOUT_MS)[place]
            return range(first, self._consumer.end_offsets([place], TIMEOUT_MS)[place])

        return patiently(ask, self._settings, self._stop)

    def ends(self, topic: Topic, partitions: Iterable[int]) -> dict[int, int] | None:
        """The next offset of each partition, or None if the broker does not answer now."""
        places = [TopicPartition(self._settings.topic(topic), number) for number in partitions]
        try:
            ends = self._consumer.end_offsets(places, TIMEOUT_MS)
        except KafkaError:
            return None
        return {place.partition: end for place, end in ends.items()}

    def committed(self, service: str, topic: Topic) -> dict[int, int]:
        """Where a service's group would go on, by partition."""
        group, name = self._settings.group(service), self._settings.topic(topic)

        def ask() -> dict[int, int]:
            with closing(KafkaAdminClient(**client_options(self._settings))) as admin:
                offsets = admin.list_group_offsets(group)[group]
            return {at.partition: mark.offset for at, mark in offsets.items() if at.topic == name}

        return patiently(ask, self._settings, self._stop)

    def read(self, topic: Topic, partition: int, offsets: range) -> Iterator[Record]:
        place = TopicPartition(self._settings.topic(topic), partition)
        self._consumer.assign([place])
        self._consumer.seek(place, offsets.start)
        position = offsets.start

        def fetch() -> tuple[list[Any], int]:
            messages = self._consumer.poll(TIMEOUT_MS).get(place, [])
            reached = self._consumer.position(place, TIMEOUT_MS)
            if reached is None or reached == position:
                raise KafkaTimeoutError(f"no records came from {place.topic}")
            return messages, reached

        while position < offsets.stop:
            messages, position = patiently(fetch, self._settings, self._stop)
            yield from (record_of(one) for one in messages if one.offset < offsets.stop)


class GroupReader(Consuming):
    """Shares topics with the other members of a service's group, at least once."""

    def __init__(
        self,
        settings: KafkaSettings,
        service: str,
        topics: Sequence[Topic],
        stop: threading.Event,
        troubles: Troubles,
    ) -> None:
        self._troubles = troubles
        self._topics = {settings.topic(topic): topic for topic in topics}
        self._batch: dict[Any, list[Any]] = {}
        self._expected: dict[Any, int] = {}
        self._read_s: dict[Any, float] = {}
        super().__init__(
            settings,
            stop,
            group_id=settings.group(service),
            session_timeout_ms=SESSION_TIMEOUT_S * 1000,
            heartbeat_interval_ms=1000,
            # Fewer, larger fetches: nothing that reads this way is in a hurry.
            fetch_min_bytes=1 << 20,
            fetch_max_wait_ms=200,
            max_poll_records=2000,
        )
        self._consumer.subscribe(list(self._topics))

    def poll(self) -> list[tuple[Topic, Record]]:
        """The next batch, which `commit` or `rewind` must follow."""
        self._batch = self._poll(500)
        for place, messages in self._batch.items():
            self._report_loss(place, messages[0].offset)
            self._expected[place] = messages[-1].offset + 1
            self._read_s[place] = messages[-1].timestamp / 1e3
        return [
            (self._topics[place.topic], record_of(message))
            for place, messages in self._batch.items()
            for message in messages
        ]

    def behind_s(self) -> float:
        """How old the last record read is, on the worst partition that has more."""
        consumer = self._consumer
        ages = (
            time.time() - self._read_s[place]
            for place in self._read_s.keys() & consumer.assignment()
            if (consumer.position(place, 0) or 1 << 63) < (consumer.highwater(place) or 0)
        )
        return max(ages, default=0.0)

    def commit(self) -> None:
        if not self._batch:
            return
        try:
            self._consumer.commit(timeout_ms=TIMEOUT_MS)
        except KafkaError as error:
            _log.warning("A commit failed, so some records may be read again: %s", error)

    def rewind(self) -> None:
        """Have the batch come again. Polling on keeps this member in its group meanwhile."""
        for place, messages in self._batch.items():
            self._consumer.seek(place, messages[0].offset)

    def _report_loss(self, place: Any, offset: int) -> None:
        """Say so if retention has taken the records between the last commit and this batch."""
        if offset <= self._expected.get(place, 0):
            return
        try:
            committed = self._consumer.committed(place, timeout_ms=TIMEOUT_MS)
        except KafkaError:
            return
        lost = 0 if committed is None else offset - committed
        report_loss(self._troubles, place.topic, place.partition, lost)


def report_loss(troubles: Troubles, topic: str, partition: int, records: int) -> None:
    if records > 0:
        troubles.note(
            f"retention {topic} {partition}",
            f"Kafka deleted {records} records of {topic}, partition {partition}, before they were "
            "read. Run more workers, or give the topic a longer retention.",
        )
