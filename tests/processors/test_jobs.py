import asyncio
import threading
from contextlib import closing

import pytest

from gridtwin.processors.jobs import Jobs


@pytest.fixture
def jobs():
    with closing(Jobs()) as jobs:
        yield jobs


def test_no_job_runs_after_one_has_failed(jobs):
    done = []
    jobs.add(done.append, 1)
    jobs.add(lambda: 1 / 0)
    asyncio.run(jobs.finish(done.append, 2))
    assert done == [1]
    assert isinstance(jobs.failure.exception(0), ZeroDivisionError)


def test_a_paced_caller_gets_one_job_ahead_and_no_further(jobs):
    go, done = threading.Event(), []

    async def main():
        await jobs.finish(done.append, 1)
        await jobs.add_paced(go.wait, 60)
        second = asyncio.create_task(jobs.add_paced(done.append, 2))
        await asyncio.sleep(0.05)
        assert not second.done()
        assert not jobs.idle
        go.set()
        await second
        await jobs.finish(done.append, 3)

    asyncio.run(main())
    assert done == [1, 2, 3]
    assert jobs.idle


def test_a_job_runs_although_its_caller_has_stopped_waiting(jobs):
    go, done = threading.Event(), []

    async def main():
        jobs.add(go.wait, 60)
        waiting = asyncio.create_task(jobs.finish(done.append, 1))
        await asyncio.sleep(0)
        waiting.cancel()
        await asyncio.sleep(0.01)
        go.set()
        await jobs.finish(done.append, 2)

    asyncio.run(main())
    assert done == [1, 2]
