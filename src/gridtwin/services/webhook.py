"""Posting events to the user's address, on a thread that nothing waits for."""

import asyncio
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus

import aiohttp
from pydantic import SecretStr

from gridtwin.analytics.run_watch import Output, RunEvent
from gridtwin.errors import GridtwinError
from gridtwin.phasors.events import EVENT_VERSION, GridEvent, decode_event
from gridtwin.phasors.wire import RecordError
from gridtwin.textio.strict_json import strict_json
from gridtwin.transport.reader import GroupReader
from gridtwin.transport.settings import KafkaSettings
from gridtwin.troubles import Troubles

GROUP = "webhook"
TIMEOUT_S = 10.0
FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 30.0
_FAREWELL_S = 2.0
_REMEMBERED = _WAITING = 10_000
_REFUSED = (400, 413, 422)
"""These are about the one event, so no retry would help and the next must not wait."""
_log = logging.getLogger(__name__)


class Webhook:
    """Tells of an event when it begins, changes its severity and ends. It serves one thread."""

    def __init__(self, url: SecretStr, troubles: Troubles) -> None:
        self.counts = Counter({"delivered": 0, "retried": 0, "dropped": 0})
        self._url, self._troubles = url, troubles
        self._told: dict[tuple[str, str], tuple[str, bool]] = {}
        self._retry_s = FIRST_RETRY_S

    def tell(self, run: str, event: GridEvent, stop: threading.Event) -> bool:
        """False, after a pause that grows, if this event must be tried again."""
        key, news = (run, event.id), (event.severity, event.end_ns is None)
        if self._told.get(key) == news:
            return True
        body = strict_json({"version": EVENT_VERSION, "run": run} | event.as_json())
        status, cause = asyncio.run(self._post(body))
        if status in _REFUSED:
            self.drop(f"The webhook {cause} to an event, which is not sent again.")
        elif HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            self.counts["delivered"] += 1
        else:
            self.counts["retried"] += 1
            self._troubles.stand("webhook", f"The webhook {cause}. Events wait for it.")
            stop.wait(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            return False
        self._troubles.clear("webhook")
        self._retry_s, self._told[key] = FIRST_RETRY_S, news
        if len(self._told) > _REMEMBERED:
            del self._told[next(iter(self._told))]
        return True

    def drop(self, words: str) -> None:
        self.counts["dropped"] += 1
        self._troubles.note("webhook dropped", words)

    async def _post(self, body: str) -> tuple[int, str]:
        """The status, or 0, and the outcome in words that leave out the address."""
        timeout, kind = aiohttp.ClientTimeout(TIMEOUT_S), {"Content-Type": "application/json"}
        try:
            async with (
                aiohttp.ClientSession(timeout=timeout, headers=kind) as session,
                # A redirect would turn the post into a GET, and lose the event.
                session.post(self._url.get_secret_value(), data=body, allow_redirects=False) as got,
            ):
                return got.status, f"answered {got.status}"
        except TimeoutError:
            return 0, f"did not answer within {TIMEOUT_S:g} s"
        except (aiohttp.ClientError, ValueError) as error:
            return 0, f"cannot be reached ({type(error).__name__})"


@contextmanager
def posting_from_topic(
    webhook: Webhook, kafka: KafkaSettings, troubles: Troubles
) -> Iterator[None]:
    """At least once: Kafka keeps what waits, and a commit follows the delivery."""
    done = threading.Event()

    def delivered(data: bytes) -> bool:
        try:
            return webhook.tell(*decode_event(data), done)
        except RecordError as error:
            webhook.drop(f"The webhook passes over a record of the events topic. {error}")
            return True

    def post() -> None:
        with closing(GroupReader(kafka, GROUP, ["events"], done, troubles)) as reader:
            while not done.is_set():
                finished = all(delivered(record.value) for _, record in reader.poll())
                (reader.commit if finished else reader.rewind)()

    with _in_background(post, done, troubles):
        yield


@contextmanager
def posting_from_memory(webhook: Webhook, troubles: Troubles) -> Iterator[Callable[[Output], None]]:
    """Yields what any thread may hand an event to. It returns at once."""
    waiting, done = deque[RunEvent](), threading.Event()

    def put(output: Output) -> None:
        if not isinstance(output, RunEvent):
            return
        if len(waiting) < _WAITING:
            waiting.append(output)
        else:
            webhook.drop(f"{_WAITING:,} events wait for the webhook, so newer ones are dropped.")

    def post() -> None:
        while waiting or not done.is_set():
            if not waiting:
                time.sleep(0.05)
            elif webhook.tell(*waiting[0], done):
                waiting.popleft()
            elif done.is_set():
                return

    with _in_background(post, done, troubles):
        yield put
    if waiting:
        _log.warning("%d events have not reached the webhook. The store has them.", len(waiting))


@contextmanager
def _in_background(
    post: Callable[[], None], done: threading.Event, troubles: Troubles
) -> Iterator[None]:
    def run() -> None:
        try:
            post()
        except Exception as error:
            if not (done.is_set() and isinstance(error, GridtwinError)):
                troubles.stand("webhook", f"Posting to the webhook has stopped: {error}")

    thread = threading.Thread(target=run, name="webhook", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_FAREWELL_S)
