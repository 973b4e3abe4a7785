"""Handing work from the event loop to one thread, without waking the loop when it is done."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue


class Jobs:
    """They run in the order given. After one has failed, none does.

    An executor would make a future for each, and most are never waited for.
    """

    def __init__(self) -> None:
        self.failure: Future[None] = Future()
        """It ends only with a job's exception."""
        self._queue: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._added = self._done = 0
        self._thread = threading.Thread(target=self._work, name="estimate", daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return self._done == self._added

    def add(self, job: Callable[..., object], *arguments: object) -> None:
        self._added += 1
        self._queue.put(partial(self._run, job, arguments))

    async def add_paced(self, job: Callable[..., object], *arguments: object) -> None:
        """Returns once those before it are done, so the caller stays one job ahead at most."""
        before = None if self.idle else self._mark()
        self.add(job, *arguments)
        if before:
            await before

    async def finish(self, job: Callable[..., object], *arguments: object) -> None:
        self.add(job, *arguments)
        await self._mark()

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _mark(self) -> asyncio.Future[None]:
        """It ends when the jobs so far have."""
        reached: Future[None] = Future()
        self._queue.put(partial(reached.set_result, None))
        return asyncio.shield(asyncio.wrap_future(reached))

    def _work(self) -> None:
        for call in iter(self._queue.get, None):
            call()

    def _run(self, job: Callable[..., object], arguments: tuple[object, ...]) -> None:
        try:
            if not self.failure.done():
                job(*arguments)
        except BaseException as error:
            self.failure.set_exception(error)
        finally:
            self._done += 1
