"""Faust's aiokafka driver, less two habits that cost a fast stream dearly.

When its buffer fills, Faust stops fetching the busy partition and waits up to a second on the
idle ones. And it starts four tasks for every record, in case a rebalance finds it blocked.
"""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from faust.transport.drivers import aiokafka

_FETCH_WAIT_MS = 100
"""A fetch leaves out partitions whose last records are still unread, which then wait this long."""


class _Thread(aiokafka.AIOKafkaConsumerThread):  # type: ignore[misc]
    logger = aiokafka.logger

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust has no setting for it, and passes 1,500.
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer


class _Consumer(aiokafka.Consumer):  # type: ignore[misc]
    logger = aiokafka.logger

    def on_buffer_full(self, _partition: Any) -> None:
        """Blocking on the full buffer is back-pressure enough."""

    async def wait_first(
        self, delivery: Awaitable[None], suspension: Coroutine[Any, Any, Any]
    ) -> None:
        """Faust calls this only to deliver one record, unless a rebalance comes first."""
        if self.app.flow_control.is_active() and self.transport.has_room():
            suspension.close()
            await delivery
        else:
            await super().wait_first(delivery, suspension)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)


class Transport(aiokafka.Transport):  # type: ignore[misc]
    """`has_room` says whether the agent's buffer can take a record without blocking."""

    Consumer = _Consumer

    def __init__(self, app: Any, has_room: Callable[[], bool]) -> None:
        super().__init__(app.conf.broker_consumer, app)
        self.has_room = has_room
