"""One rate, held for a while by services of its own."""

import os
import re
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from gridtwin.benchmarks.stress.ledger import Ledger
from gridtwin.benchmarks.stress.pinning import pinned
from gridtwin.benchmarks.stress.services import Service
from gridtwin.benchmarks.stress.usage import UsageSample, take_sample
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.transport.broker import StoppedError
from gridtwin.transport.reader import PartitionReader
from gridtwin.transport.settings import KafkaSettings, Topic
from gridtwin.transport.tail import Backlogs

INPUTS: Mapping[str, Topic] = {"process": "frames", "watch": "estimates", "write": "estimates"}
_SAMPLE_S = 1.0
_OVERTIME_S = 10.0
"""A generator that has not finished by then is stopped."""
_STALLED_S = 30.0
_UNTIL_STOPPED_S = 10**7
_AUDIT_LAG = 90
"""Samples. Reading the topics back takes CPU, so only a long step does it while it runs."""


@dataclass(frozen=True)
class Workload:
    fleet: Fleet
    kafka: KafkaSettings
    partitions: int
    environment: Mapping[str, str]
    """The services' settings, as variables."""
    workers: int
    cores: Sequence[Set[int]] | None
    """Those of each worker, then those of the other services."""
    warm_up_s: float
    duration_s: float
    servers: Mapping[str, psutil.Process]
    device_ids: Sequence[int] = ()
    """If given, each PMU is served under its id on a connection of its own to a gateway."""
    watch: bool = True


@dataclass(frozen=True)
class Observed:
    ledger: Ledger
    samples: list[UsageSample]
    """From the end of the warm-up to that of the load."""
    generator_lag_ms: float
    storing_ms: Mapping[str, float | None]
    frames_delivered: int | None = None
    """By the devices, where a gateway stands between them and Kafka."""


