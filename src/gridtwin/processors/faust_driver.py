"""Faust's aiokafka driver, less the habits that cost a fast stream dearly.

When its buffer fills, Faust stops fetching the busy partition and waits up to a second on the
idle ones. It starts four tasks for every record, in case a rebalance finds it blocked, and as
many for every fetch, to pass it through a queue to the consumer's thread. And a stream gives up
the interpreter before each record, which the estimators' thread then takes and must hand back.

It also commits only an unbroken run of acknowledged records, so one that it dropped in a rebalance,
and that the worker fetched for itself, would hold the commit back for good. Here the worker says
what is safe.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import Any

from faust.transport.drivers import aiokafka

_log = logging.getLogger("faust.driver")
_FETCH_WAIT_MS = 100
"""A fetch leaves out partitions whose last records are still unread, which then wait this long."""


class _Thread(aiokafka.AIOKafkaConsumerThread):  # type: ignore[misc]
    logger = _log

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust has no setting for it, and passes 1,500.
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        consumer = self._ensure_consumer()
        fetch = self._fetch_records(
            consumer, active_partitions, timeout, consumer._max_poll_records
        )
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(fetch, self.thread_loop))


class _Consumer(aiokafka.Consumer):  # type: ignore[misc]
    logger = _log

    def on_buffer_full(self, _partition: Any) -> None:
        """Blocking on the full buffer is back-pressure enough."""

    def verify_event_path(self, now: float, tp: Any) -> None:
        """It would take records that bypass its sensors for a stall. The worker watches itself."""

    def _filter_committable_offsets(self, _acknowledged: Any) -> dict[Any, int]:
        safe = self.transport.safe
        owned = self.assignment() if safe else ()
        offsets = {tp: safe[tp.partition] for tp in owned if tp.partition in safe}
        return {tp: offset for tp, offset in offsets.items() if self._should_commit(tp, offset)}

    async def sleep(self, n: Any) -> None:
        await (super().sleep(n) if n else asyncio.sleep(0))

    async def wait_first(self, *waits: Any, timeout: float | None = None) -> Any:
        """Faust waits on two things only to deliver a record, unless a rebalance comes first."""
        if len(waits) == 2 and self.app.flow_control.is_active() and self.transport.has_room():
            delivery, suspension = waits
            suspension.close()
            return await delivery
        return await super().wait_first(*waits, timeout=timeout)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)


class Transport(aiokafka.Transport):  # type: ignore[misc]
    """`has_room` says whether the agent's buffer can take a record without blocking.

    `safe` is kept up by the caller: for each partition, the offset to commit.
    """

    Consumer = _Consumer

    def __init__(self, app: Any, has_room: Callable[[], bool], safe: Mapping[int, int]) -> None:
        super().__init__(app.conf.broker_consumer, app)
        self.has_room, self.safe = has_room, safe


def take_buffered(app: Any, buffer: "asyncio.Queue[Any]") -> list[Any]:
    """Empty a stream's buffer at once. Like the stream, it drops what a rebalance has overtaken."""
    events = [buffer.get_nowait() for _ in range(buffer.qsize())]
    generation = app.consumer_generation_id if app.flow_control.is_active() else None
    return [event for event in events if event.message.generation_id == generation]
