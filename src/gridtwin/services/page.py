"""Serving the live page, and doing so for a demo."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.controls import Controls
from gridtwin.dashboard.guard import is_loopback
from gridtwin.dashboard.history import History
from gridtwin.dashboard.inflow import Inflow
from gridtwin.dashboard.learning import LearningRoutes
from gridtwin.dashboard.server import PageServer
from gridtwin.dashboard.settings import DEFAULT_PORT
from gridtwin.dashboard.subscribers import Subscribers
from gridtwin.fleet.fleet import Fleet
from gridtwin.producers.remote import Remote
from gridtwin.producers.simulated import SimulatedFleet
from gridtwin.services.demo import Demo
from gridtwin.services.metrics import Vitals
from gridtwin.services.serving import address_of, listen, serving
from gridtwin.services.settings import Settings
from gridtwin.services.vitals import backlog_metric, sent_metric, summary_metrics
from gridtwin.services.watch import watching_metrics
from gridtwin.storage.reading import StoreReader
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.transport.control import Request

_BEHIND_MS = 5000
_BEHIND = "Estimating is over 5 s behind the frames. Lower the rate if this lasts."
_log = logging.getLogger(__name__)


def new_inflow(settings: Settings, fleet: Fleet) -> Inflow:
    return Inflow(fleet, Reference(fleet, settings.dashboard.reference_bus), time.monotonic)


@contextmanager
def serving_page(
    settings: Settings,
    inflow: Inflow,
    store: StoreReader,
    send: Callable[[Request], None],
    vitals: Vitals,
) -> Iterator[str]:
    """Yields the page's address."""
    page = settings.dashboard
    history = History(inflow.fleet, inflow.reference, store)
    app = PageServer(page, settings.watch, inflow, history, Controls(inflow, send)).app(
        vitals.routes()
    )
    app.add_routes(LearningRoutes(page, inflow).routes())
    Subscribers(inflow).join(app)
    listener = listen(page.host, page.port, DEFAULT_PORT, "dashboard")
    with serving(app, listener):
        _log.info("The page is at %s", address_of(listener))
        if page.controls and page.token is None and not is_loopback(page.host):
            _log.warning(
                "Whoever can reach this port can work the controls. "
                "To prevent that, set dashboard.token or dashboard.controls = false."
            )
        yield address_of(listener)


@contextmanager
def demo_page(settings: Settings, demo: Demo, simulated: SimulatedFleet | None) -> Iterator[str]:
    """The page of a demo that is about to run. With its simulator, the page has controls."""
    inflow, vitals = new_inflow(settings, demo.fleet), Vitals("demo", demo.troubles)
    inflow.backlog = lambda: {"process": demo.backlog, "watch": len(demo.watch.results)}
    inflow.troubles, inflow.models = vitals.trouble, demo.models
    inflow.send_slow = demo.watch.slow.append
    demo.result_listeners.append(inflow.put)
    demo.truth_listeners.append(lambda truth: inflow.put((demo.run_name, truth)))
    demo.watch_listeners.append(inflow.put_watched)
    remote = Remote(
        demo.run_name, inflow.put_report, lambda event: demo.tell(RunEvent(demo.run_name, event))
    )
    if simulated:
        simulated.remote = remote
    vitals.at_work(
        lambda: [
            sent_metric(demo.frames_sent),
            *summary_metrics(demo.summary),
            backlog_metric(demo.backlog),
            *watching_metrics(demo.watch.watching, demo.webhook),
        ],
        lambda: demo.summary.trouble,
        lambda: _BEHIND if demo.summary.recent_latency.percentile_ms(50) > _BEHIND_MS else None,
    )
    store = SqliteReader(demo.store.path)
    with serving_page(settings, inflow, store, remote.submit, vitals) as address:
        yield address
