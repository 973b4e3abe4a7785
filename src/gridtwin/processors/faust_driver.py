"""Faust's aiokafka driver, made to deliver by the fetch and to commit what the worker calls safe.

Faust starts four tasks for every record, in case a rebalance finds it blocked, and as many for
every fetch, to pass it through a queue to the consumer's thread. That thread guards against agents
that block the event loop, which the worker's never does. Faust also commits only an unbroken run of
acknowledged records, so one that it dropped in a rebalance, and that the worker fetched for itself,
would hold the commit back for good.

Each method here replaces one of Faust's own. A test pins their sources.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from faust.transport.drivers import aiokafka

_log = logging.getLogger("faust.driver")
_FETCH_WAIT_MS = 100
"""A fetch leaves out partitions whose last records are still unread, which then wait this long."""


class _OnTheLoop:
    """Stands in for the consumer's thread."""

    def __init__(self, service: Any) -> None:
        self._service = service

    def start(self) -> None:
        self._task = asyncio.create_task(self._service._serve())

    def stop(self) -> None:
        """The service has been waited for."""


class _Thread(aiokafka.AIOKafkaConsumerThread):  # type: ignore[misc]
    logger = _log

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust has no setting for it, and passes 1,500.
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        return await self._fetch_records(self._ensure_consumer(), active_partitions, timeout)

    async def _gather_remaining_tasks(self) -> None:
        """It would cancel every task of the loop."""


async def _offer(delivery: Awaitable[None]) -> None:
    """A rebalance cancels a delivery that waits for room. Its records are then fetched again."""
    try:
        await delivery
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) and task.cancelling():
            raise


class _Consumer(aiokafka.Consumer):  # type: ignore[misc]
    logger = _log

    async def _drain_messages(self, fetcher: Any) -> None:
        try:
            while not (self.should_stop or fetcher.should_stop):
                messages = [message async for _, message in self.getmany(timeout=1.0)]
                await (_offer(self.transport.deliver(messages)) if messages else asyncio.sleep(0))
        except self.consumer_stopped_errors:
            if not self.app.should_stop:
                raise

    def verify_event_path(self, now: float, tp: Any) -> None:
        """It would take records that bypass its sensors for a stall. The worker watches itself."""

    def _filter_committable_offsets(self, _acknowledged: Any) -> dict[Any, int]:
        safe = self.transport.safe
        owned = self.assignment() if safe else ()
        offsets = {tp: safe[tp.partition] for tp in owned if tp.partition in safe}
        return {tp: offset for tp, offset in offsets.items() if self._should_commit(tp, offset)}

    def _new_consumer_thread(self) -> _Thread:
        loop = self.loop
        return _Thread(self, loop=loop, thread_loop=loop, Worker=_OnTheLoop, beacon=self.beacon)


class Transport(aiokafka.Transport):  # type: ignore[misc]
    """`deliver` is given the messages of each fetch, and holds the next one back while it blocks.

    `safe` is kept up by the caller: for each partition, the offset to commit.
    """

    Consumer = _Consumer

    def __init__(
        self, app: Any, deliver: Callable[[list[Any]], Awaitable[None]], safe: Mapping[int, int]
    ) -> None:
        super().__init__(app.conf.broker_consumer, app)
        self.deliver, self.safe = deliver, safe
