"""The Faust worker: it fetches, shares partitions with its group, and commits what is safe.

Faust by default commits records whose processing failed or never happened. So the one agent only
queues each fetch, an offset is committed once the results of all before it are confirmed, and any
unexpected error ends the process instead of restarting the agent.
"""

import asyncio
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

import faust
from aiokafka.errors import KafkaError
from mode import CrashingSupervisor

from gridtwin.errors import GridtwinError
from gridtwin.processors.faust_driver import Transport
from gridtwin.processors.jobs import Jobs
from gridtwin.processors.shard import SERVICE, Shard
from gridtwin.transport.broker import BrokerAwayError, TopicReplacedError
from gridtwin.transport.reader import SESSION_TIMEOUT_S, PartitionReader, Record
from gridtwin.transport.settings import KafkaSettings

if sys.platform == "win32":
    from asyncio import run as _run_loop
else:
    # A fetch takes a dozen turns of the loop, and asyncio's own gives up the interpreter in each.
    from uvloop import run as _run_loop

_JOB_S = 0.25
"""The shard reads records for at most so long at a time, and looks for safe offsets that often."""
_FETCH_TURNS = 3
"""Turns of the loop until the next fetch has left. A job begun sooner contends with them."""
_LOOK_S = 0.25
_PROBE_S = 0.1
"""Longer than the gap between ticks at the default wait, so a healthy stream is not probed."""
_SURVEY_S = 1.0
_STUCK_S = 60.0
_MARKERS = 16
"""So few undelivered offsets at a partition's end may be transaction markers, not records."""


