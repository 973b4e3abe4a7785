import asyncio
import hashlib
import inspect
import itertools
from types import SimpleNamespace

import faust
import pytest
from aiokafka import AIOKafkaConsumer
from faust.transport.drivers import aiokafka
from faust.types import TP
from mode.threads import ServiceThread

from gridtwin.processors import faust_driver
from gridtwin.processors.faust_driver import Transport

PINNED = {
    "_drain_messages": "44a2500309e8",
    "verify_event_path": "a17e8f0610e1",
    "_filter_committable_offsets": "dc5e9baf5d99",
    "_new_consumer_thread": "0870ec53dea7",
    "_create_worker_consumer": "c2701bfc3e6f",
    "getmany": "26fc5fc9f3b6",
    "_gather_remaining_tasks": "6f65b92dd101",
    "_serve": "67809eae0957",
    "start": "f11841038a03",
}


def with_consumer(tmp_path, job, deliver=None, safe=None):
    async def main():
        app = faust.App("test", broker="kafka://127.0.0.1:1", datadir=tmp_path, web_enabled=False)
        app.transport = Transport(app, deliver, safe or {})
        app.flow_control.resume()
        return await asyncio.wait_for(job(app.consumer), 60)

    return asyncio.run(main())


def replaced_sources():
    pairs = (
        (faust_driver._Consumer, aiokafka.Consumer),
        (faust_driver._Thread, aiokafka.AIOKafkaConsumerThread),
    )
    methods = [
        getattr(theirs, name)
        for ours, theirs in pairs
        for name, member in vars(ours).items()
        if inspect.isfunction(member)
    ]
    # What the consumer's own thread would have run, and what starts that thread.
    methods += [ServiceThread._serve, ServiceThread.start]
    return {
        method.__name__: hashlib.sha256(inspect.getsource(method).encode()).hexdigest()[:12]
        for method in methods
    }


def test_every_method_that_is_replaced_is_as_it_was_when_it_was_read():
    """After an upgrade of Faust, read each that differs. Then run `make chaos`, and pin it."""
    assert replaced_sources() == PINNED
    assert "self._fetch_max_wait_ms = " in inspect.getsource(AIOKafkaConsumer.__init__)


def test_each_fetch_that_brings_records_is_delivered_whole(tmp_path):
    fetches, delivered = [[1, 2, 3], [], [4]], []
    fetcher = SimpleNamespace(should_stop=False)

    async def getmany(timeout):
        fetcher.should_stop = len(fetches) == 1
        for message in fetches.pop(0):
            yield TP("frames", 0), message

    async def deliver(messages):
        delivered.append(messages)

    async def job(consumer):
        consumer.getmany = getmany
        await consumer._drain_messages(fetcher)

    with_consumer(tmp_path, job, deliver)
    assert delivered == [[1, 2, 3], [4]]


def test_a_consumer_that_stops_while_the_app_runs_is_an_error(tmp_path):
    async def job(consumer):
        async def getmany(timeout):
            raise aiokafka.ConsumerStoppedError
            yield

        consumer.getmany = getmany
        with pytest.raises(aiokafka.ConsumerStoppedError):
            await consumer._drain_messages(SimpleNamespace(should_stop=False))

    with_consumer(tmp_path, job)


def test_what_is_safe_is_committed_although_faust_never_delivered_it(tmp_path):
    committed, owned = [], {TP("frames", 0), TP("frames", 1)}

    async def job(consumer):
        async def commit(offsets):
            committed.append(offsets)

        consumer.assignment, consumer._commit = lambda: owned, commit
        for _ in range(2):
            await consumer.commit()

    with_consumer(tmp_path, job, safe={0: 40, 3: 7})
    assert committed == [{TP("frames", 0): 40}]


def test_a_rebalance_drops_the_fetch_that_waits_for_room_and_fetching_goes_on(tmp_path):
    numbers = itertools.count(1)

    async def getmany(timeout):
        yield TP("frames", 0), next(numbers)

    async def job(consumer):
        channel = consumer.app.channel(maxsize=1)
        consumer.getmany, consumer.transport.deliver = getmany, channel.put
        fetches = aiter(channel)
        draining = asyncio.create_task(consumer._drain_messages(SimpleNamespace(should_stop=False)))
        await asyncio.sleep(0.01)
        consumer.app.flow_control.clear()
        await asyncio.sleep(0.01)
        assert not draining.done()
        assert await anext(fetches) == [3]

        draining.cancel()
        await asyncio.wait([draining])
        assert draining.cancelled()

    with_consumer(tmp_path, job)
