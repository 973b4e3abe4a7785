"""What if a branch tripped? Power flows for the page, on a thread that nothing else waits for."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.what_if import Violation, WhatIf, what_if, worst_outages
from gridtwin.arrays import IntArray
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.moments import Moment
from gridtwin.dashboard.views import View, flow_arrays, packed
from gridtwin.errors import InputError
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import Status

_LISTED, _VIOLATIONS_LISTED = 8, 30
_REFRESH_S = 5.0
_IDLE_TIMES = 10
"""The list rests this many times as long as it took, so that it leaves the cores to the stream."""
_WAITING = 8


@dataclass(frozen=True)
class _Listing:
    subject: tuple[object, ...]
    future: Future[tuple[View, float]]
    """The view, and when it should be made again."""

    def is_spent(self, live: bool) -> bool:
        if not self.future.done():
            return False
        failed = self.future.exception() is not None
        return failed or (live and self.future.result()[1] < time.monotonic())


class Outages:
    """Lives on the server's event loop. It computes only while a page asks."""

    def __init__(self, network: Network, reference: Reference, settings: WatchSettings) -> None:
        self._network, self._reference, self._settings = network, reference, settings
        self._solving = ThreadPoolExecutor(1, "what-if")
        self._listings: dict[object, _Listing] = {}
        self._waiting = 0

    async def what_if(
        self, network: Network, moment: Moment, opened: IntArray, branch: int
    ) -> View:
        return await self._answer(lambda: self._submit(self._trip, moment, network, opened, branch))

    async def worst(
        self, run: str, network: Network, moment: Moment, opened: IntArray, live: bool
    ) -> View:
        """While live, the list is kept for a while unless a branch has opened or closed."""
        key, subject = (run, live), (opened.tobytes(), None if live else moment.time_ns)
        listing = self._listings.get(key)
        if listing is None or listing.subject != subject or listing.is_spent(live):
            if self._waiting >= _WAITING:
                return _BUSY
            listing = _Listing(subject, self._submit(self._list, moment, network, opened))
            self._listings = dict(list(self._listings.items())[-_WAITING:]) | {key: listing}
        return await self._answer(lambda: listing.future)

    def close(self) -> None:
        self._solving.shutdown(wait=False, cancel_futures=True)

    async def _answer(self, start: Callable[[], Future[tuple[View, float]]]) -> View:
        if self._waiting >= _WAITING:
            return _BUSY
        self._waiting += 1
        try:
            return (await asyncio.shield(asyncio.wrap_future(start())))[0]
        finally:
            self._waiting -= 1

    def _submit(
        self, study: Callable[..., View], moment: Moment, *more: object
    ) -> Future[tuple[View, float]]:
        def timed() -> tuple[View, float]:
            started_s = time.thread_time()
            try:
                view = {"refusal": None} | study(moment, *more)
            except InputError as error:
                view = {"refusal": str(error)}
            rest_s = max(_REFRESH_S, _IDLE_TIMES * (time.thread_time() - started_s))
            return view | {"time_ms": moment.time_ns / 1e6}, time.monotonic() + rest_s

        return self._solving.submit(timed)

    def _trip(self, moment: Moment, network: Network, opened: IntArray, branch: int) -> View:
        main = moment.estimate.main
        found = what_if(network, main.voltage_pu, opened, branch, self._settings)
        voltage = np.where(found.voltage_pu == 0, math.nan, found.voltage_pu)
        places = [self._place(violation) for violation in found.violations]
        return _summary(found) | {
            "arrays": {
                "vm_pu": packed(np.abs(voltage)),
                "va_deg": packed(self._reference.angles_deg({"": voltage})[""]),
                "status": packed(np.where(np.isfinite(voltage), main.status, Status.UNOBSERVABLE)),
                **flow_arrays(found.flows),
            },
            "open": np.union1d(opened, [branch]),
            "violations": places[:_VIOLATIONS_LISTED],
            "overloaded": [one["branch"] for one in places if one["branch"] is not None],
            "beyond": [one["bus"] for one in places if one["branch"] is None],
        }

    def _list(self, moment: Moment, network: Network, opened: IntArray) -> View:
        voltage = moment.estimate.main.voltage_pu
        found = worst_outages(network, voltage, opened, self._settings, _LISTED)
        return {"outages": [_summary(one) for one in found]}

    def _place(self, violation: Violation) -> View:
        network, bus, to_bus = self._network, violation.bus, violation.to_bus
        branch = None if to_bus is None else network.branch_row(bus, to_bus, violation.circuit or 1)
        words = {"text": violation.text, "new": violation.new}
        return words | {"bus": network.bus_row(bus), "branch": branch}


_BUSY: View = {"refusal": "Other what-ifs are being solved. Try again in a moment."}


def _summary(found: WhatIf) -> View:
    harmful = found.outcome != "solved" or any(one.new for one in found.violations)
    return {
        "branch": found.branch,
        "outcome": found.outcome,
        "text": found.text,
        "harmful": harmful,
    }