class Worker:
    def __init__(
        self, settings: KafkaSettings, shard: Shard, probe: PartitionReader, stop: threading.Event
    ) -> None:
        self.backlog = 0
        """Records on this worker's partitions that it has not read yet."""
        self._settings = settings
        self._shard = shard
        self._probe = probe
        self._stop = stop
        self._jobs = Jobs()
        self._queue: deque[Record] = deque()
        self._safe: dict[int, int] = {}
        self._owned: set[int] = set()
        self._job_started_s: float | None = None
        self._safe_due_s = 0.0
        self._joining_since_s: float | None = time.monotonic()
        """None from an assignment, even of no partition, until its revocation."""

    @property
    def behind_s(self) -> float:
        """How long records have waited: in Kafka, or for a job that does not end."""
        started_s = self._job_started_s
        in_job_s = 0.0 if started_s is None else time.monotonic() - started_s
        return max(self._shard.behind_s if self.backlog else 0.0, in_job_s)

    def run(self) -> None:
        """Work until told to stop, or until TopicReplacedError or BrokerAwayError."""
        with tempfile.TemporaryDirectory() as datadir, closing(self._jobs):
            _run_loop(self._serve(datadir))

    async def _serve(self, datadir: str) -> None:
        app = self._build_app(datadir)
        failure = asyncio.wrap_future(self._jobs.failure)
        tasks = [failure, asyncio.create_task(self._watch()), asyncio.create_task(_host(app))]
        try:
            while not self._stop.is_set():
                done, _ = await asyncio.wait(
                    tasks, timeout=_LOOK_S, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    task.result()
            await self._on_revoked()
            if failure.done():
                failure.result()
        except (TopicReplacedError, BrokerAwayError):
            raise
        except BaseException:
            # It ends whatever the estimating thread waits for.
            self._stop.set()
            raise
        finally:
            self._shard.leaving.set()
            self._queue.clear()
            for task in tasks:
                task.cancel()
            await asyncio.wait([asyncio.create_task(app.stop())], timeout=SESSION_TIMEOUT_S)

    def _build_app(self, datadir: str) -> Any:
        settings = self._settings
        app = faust.App(
            settings.group(SERVICE),
            broker=[f"kafka://{address}" for address in settings.addresses],
            broker_credentials=_credentials(settings),
            datadir=datadir,
            web_enabled=False,
            topic_disable_leader=True,
            topic_allow_declare=False,
            table_standby_replicas=0,
            stream_wait_empty=False,
            stream_recovery_delay=0,
            broker_session_timeout=SESSION_TIMEOUT_S,
            broker_heartbeat_interval=1,
            broker_commit_interval=1,
            # A leader that missed the topic's metadata assigns nothing until it next asks.
            consumer_metadata_max_age_ms=5000,
            # Past this Faust idles for ever without a word, so _watch does the job instead.
            broker_max_poll_interval=1e6,
        )
        self._topic = app.topic(settings.topic("frames"))
        """Faust keeps only a weak reference."""
        app.topics.add(self._topic)
        fetches = app.channel(maxsize=1)
        app.transport = Transport(app, fetches.put, self._safe)

        async def enqueue(stream: Any) -> None:
            async for messages in stream:
                self._queue.extend(_record_of(m) for m in messages if m.partition in self._owned)
                for _ in range(_FETCH_TURNS if self._jobs.idle else 0):
                    await asyncio.sleep(0)
                # A worker that is behind fetches less often, and more at a time.
                await self._jobs.add_paced(self._process)

        app.agent(fetches, name="frames", supervisor_strategy=CrashingSupervisor)(enqueue)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)
        return app

    async def _on_assigned(self, _app: Any, assigned: set[Any], **_: object) -> None:
        self._owned = {place.partition for place in assigned}
        self._joining_since_s = None
        self._safe.clear()
        self._jobs.add(self._shard.assign, self._owned)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        """The group waits for this, so the next owner finds every result that was made here."""
        self._owned = set()
        self._shard.leaving.set()
        self._queue.clear()
        await self._jobs.finish(lambda: self._safe.update(self._shard.release()))
        self._shard.leaving.clear()
        self._joining_since_s = time.monotonic()

    def _process(self) -> None:
        """Whatever gathers while one batch is estimated is the next batch."""
        while self._job_started_s is None or self._queue:
            now_s = self._job_started_s = time.monotonic()
            records = self._queued(now_s + _JOB_S)
            if now_s < self._safe_due_s:
                self._shard.take(records)
            else:
                self._safe_due_s = now_s + _JOB_S
                self._safe.update(self._shard.process(records))
        self._job_started_s = None

    def _queued(self, until_s: float) -> Iterator[Record]:
        """A revocation empties the queue meanwhile: the next owner reads the rest again."""
        with suppress(IndexError):
            for _ in range(len(self._queue)):
                yield self._queue.popleft()
                if time.monotonic() > until_s:
                    return

    async def _watch(self) -> None:
        """Ask the broker where the partitions end: often while a wait hangs on it, else seldom."""
        waiting: dict[int, int | None] = {}
        progress: dict[int, tuple[int, float]] = {}
        surveyed = time.monotonic()
        while True:
            await asyncio.sleep(_PROBE_S)
            before, waiting = waiting, self._shard.waiting_at_ns
            stalled = {p for p, at in waiting.items() if at is not None and at == before.get(p)}
            survey = time.monotonic() - surveyed >= _SURVEY_S
            if not stalled and not survey:
                continue
            if survey:
                self._check_joining()
                await asyncio.to_thread(self._shard.look_around, self._probe)
            ends = await asyncio.to_thread(self._probe.ends, "frames", waiting) if waiting else None
            if ends is not None:
                drained = {partition: ends[partition] for partition in stalled}
                await self._jobs.finish(self._shard.note_ends, drained, round(_PROBE_S * 1e9))
            if survey:
                progress = await self._survey(ends or {}, progress)
                surveyed = time.monotonic()
            if self._jobs.idle:
                self._jobs.add(self._process)

    def _check_joining(self) -> None:
        """A broker that fails while Faust joins the group can leave it waiting without a word."""
        since_s = self._joining_since_s
        if since_s is not None and time.monotonic() - since_s > _STUCK_S:
            raise BrokerAwayError(f"this worker has not got into its group in {_STUCK_S:.0f} s.")

    async def _survey(
        self, ends: Mapping[int, int], progress: Mapping[int, tuple[int, float]]
    ) -> dict[int, tuple[int, float]]:
        """For each partition with a backlog, its offset and since when it has stood there."""
        now = time.monotonic()
        offsets = self._shard.positions
        behind = {p: offset for p, offset in offsets.items() if offset < ends.get(p, 0)}
        self.backlog = sum(ends[partition] - offset for partition, offset in behind.items())
        if self._shard.held_up:
            return {}
        standing = {}
        for partition, offset in behind.items():
            last, since = progress.get(partition, (None, now))
            standing[partition] = (offset, since if offset == last else now)
            if offset == last and ends[partition] - offset <= _MARKERS:
                await self._jobs.finish(self._shard.catch_up, partition, ends[partition])
        if standing and now - max(since for _, since in standing.values()) > _STUCK_S:
            raise GridtwinError(
                f"No record has been read for {_STUCK_S:.0f} s although {self.backlog} wait. "
                "Start the worker again: it goes on where it stopped."
            )
        return standing


def _record_of(message: Any) -> Record:
    place = message.partition, message.offset, round(message.timestamp * 1e9)
    return Record(*place, message.value or b"", message.headers or ())


async def _host(app: Any) -> None:
    try:
        await app.start()
        while not (app.should_stop or app.crashed):
            await asyncio.sleep(2 * _LOOK_S)
        cause = app.crash_reason
    except KafkaError as error:
        cause = error
    # Faust waits for the broker only once it has started.
    if isinstance(cause, KafkaError) and cause.retriable:
        raise BrokerAwayError(str(cause))
    raise GridtwinError(
        f"Faust has stopped: {cause!r}. Start the worker again: it goes on where it stopped."
    )


def _credentials(settings: KafkaSettings) -> Any:
    context = settings.ssl_context()
    if settings.password is not None:
        return faust.SASLCredentials(
            username=settings.username,
            password=settings.password.get_secret_value(),
            ssl_context=context,
            mechanism=settings.sasl_mechanism,
        )
    return faust.SSLCredentials(context) if context else None