def run_step(
    load: Workload, hopeless: Callable[[list[UsageSample]], bool], stop: threading.Event
) -> Observed:
    """Run the load until its time is up or its samples are `hopeless`, and let it drain."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(TemporaryDirectory()))

        def start(name: str, place: int = -1, *command: str) -> Service:
            with pinned(load.cores[place] if load.cores else None):
                service = Service(name, command or name.split()[:1], load.environment, folder)
            return cleanup.enter_context(closing(service))

        numbered = (f"process {number + 1}" for number in range(load.workers))
        names = numbered if load.workers > 1 else ["process"]
        workers = [start(name, place) for place, name in enumerate(names)]
        writer = start("write")
        watchers = [start("watch")] if load.watch else []
        backlogs = cleanup.enter_context(closing(Backlogs(load.kafka, load.partitions, stop)))
        reader = cleanup.enter_context(closing(PartitionReader(load.kafka, stop)))
        _await(writer, "Writing to", stop)
        for watcher in watchers:
            _await(watcher, "Watching", stop)
        for worker in workers:
            _await(worker, "Processing partitions", stop)
        devices = None
        if load.device_ids:
            serve = "produce", "--serve=0", "--separate", f"--duration={_UNTIL_STOPPED_S}"
            devices = start("devices", -1, *serve)
            where = _await(devices, r"Serving C37.118 on (\S+),", stop)[1]
            addresses = (f"tcp://{where}?id={one}" for one in load.device_ids)
            producer = start("gateway", -1, "gateway", *addresses)
        else:
            producer = start("produce")
        _await(producer, "Publishing", stop)

        readers = [*workers, *watchers, writer]
        step = _Step(load, [*filter(None, [devices]), *readers], backlogs, reader, stop)
        samples = step.watch(producer, hopeless)
        generated = producer.report()
        if devices:
            devices.stop()
            generated = devices.report()
        step.drain()
        for service in readers:
            service.stop()
        *_, written = (service.report() for service in readers)
        lag_ms, delivered = generated["max_lag_ms"], generated["frames"].get("delivered")
        return Observed(step.audit(), samples, lag_ms, written["storing_ms"], delivered)


class _Step:
    def __init__(
        self,
        load: Workload,
        others: list[Service],
        backlogs: Backlogs,
        reader: PartitionReader,
        stop: threading.Event,
    ) -> None:
        self._load = load
        self._others = others
        self._backlogs = backlogs
        self._reader = reader
        self._stop = stop
        self._from_s = time.monotonic() + load.warm_up_s
        from_ns = time.time_ns() + round(load.warm_up_s * NANOSECONDS)
        self._ledger = Ledger(load.fleet, from_ns, through_gateway=bool(load.device_ids))
        self._audited: dict[tuple[Topic, int], int] = defaultdict(int)

    def watch(
        self, producer: Service, hopeless: Callable[[list[UsageSample]], bool]
    ) -> list[UsageSample]:
        processes = {one.name: psutil.Process(one.pid) for one in (producer, *self._others)}
        processes |= {**self._load.servers, "stress": psutil.Process(os.getpid())}
        samples: list[UsageSample] = []
        marks: deque[dict[tuple[Topic, int], int]] = deque()
        _pause(self._load.warm_up_s, self._stop)
        while not samples or producer.running():
            backlog, ends, time_s = self._backlog(), self._ends(), time.monotonic() - self._from_s
            if not samples or time_s <= self._load.duration_s:
                backlog_s = _in_seconds(backlog, ends, self._load.warm_up_s + time_s)
                samples.append(take_sample(time_s, backlog_s, processes))
            if time_s > self._load.duration_s + _OVERTIME_S or hopeless(samples):
                producer.stop()
                break
            marks.append(ends)
            if len(marks) > _AUDIT_LAG:
                self._audit_up_to(marks.popleft())
            _pause(_SAMPLE_S - (time.monotonic() - self._from_s) % _SAMPLE_S, self._stop)
        return samples

    def drain(self) -> None:
        """Wait for as long as the backlog moves. What is left then counts as lost."""
        last, moved = None, time.monotonic()
        while time.monotonic() - moved < _STALLED_S:
            backlog = self._backlog()
            if backlog and not any(backlog.values()):
                return
            if backlog and backlog != last:
                last, moved = backlog, time.monotonic()
            _pause(_SAMPLE_S / 4, self._stop)

    def audit(self) -> Ledger:
        partitions = range(self._load.partitions)
        places = [(topic, number) for topic in INPUTS.values() for number in partitions]
        self._audit_up_to({place: self._reader.bounds(*place).stop for place in places})
        return self._ledger

    def _backlog(self) -> dict[str, int]:
        for service in self._others:
            service.running()
        running = (name for name in INPUTS if name != "watch" or self._load.watch)
        found = {service: self._backlogs.of(service, INPUTS[service]) for service in running}
        known = {service: records for service, records in found.items() if records is not None}
        return known if len(known) == len(found) else {}

    def _ends(self) -> dict[tuple[Topic, int], int]:
        partitions = range(self._load.partitions)
        return {
            (topic, partition): end
            for topic in INPUTS.values()
            for partition, end in (self._reader.ends(topic, partitions) or {}).items()
        }

    def _audit_up_to(self, ends: Mapping[tuple[Topic, int], int]) -> None:
        for (topic, partition), end in ends.items():
            add = self._ledger.add_frames if topic == "frames" else self._ledger.add_result
            for record in self._reader.read(
                topic, partition, range(self._audited[topic, partition], end)
            ):
                add(record)
            self._audited[topic, partition] = end


def _in_seconds(
    backlog: Mapping[str, int], ends: Mapping[tuple[Topic, int], int], elapsed_s: float
) -> dict[str, float]:
    """How long records take to come in those numbers, at the mean rate so far."""
    came = {
        service: sum(end for (topic, _), end in ends.items() if topic == INPUTS[service])
        for service in backlog
    }
    return {name: elapsed_s * backlog[name] / came[name] for name in backlog if came[name]}


def _await(service: Service, pattern: str, stop: threading.Event) -> re.Match[str]:
    while not (found := service.logged(pattern)):
        _pause(0.05, stop)
    return found


def _pause(seconds: float, stop: threading.Event) -> None:
    if stop.wait(seconds):
        raise StoppedError("Stopped before any step had ended.")
