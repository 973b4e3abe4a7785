"""Recordings as a source: tables, or the raw bytes of C37.118 streams."""

import heapq
import itertools
import logging
import math
import os
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.clock import MAX_TIME_ERROR_US
from gridtwin.formats.c37118.gathering import Gathering
from gridtwin.formats.c37118.messages import Command, Unreadable
from gridtwin.formats.c37118.parser import Packed, Parser, Scanned
from gridtwin.formats.c37118.receiver import Converter, Stream, check_units
from gridtwin.formats.tables.recording import Recording
from gridtwin.phasors.frames import NANOSECONDS, Frames
from gridtwin.phasors.slow import SlowReadings
from gridtwin.producers.gateway import RAW_SUFFIX
from gridtwin.producers.source import HEARTBEAT_S, Arrival, Source
from gridtwin.textio.progress import Progress
from gridtwin.textio.text import open_bytes

log = logging.getLogger(__name__)
LONGEST_PAUSE_S = 5
"""A longer gap in a recording is shortened to this. The frames keep their own times."""
_READ_BYTES = 1 << 14
_SNIFFED_BYTES = 1 << 17
_HEARTBEAT_NS = round(HEARTBEAT_S * NANOSECONDS)


def is_raw(path: Path) -> bool:
    """Whether a file holds C37.118 frames, which may begin anywhere in it."""
    with open_bytes(path) as file:
        start = file.read(_SNIFFED_BYTES)
    if start.startswith((b"PAR1", b"\x1f\x8b", b"PK")):
        return False
    return path.suffix == RAW_SUFFIX or bool(Parser().feed(start))


def sends_phasors(path: Path) -> bool:
    with open_bytes(path) as file:
        return any(not isinstance(one, Command) for one in Parser().feed(file.read(_SNIFFED_BYTES)))


def raw_messages(
    path: Path, counts: Counter[str], progress: Progress | None = None
) -> Iterator[Scanned]:
    parser, complaints = Parser(), set[str]()
    with open_bytes(path) as file:
        size = max(os.fstat(file.fileno()).st_size, 1)
        while raw := file.read(_READ_BYTES):
            for message in parser.scan(raw):
                if isinstance(message, Unreadable):
                    counts["unreadable"] += 1
                    if message.reason not in complaints:
                        complaints.add(message.reason)
                        log.warning("%s: %s.", path, message.reason)
                yield message
            if progress:
                progress(file.tell() / size)
    parser.finish()
    counts["damaged"] += parser.damaged


def raw_frames(
    wiring: Wiring,
    paths: Sequence[Path],
    counts: Counter[str],
    progress: Progress | None = None,
    max_time_error_us: float = MAX_TIME_ERROR_US,
) -> Iterator[Frames]:
    """The frames of several devices' files, merged by time."""
    check_units(wiring)
    longest = max(paths, key=lambda path: path.stat().st_size)

    def frames_of(path: Path) -> Iterator[Frames]:
        converter = Converter(wiring, counts, max_time_error_us)
        gathering = Gathering(converter)
        streams = defaultdict[int, Stream](lambda: Stream(converter, path.name))
        for message in raw_messages(path, counts, progress if path == longest else None):
            if isinstance(message, Packed):
                gathering.add(streams[message.stamp.stream_id], message)
                yield from gathering.take()

    return heapq.merge(*map(frames_of, paths), key=lambda frames: frames.slot)


def describe_counts(counts: Mapping[str, int]) -> str:
    """' (3 damaged, 120 zeros)', or nothing if every frame was passed on."""
    parts = [f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if name != "passed"]
    return f" ({', '.join(parts)})" if parts else ""


def warn_of_dropped(counts: Counter[str]) -> None:
    if words := describe_counts(+counts):
        log.warning("Not every frame was used%s.", words)


def table_frames(
    wiring: Wiring, recording: Recording, progress: Progress | None = None
) -> Iterator[Frames]:
    """The frames of a table. One that is faster than the fleet gives every n-th instant."""
    fleet = wiring.fleet
    own_hz = recording.rate_hz or fleet.rate_hz
    if max(own_hz, fleet.rate_hz) % min(own_hz, fleet.rate_hz):
        raise InputError(
            f"The recording has {own_hz} instants a second and the fleet {fleet.rate_hz}. "
            f"Give this and every other service --rate {own_hz}, or set rate_hz in the fleet file."
        )
    step = max(own_hz // fleet.rate_hz, 1)
    fine = replace(wiring, fleet=replace(fleet, rate_hz=step * fleet.rate_hz))
    kept = (one for one in recording.instants(fine, progress) if one.slot % step == 0)
    frames = (replace(one, slot=one.slot // step).frames(fleet) for one in kept)
    return (one for one in frames if len(one.pmus))


def with_slow(source: Source, slow: Sequence[SlowReadings], rate_hz: int) -> Source:
    """Each of these, which are in time order, joins the first frames that are as late."""
    waiting = deque(slow)
    with closing(source):
        for arrival in source:
            due, reached_s = [], max((one.slot / rate_hz for one in arrival.frames), default=-1)
            while waiting and (waiting[0].time_s or 0) <= reached_s:
                due.append(waiting.popleft())
            yield replace(arrival, slow=due) if due else arrival
    if slow and len(waiting) == len(slow):
        log.warning("No SCADA value was used: all are dated after the last phasor.")


def paced(
    frames: Iterable[Frames],
    rate_hz: int,
    speed: float = 1,
    duration_s: float | None = None,
    clock_ns: Callable[[], int] = time.time_ns,
    sleep: Callable[[float], object] = time.sleep,
) -> Source:
    """Release frames at `speed` times their own pace; flat out if that is infinite.

    `duration_s` counts the recording's seconds.
    """
    start_ns = last_slot = None
    played_slots = yielded_ns = 0
    for slot, group in itertools.groupby(frames, lambda one: one.slot):
        together = list(group)
        if start_ns is None or last_slot is None:
            start_ns = yielded_ns = clock_ns()
            last_slot = slot
        longest = LONGEST_PAUSE_S * rate_hz
        played_slots += min(max(slot - last_slot, 0), longest)
        # A late frame leaves the pace alone, and a clock that was set back starts it anew.
        last_slot = last_slot if 0 < last_slot - slot < longest else slot
        if duration_s is not None and played_slots >= duration_s * rate_hz:
            return
        if math.isinf(speed):
            yield Arrival(clock_ns(), together)
            continue
        due_ns = start_ns + round(played_slots * NANOSECONDS / (rate_hz * speed))
        for beat_ns in itertools.chain(
            range(yielded_ns + _HEARTBEAT_NS, due_ns, _HEARTBEAT_NS), [due_ns]
        ):
            if (ahead_ns := beat_ns - clock_ns()) > 0:
                sleep(ahead_ns / NANOSECONDS)
            yield Arrival(beat_ns, together if beat_ns == due_ns else ())
        yielded_ns = due_ns
