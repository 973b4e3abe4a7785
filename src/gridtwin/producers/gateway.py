"""Real PMUs and concentrators as a source. Each connection has a thread, and never gives up."""

import logging
import re
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO

from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.messages import Data
from gridtwin.formats.c37118.receiver import Receiver, check_units
from gridtwin.phasors.frames import Frames
from gridtwin.producers.address import Address
from gridtwin.producers.connection import POLL_S, Received, describe, receive
from gridtwin.producers.source import HEARTBEAT_S, Arrival, Source

log = logging.getLogger(__name__)
RAW_SUFFIX = ".c37118"
_RETRY_FIRST_S, _RETRY_LONGEST_S = 0.2, 5.0
_MAX_WAITING = 10_000


class Gateway:
    """With `record`, each device's bytes are appended, as they came, to a file in that folder."""

    def __init__(
        self,
        wiring: Wiring,
        addresses: Sequence[Address],
        record: Path | None = None,
        duration_s: float | None = None,
    ) -> None:
        check_units(wiring)
        if record is not None:
            try:
                record.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"Cannot record into the folder {record}: {describe(error)}."
                ) from error
        self._wiring, self._record, self._duration_s = wiring, record, duration_s
        self._counts = {address: Counter[str]() for address in addresses}
        self._waiting: deque[Arrival] = deque()
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._failure: Exception | None = None

    @property
    def counts(self) -> dict[str, int]:
        """What became of the frames, and how many connections were lost."""
        return dict(sum((Counter(dict(one)) for one in self._counts.values()), Counter[str]()))

    def arrivals(self) -> Source:
        threads = [
            threading.Thread(target=self._follow, args=(address,), name=str(address), daemon=True)
            for address in self._counts
        ]
        end_s = time.monotonic() + (self._duration_s or float("inf"))
        try:
            for thread in threads:
                thread.start()
            while time.monotonic() < end_s and self._failure is None:
                yield self._next()
        finally:
            self._closed.set()
            # Time enough to tell the devices to stop, but not to wait out a hanging connect.
            deadline_s = time.monotonic() + 10 * POLL_S
            for thread in threads:
                thread.join(max(deadline_s - time.monotonic(), 0))
        yield from list(self._waiting)
        if self._failure is not None:
            raise self._failure

    def listen(self, duration_s: float, patience_s: float) -> Iterator[Frames]:
        """The frames of `duration_s` from the first on, if that comes within `patience_s`."""
        end_s, waiting = time.monotonic() + patience_s, True
        with closing(self.arrivals()) as arrivals:
            while time.monotonic() < end_s:
                frames = next(arrivals).frames
                if frames and waiting:
                    end_s, waiting = time.monotonic() + duration_s, False
                yield from frames

    def _next(self) -> Arrival:
        # Stamps are taken under the lock, so that a heartbeat never overtakes an earlier frame.
        with self._changed:
            if not self._waiting:
                self._changed.wait(HEARTBEAT_S)
            return self._waiting.popleft() if self._waiting else Arrival(time.time_ns())

    def _put(self, frames: list[Frames]) -> None:
        while len(self._waiting) >= _MAX_WAITING and not self._closed.wait(POLL_S):
            continue
        with self._changed:
            self._waiting.append(Arrival(time.time_ns(), frames))
            self._changed.notify()

    def _follow(self, address: Address) -> None:
        counts, receivers = self._counts[address], dict[str, Receiver]()
        pause_s, reported = _RETRY_FIRST_S, ""
        with ExitStack() as stack:
            files: dict[str, IO[bytes]] = {}
            while not self._closed.is_set():
                try:
                    with closing(receive(address, counts)) as reads:
                        for read in reads:
                            if self._record is not None and read.raw:
                                _append(read, self._record, files, stack)
                            if data := [one for one in read.messages if isinstance(one, Data)]:
                                if reported:
                                    log.info("%s is back.", address)
                                pause_s, reported = _RETRY_FIRST_S, ""
                                self._pass_on(data, read.sender, receivers, counts)
                            if self._closed.is_set():
                                break
                except OSError as error:
                    counts["connections_lost"] += not reported and bool(receivers)
                    if describe(error) != reported:
                        reported = describe(error)
                        log.warning("%s: %s. Trying again until it works.", address, reported)
                    self._closed.wait(pause_s)
                    pause_s = min(2 * pause_s, _RETRY_LONGEST_S)
                except Exception as error:  # Raised again where the source is read.
                    self._failure = error
                    return

    def _pass_on(
        self, data: list[Data], sender: str, receivers: dict[str, Receiver], counts: Counter[str]
    ) -> None:
        if sender not in receivers:
            receivers[sender] = Receiver(self._wiring, sender, counts)
        if frames := [one for one in map(receivers[sender].receive, data) if one is not None]:
            self._put(frames)


def _append(read: Received, folder: Path, files: dict[str, IO[bytes]], stack: ExitStack) -> None:
    path = folder / (re.sub(r"[^\w.-]+", "_", read.sender) + RAW_SUFFIX)
    try:
        if read.sender not in files:
            files[read.sender] = stack.enter_context(path.open("ab", buffering=0))
        files[read.sender].write(read.raw)
    except OSError as error:
        raise GridtwinError(f"Cannot record to {path}: {describe(error)}.") from error
