"""Handing work from the event loop to one thread, without waking the loop when it is done."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Jobs:
    """They run in the order given. After one has failed, none does."""

    def __init__(self) -> None:
        self.failure: Future[None] = Future()
        """It ends only with a job's exception."""
        self._thread = ThreadPoolExecutor(1, "estimate")
        self._last = self._thread.submit(lambda: None)

    @property
    def idle(self) -> bool:
        return self._last.done()

    def add(self, job: Callable[..., object], *arguments: object) -> None:
        self._last = self._thread.submit(self._run, job, *arguments)

    async def add_paced(self, job: Callable[..., object], *arguments: object) -> None:
        """Returns once those before it are done, so the caller stays one job ahead at most."""
        before = self._last
        self.add(job, *arguments)
        await _end_of(before)

    async def finish(self, job: Callable[..., object], *arguments: object) -> None:
        self.add(job, *arguments)
        await _end_of(self._last)

    def close(self) -> None:
        self._thread.shutdown()

    def _run(self, job: Callable[..., object], *arguments: object) -> None:
        try:
            if not self.failure.done():
                job(*arguments)
        except BaseException as error:
            self.failure.set_exception(error)


async def _end_of(job: Future[None]) -> None:
    if not job.done():
        await asyncio.shield(asyncio.wrap_future(job))
