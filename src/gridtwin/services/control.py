"""Working a simulator over the control topic."""

import logging
import threading
from collections import deque
from contextlib import AbstractContextManager, closing, nullcontext

from gridtwin.errors import GridtwinError
from gridtwin.phasors.events import GridEvent, encode_event
from gridtwin.phasors.wire import RecordError
from gridtwin.producers.remote import Remote
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.services.reporting import beside
from gridtwin.services.settings import Settings
from gridtwin.transport.broker import StoppedError, ensure_topics
from gridtwin.transport.control import ControlCodec, Report, Request
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.settings import KafkaSettings
from gridtwin.transport.tail import Tail

_UNCONFIRMED = 16
_EVENTS_WAITING = 10_000
_log = logging.getLogger(__name__)


def taking_requests(
    settings: Settings, simulated: SimulatedFleet | None, run: str
) -> AbstractContextManager[None]:
    """Let dashboards change this run, unless dashboard.controls is off."""
    if not (simulated and settings.dashboard.controls):
        return nullcontext()
    reports: deque[Report] = deque(maxlen=_UNCONFIRMED)
    events: deque[bytes] = deque(maxlen=_EVENTS_WAITING)

    def note(event: GridEvent) -> None:
        events.append(encode_event(run, event))

    simulated.remote = Remote(run, reports.append, note)
    return beside(_relay, settings.kafka, simulated.remote, reports, events)


def _relay(
    kafka: KafkaSettings,
    remote: Remote,
    reports: deque[Report],
    events: deque[bytes],
    done: threading.Event,
) -> None:
    codec = ControlCodec()
    try:
        ensure_topics(kafka, done)
        with (
            closing(Tail(kafka, {"control": 1}, done)) as tail,
            closing(Outbox(kafka, done)) as outbox,
        ):
            while not done.is_set():
                for _, data in tail.poll():
                    try:
                        if isinstance(record := codec.decode(data), Request):
                            remote.submit(record)
                    except RecordError as error:
                        _log.warning("Passed over a control record. %s", error)
                while events:
                    outbox.send("events", 0, None, events.popleft())
                # While the broker is away, newer reports replace the older ones.
                while reports and outbox.sent - outbox.confirmed() < _UNCONFIRMED:
                    outbox.send("control", 0, None, codec.encode(reports.popleft()))
    except StoppedError:
        return
    except GridtwinError as error:
        _log.error("The run goes on without controls. %s", error)
