"""Real PMUs and concentrators as a source. One loop serves them all, and never gives up."""

import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

from gridtwin.errors import InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.clock import MAX_TIME_ERROR_US
from gridtwin.formats.c37118.gathering import Gathering, Lane
from gridtwin.formats.c37118.parser import Packed, Scanned
from gridtwin.formats.c37118.receiver import Converter, Stream, check_units
from gridtwin.phasors.frames import Frames
from gridtwin.producers.address import Address
from gridtwin.producers.connection import describe
from gridtwin.producers.devices import Devices
from gridtwin.producers.source import HEARTBEAT_S, Arrival, Finish, Source
from gridtwin.troubles import Troubles

RAW_SUFFIX = ".c37118"
_GATHER_S, _GATHER_A_PMU_S, _LONGEST_GATHER_S = 0.005, 25e-6, 0.015
"""Frames that come within this of one another share a stamp, and their slot's record.
A record costs in proportion to the whole fleet, so a larger one gathers for longer."""
_LOOKS = 4
"""While frames gather. Waking for each would cost more than reading it."""
_NEARLY_ALL = 0.9
"""A pause after this share of a slot's frames ends it, lest the next slot be cut in two."""
_QUIET_S, _LONGEST_STOP_S = 1.0, 10.0
"""After asking the devices to stop, it reads on until they hang up or are quiet, or for so long."""
_BEHIND_S = 1.0
_BACKLOG_S, _LONGEST_CATCH_UP_S = 0.2, 1.0
"""With so much of the stream in hand, it reads all that waits, for at most so long a CPU time.
Otherwise a device with short frames would get ahead of the rest, and seem to have a wrong clock."""


class Gateway:
    """With `record`, each device's bytes are appended, as they came, to a file in that folder."""

    def __init__(
        self,
        wiring: Wiring,
        addresses: Sequence[Address],
        record: Path | None = None,
        duration_s: float | None = None,
        max_time_error_us: float = MAX_TIME_ERROR_US,
    ) -> None:
        check_units(wiring)
        self.troubles = Troubles()
        self._counts = Counter[str]()
        self._addresses, self._duration_s = addresses, duration_s
        self._recording = _Recording(record, self.troubles) if record else None
        self._converter = Converter(wiring, self._counts, max_time_error_us, self.troubles)
        self._gathering = Gathering(self._converter)
        pmus = len(wiring.fleet.pmus)
        self._gather_s = min(_GATHER_S + _GATHER_A_PMU_S * pmus, _LONGEST_GATHER_S)
        self._streams: dict[tuple[str, int], Stream] = {}

    @property
    def counts(self) -> dict[str, int]:
        """What became of the frames, and how many connections were lost. Any thread may ask."""
        return {name: count for name, count in dict(self._counts).items() if count}

    def arrivals(self) -> Source:
        rate_hz = self._converter.fleet.rate_hz
        record = self._recording.append if self._recording else None
        devices = Devices(self._addresses, self._take, self._counts, self.troubles, rate_hz, record)
        end_s = time.monotonic() + (self._duration_s or float("inf"))
        try:
            with suppress(Finish):
                while (left_s := time.monotonic()) < end_s:
                    yield self._gather(devices)[0]
                    if (away_s := time.monotonic() - left_s) > _BEHIND_S:
                        self.troubles.note(
                            "behind",
                            f"The devices went unread for {away_s:.1f} s, so their frames are "
                            "stamped late, and those over UDP may be lost.",
                        )
            devices.stop()
            stopped_s = heard_s = time.monotonic()
            while True:
                arrival, heard = self._gather(devices)
                yield arrival
                heard_s = time.monotonic() if heard else heard_s
                if not devices.connected or time.monotonic() > heard_s + _QUIET_S:
                    break
                if time.monotonic() > stopped_s + _LONGEST_STOP_S:
                    self._counts["cut_off"] += devices.connected
                    self.troubles.note("stop", "Leaving unread what the devices are still sending.")
                    break
        finally:
            devices.close()
            if self._recording:
                self._recording.close()

    def listen(self, duration_s: float, patience_s: float) -> Iterator[Frames]:
        """The frames of `duration_s` from the first on, if that comes within `patience_s`."""
        end_s, waiting = time.monotonic() + patience_s, True
        with closing(self.arrivals()) as arrivals:
            while time.monotonic() < end_s:
                frames = next(arrivals).frames
                if frames and waiting:
                    end_s, waiting = time.monotonic() + duration_s, False
                yield from frames

    def _gather(self, devices: Devices) -> tuple[Arrival, bool]:
        """The next arrival, and whether any bytes came."""
        heard = devices.poll(HEARTBEAT_S)
        stamp_ns, end_s = time.time_ns(), time.monotonic() + self._gather_s
        gathering = self._gathering
        while 0 < gathering.share < 1 and (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(self._gather_s / _LOOKS, left_s))
            if not devices.poll(0) and gathering.share >= _NEARLY_ALL:
                break
        if gathering.slots > 2 + _BACKLOG_S * self._converter.fleet.rate_hz:
            end_s = time.thread_time() + _LONGEST_CATCH_UP_S
            while devices.poll(0) and time.thread_time() < end_s:
                pass
            stamp_ns = time.time_ns()
        return Arrival(stamp_ns, gathering.take()), heard

    def _take(self, sender: str, messages: list[Scanned]) -> Lane | None:
        lane = None
        for message in messages:
            lane = None
            if isinstance(message, Packed):
                key = sender, message.stamp.stream_id
                if (stream := self._streams.get(key)) is None:
                    stream = self._streams[key] = Stream(self._converter, sender)
                lane = self._gathering.add(stream, message)
        return lane


class _Recording:
    """It ends at the first write that fails, so that no file has a hole."""

    def __init__(self, folder: Path, troubles: Troubles) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot record into the folder {folder}: {describe(error)}."
            ) from error
        self._folder, self._troubles = folder, troubles
        self._files: dict[str, IO[bytes]] = {}
        self._ended = False

    def append(self, sender: str, raw: bytes) -> None:
        try:
            while raw and not self._ended:
                if sender not in self._files:
                    path = self._folder / (re.sub(r"[^\w.-]+", "_", sender) + RAW_SUFFIX)
                    self._files[sender] = path.open("ab", buffering=0)
                raw = raw[self._files[sender].write(raw) :]
        except OSError as error:
            self._troubles.stand(
                "recording",
                f"Cannot record into {self._folder}: {describe(error)}. The recording ends here, "
                "and the live feed goes on.",
            )
            self.close()

    def close(self) -> None:
        self._ended = True
        for file in self._files.values():
            file.close()
