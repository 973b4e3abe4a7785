"""Publishing with a bounded buffer, in which every record is confirmed or the process fails."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress
from functools import partial
from typing import Any, get_args

from kafka import KafkaProducer
from kafka.errors import KafkaTimeoutError

from gridtwin.errors import GridtwinError
from gridtwin.transport.broker import MAX_MESSAGE_BYTES, StoppedError, client_options, patiently
from gridtwin.transport.settings import KafkaSettings, Topic

BUFFER_BYTES = 128 << 20
_OVERHEAD_BYTES = 1024
"""What the client holds for a record beside its bytes."""
_GRACE_S = 5.0
_WARN_EVERY_S = 5.0
_log = logging.getLogger(__name__)


class Outbox:
    """Sends in order, and retries for as long as the broker is away. It serves one thread."""

    def __init__(
        self,
        settings: KafkaSettings,
        stop: threading.Event,
        buffer_bytes: int = BUFFER_BYTES,
        gather_ms: int = 0,
    ) -> None:
        self.sent = 0
        self.trouble: str | None = None
        """Set while the broker is seconds behind. Any thread may read it."""
        self._gather_ms = gather_ms
        self._settings = settings
        self._stop = stop
        self._room_bytes = buffer_bytes
        self._pending: deque[tuple[Any, int, float]] = deque()
        self._warned = 0.0
        self._producer = patiently(self._connect, settings, stop)
        patiently(self._find_topics, settings, stop)

    def send(
        self,
        topic: Topic,
        partition: int,
        key: bytes | None,
        value: bytes,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        """Returns at once unless the buffer is full."""
        size = len(value) + _OVERHEAD_BYTES
        self.confirmed()
        if self._room_bytes < size:
            self._wait_for(size)
        send = partial(self._producer.send, self._settings.topic(topic), value, key, headers)
        try:
            future = send(partition=partition)
        except KafkaTimeoutError:
            # The topic is gone, and whoever reads it will make it again.
            future = patiently(partial(send, partition=partition), self._settings, self._stop)
        self._pending.append((future, size, time.monotonic()))
        self._room_bytes -= size
        self.sent += 1

    def confirmed(self) -> int:
        """How many records, counted from the first, the broker has acknowledged."""
        while self._pending and self._pending[0][0].is_done:
            future, size, _ = self._pending[0]
            if future.failed():
                raise GridtwinError(f"Kafka refused a record: {future.exception}")
            self._pending.popleft()
            self._room_bytes += size
        behind_s = time.monotonic() - self._pending[0][2] if self._pending else 0.0
        if behind_s >= _WARN_EVERY_S:
            self._warn(behind_s)
        else:
            self.trouble = None
        return self.sent - len(self._pending)

    def flush(self) -> None:
        self._wait_for(1 << 63)

    def close(self) -> None:
        """Drops what is not confirmed: `flush` first."""
        with suppress(KafkaTimeoutError):
            self._producer.close(timeout=1)

    def _connect(self) -> Any:
        return KafkaProducer(
            **client_options(self._settings),
            allow_auto_create_topics=False,
            metrics_enabled=False,
            batch_size=256 << 10,
            linger_ms=self._gather_ms,
            # One request at a time: what gathers meanwhile is the next batch, at no added delay.
            max_in_flight_requests_per_connection=1,
            max_request_size=MAX_MESSAGE_BYTES,
            max_block_ms=3000,
            delivery_timeout_ms=2**31 - 1,
        )

    def _find_topics(self) -> None:
        """Now, because the first send to a topic would block on it."""
        for topic in get_args(Topic):
            self._producer.partitions_for(self._settings.topic(topic))

    def _wait_for(self, room_bytes: int) -> None:
        deadline = None
        while self.confirmed() < self.sent and self._room_bytes < room_bytes:
            if self._stop.is_set():
                deadline = deadline or time.monotonic() + _GRACE_S
                if time.monotonic() > deadline:
                    raise StoppedError(
                        f"Stopped with {len(self._pending)} records that Kafka at "
                        f"{self._settings.servers} has not acknowledged."
                    )
            time.sleep(0.005)

    def _warn(self, behind_s: float) -> None:
        self.trouble = f"Kafka at {self._settings.servers} is {behind_s:.0f} s behind."
        if (now := time.monotonic()) - self._warned >= _WARN_EVERY_S:
            self._warned = now
            _log.warning(
                "%s %d records wait, and there is room for %d MB more before sending blocks.",
                self.trouble,
                len(self._pending),
                self._room_bytes >> 20,
            )
