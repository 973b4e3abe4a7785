"""Estimates and events for other programs, as one endless answer to GET /api/stream.

Each message is a letter for its kind, its length in four bytes, big-endian, and a record as on
Kafka. The first is the fleet. A reader passes over kinds that it does not know.
"""

import asyncio
import heapq
import itertools
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum

from aiohttp import web

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.dashboard import guard
from gridtwin.dashboard.inflow import Inflow
from gridtwin.phasors.events import encode_event
from gridtwin.phasors.fleet_records import encode_fleet
from gridtwin.phasors.result_records import encode_result
from gridtwin.phasors.results import Result

PATH = "/api/stream"
CONTENT_TYPE = "application/vnd.gridtwin.stream.v1"
HEAD = struct.Struct(">cI")
QUIET_S = 1.0
"""After so long without a message, an empty one tells that the twin is still there."""
HOLD_S = 0.25
"""The longest that an estimate waits for an earlier one."""
_MOST_SUBSCRIBERS = 16
_BACKLOG_BUSES = 4_000_000


class Message(bytes, Enum):
    FLEET = b"F"
    RESULT = b"R"
    EVENT = b"E"
    SKIPPED = b"S"
    """How many records were left out here, in decimal digits."""
    QUIET = b"Q"


class InOrder:
    """Puts each run's estimates, which come from several partitions, into time order."""

    def __init__(self) -> None:
        self._held: dict[str, list[tuple[int, int, float, Result]]] = {}
        self._last: dict[str, int] = {}
        self._serial = itertools.count()

    def __bool__(self) -> bool:
        return any(self._held.values())

    def add(self, result: Result, now_s: float) -> None:
        item = result.receipt.slot or 0, next(self._serial), now_s + HOLD_S, result
        heapq.heappush(self._held.setdefault(result.receipt.run, []), item)

    def due(self, now_s: float) -> Iterator[Result]:
        for run, held in self._held.items():
            while held and (held[0][0] <= self._last.get(run, -2) + 1 or held[0][2] <= now_s):
                slot, _, _, result = heapq.heappop(held)
                self._last[run] = max(slot, self._last.get(run, slot))
                yield result


class Subscribers:
    def __init__(self, inflow: Inflow) -> None:
        self._inflow, self._ending = inflow, False
        self._wakers: set[Callable[[], None]] = set()

    def join(self, app: web.Application) -> None:
        app.add_routes([web.get(PATH, self._stream, allow_head=False)])
        app.on_shutdown.append(self._end)

    async def _end(self, _: web.Application) -> None:
        self._ending = True
        for wake in self._wakers:
            wake()

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        if len(self._wakers) >= _MOST_SUBSCRIBERS:
            raise web.HTTPServiceUnavailable(
                text=f"It has {_MOST_SUBSCRIBERS} subscribers already."
            )
        inflow, loop, ready = self._inflow, asyncio.get_running_loop(), asyncio.Event()
        waiting: deque[Result | RunEvent | int] = deque()
        most, dropped = min(_BACKLOG_BUSES // len(inflow.fleet.network.buses), 8192), deque[int]()

        def take(item: Result | RunEvent | int) -> None:
            """On the feeder's thread."""
            if isinstance(item, Result) and len(waiting) >= most:
                dropped.append(1)
            else:
                waiting.append(item)
            if not ready.is_set():
                loop.call_soon_threadsafe(ready.set)

        response = web.StreamResponse(headers=guard.HEADERS | {"Content-Type": CONTENT_TYPE})
        self._wakers.add(ready.set)
        inflow.listeners = (*inflow.listeners, take)
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                await response.write(_message(Message.FLEET, encode_fleet(inflow.fleet)))
                await self._feed(response, waiting, dropped, ready)
        finally:
            self._wakers.remove(ready.set)
            inflow.listeners = tuple(one for one in inflow.listeners if one is not take)
        return response

    async def _feed(
        self,
        response: web.StreamResponse,
        waiting: deque[Result | RunEvent | int],
        dropped: deque[int],
        ready: asyncio.Event,
    ) -> None:
        ordered, last = InOrder(), False
        while not last:
            with suppress(TimeoutError):
                await asyncio.wait_for(ready.wait(), HOLD_S / 5 if ordered else QUIET_S)
            ready.clear()
            last, now_s, messages = self._ending, time.monotonic(), []
            skipped = sum(dropped.popleft() for _ in range(len(dropped)))
            for item in (waiting.popleft() for _ in range(len(waiting))):
                if isinstance(item, Result):
                    ordered.add(item, now_s)
                elif isinstance(item, RunEvent):
                    messages.append(_message(Message.EVENT, encode_event(item.run, item.event)))
                else:
                    skipped += item
            for result in ordered.due(now_s + HOLD_S * last):
                messages.append(_message(Message.RESULT, encode_result(result, self._inflow.fleet)))
            if skipped:
                messages.append(_message(Message.SKIPPED, str(skipped).encode()))
            await response.write(b"".join(messages) or _message(Message.QUIET, b""))


def _message(kind: Message, record: bytes) -> bytes:
    return HEAD.pack(kind.value, len(record)) + record
