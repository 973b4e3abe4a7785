import asyncio
from types import SimpleNamespace

import faust
from faust.types import TP

from gridtwin.processors.faust_driver import Transport, take_buffered


def with_consumer(tmp_path, has_room, job, safe=None):
    async def main():
        app = faust.App("test", broker="kafka://127.0.0.1:1", datadir=tmp_path, web_enabled=False)
        app.transport = Transport(app, lambda: has_room, safe or {})
        app.flow_control.resume()
        return await asyncio.wait_for(job(app.consumer), 60)

    return asyncio.run(main())


def test_faust_can_still_wait_for_a_rebalance_to_end(tmp_path):
    async def job(consumer):
        return await consumer.wait(asyncio.sleep(0, "resumed"))

    assert with_consumer(tmp_path, True, job).result == "resumed"


def test_a_rebalance_frees_a_delivery_that_is_blocked_on_a_full_buffer(tmp_path):
    async def job(consumer):
        return await consumer.wait_first(asyncio.Event().wait(), asyncio.sleep(0, "rebalance"))

    assert with_consumer(tmp_path, False, job).results == ["rebalance"]


def test_what_is_safe_is_committed_although_faust_never_delivered_it(tmp_path):
    committed, owned = [], {TP("frames", 0), TP("frames", 1)}

    async def job(consumer):
        async def commit(offsets):
            committed.append(offsets)

        consumer.assignment, consumer._commit = lambda: owned, commit
        for _ in range(2):
            await consumer.commit()

    with_consumer(tmp_path, True, job, safe={0: 40, 3: 7})
    assert committed == [{TP("frames", 0): 40}]


def test_a_buffer_is_taken_whole_less_the_records_from_before_a_rebalance(tmp_path):
    async def job(consumer):
        app, buffer = consumer.app, asyncio.Queue()
        now = app.consumer_generation_id
        for offset, generation in enumerate([now - 1, now, now]):
            message = SimpleNamespace(offset=offset, generation_id=generation)
            buffer.put_nowait(SimpleNamespace(message=message))
        return [event.message.offset for event in take_buffered(app, buffer)], buffer.qsize()

    assert with_consumer(tmp_path, True, job) == ([1, 2], 0)
