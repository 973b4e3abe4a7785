"""Reading whole topics as one log, in the order in which the broker took their records."""

import logging
import threading
from collections import deque
from collections.abc import Mapping

from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from gridtwin.transport.broker import TIMEOUT_MS, patiently
from gridtwin.transport.reader import Consuming, Record, record_of
from gridtwin.transport.settings import KafkaSettings, Topic

Place = tuple[Topic, int]
"""A topic and a partition."""
_GATHER_MS, _POLL_MS = 50, 100
_log = logging.getLogger(__name__)


class MergedReader(Consuming):
    """It commits for a service's group without joining it, so a restart waits for nobody."""

    def __init__(
        self,
        settings: KafkaSettings,
        service: str,
        starts: Mapping[Place, int],
        stop: threading.Event,
    ) -> None:
        self.positions = dict(starts)
        """The next offsets that `poll` gives."""
        self._places = {TopicPartition(settings.topic(t), n): (t, n) for t, n in starts}
        super().__init__(
            settings,
            stop,
            group_id=settings.group(service),
            fetch_min_bytes=1 << 20,
            fetch_max_wait_ms=_GATHER_MS,
        )
        consumer = self._consumer
        consumer.assign(list(self._places))
        for partition, place in self._places.items():
            consumer.seek(partition, starts[place])
        self._ends = patiently(
            lambda: consumer.end_offsets(list(self._places), TIMEOUT_MS), settings, stop
        )
        self._fetched = {partition: starts[place] for partition, place in self._places.items()}
        self._fetched_ns = dict.fromkeys(self._places, 0)
        self._held = {partition: deque[Record]() for partition in self._places}

    @property
    def backlog(self) -> int:
        """Records that the broker was last known to have, and `poll` has not given."""
        unread = (self._ends[one] - self.positions[place] for one, place in self._places.items())
        return sum(max(records, 0) for records in unread)

    def poll(self) -> list[tuple[Topic, Record]]:
        """The next records, or none after a short wait."""
        self._fetch()
        behind = (one for one in self._places if self._fetched[one] < self._ends[one])
        until_ns = min((self._fetched_ns[one] for one in behind), default=1 << 63)
        ready = []
        for partition, held in self._held.items():
            place = self._places[partition]
            while held and held[0].broker_ns <= until_ns:
                ready.append((place[0], held.popleft()))
                self.positions[place] = ready[-1][1].offset + 1
            (self._consumer.pause if held else self._consumer.resume)(partition)
        return sorted(ready, key=lambda pair: pair[1].broker_ns)

    def commit(self, offsets: Mapping[Place, int]) -> None:
        marks = {one: OffsetAndMetadata(offsets[place]) for one, place in self._places.items()}
        try:
            self._consumer.commit(marks, TIMEOUT_MS)
        except KafkaError as error:
            _log.warning("A commit failed, so some records may be read again: %s", error)

    def _fetch(self) -> None:
        batch = self._poll(_POLL_MS)
        for partition, held in self._held.items():
            if messages := batch.get(partition):
                held.extend(map(record_of, messages))
                self._fetched[partition] = held[-1].offset + 1
                self._fetched_ns[partition] = max(one.broker_ns for one in held)
            elif self._fetched[partition] < self._ends[partition]:
                # Retention may have taken all that was left.
                position = self._consumer.position(partition, 0) or 0
                self._fetched[partition] = max(self._fetched[partition], position)
            if (end := self._consumer.highwater(partition)) is not None:
                self._ends[partition] = end
