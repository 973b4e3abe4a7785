"""Watching topics from outside any group: their newest records, and how far services are behind."""

import threading
from collections.abc import Mapping, Sequence

from kafka import KafkaAdminClient, TopicPartition
from kafka.errors import KafkaError

from gridtwin.transport.broker import TIMEOUT_MS, client_options, patiently
from gridtwin.transport.reader import Consuming
from gridtwin.transport.settings import KafkaSettings, Topic

_POLL_MS = 200


class Tail(Consuming):
    """Reads what is published from now on. It commits nothing, and so holds nobody up.

    The broker gathers records for up to `gather_ms`, which makes fewer and cheaper fetches.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        partitions: Mapping[Topic, int],
        stop: threading.Event,
        gather_ms: int = 0,
    ) -> None:
        self._topics = {settings.topic(topic): topic for topic in partitions}
        self._places = [
            TopicPartition(settings.topic(topic), number)
            for topic, count in partitions.items()
            for number in range(count)
        ]
        gathering = {"fetch_min_bytes": 1 << 20, "fetch_max_wait_ms": gather_ms}
        super().__init__(
            settings, stop, auto_offset_reset="latest", **(gathering if gather_ms else {})
        )
        self._consumer.assign(self._places)
        ends = patiently(
            lambda: self._consumer.end_offsets(self._places, TIMEOUT_MS), settings, stop
        )
        for place, end in ends.items():
            self._consumer.seek(place, end)

    def poll(self) -> list[tuple[Topic, bytes]]:
        """The records that came, or none after a short wait."""
        return [
            (self._topics[place.topic], message.value or b"")
            for place, messages in self._poll(_POLL_MS).items()
            for message in messages
        ]

    def skip_backlog(self, topics: Sequence[Topic], most: int) -> int:
        """Jump to the end of each partition with more than `most` unread. Counts those skipped."""
        skipped = 0
        for place in self._places:
            end = self._consumer.highwater(place)
            if end is not None and self._topics[place.topic] in topics:
                position = self._consumer.position(place, 0)
                if position is not None and end - position > most:
                    self._consumer.seek(place, end)
                    skipped += end - position
        return skipped


class Backlogs(Consuming):
    """Counts the records that services have not committed yet."""

    def __init__(self, settings: KafkaSettings, partitions: int, stop: threading.Event) -> None:
        super().__init__(settings, stop)
        self._partitions = partitions
        options = client_options(settings) | {"request_timeout_ms": TIMEOUT_MS}
        self._admin = patiently(lambda: KafkaAdminClient(**options), settings, stop)

    def of(self, service: str, topic: Topic) -> int | None:
        """None if the broker does not answer now."""
        progress = self.progress(service, topic)
        return None if progress is None else progress[1] - progress[0]

    def progress(self, service: str, topic: Topic) -> tuple[int, int] | None:
        """How many of the records that the topic has ever had are done with, and all of them."""
        group, name = self._settings.group(service), self._settings.topic(topic)
        places = [TopicPartition(name, number) for number in range(self._partitions)]
        try:
            marks = self._admin.list_group_offsets(group)[group]
            firsts = self._consumer.beginning_offsets(places, TIMEOUT_MS)
            ends = self._consumer.end_offsets(places, TIMEOUT_MS)
        except (KafkaError, OSError):
            return None
        done = {place: mark.offset for place, mark in marks.items()}
        reached = (min(max(firsts[at], done.get(at, 0)), ends[at]) for at in places)
        return sum(reached), sum(ends.values())

    def close(self) -> None:
        self._admin.close()
        super().close()
