"""Serving a service's /healthz and /metrics, and telling the page of its troubles."""

import logging
import secrets
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from aiohttp import web

from gridtwin.errors import GridtwinError
from gridtwin.processors.summary import Summary
from gridtwin.services.metrics import Metric, Vitals
from gridtwin.services.reporting import beside
from gridtwin.services.serving import address_of, listen, serving
from gridtwin.services.settings import Settings
from gridtwin.transport.health import SAID_EVERY_S, Health
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.settings import KafkaSettings
from gridtwin.troubles import Troubles

USUAL_PORTS = {"produce": 8051, "process": 8052, "write": 8053, "watch": 8054}
_log = logging.getLogger(__name__)


@contextmanager
def serving_vitals(
    settings: Settings, service: str, troubles: Troubles | None = None
) -> Iterator[Vitals]:
    vitals, app = Vitals(service, troubles), web.Application()
    app.add_routes(vitals.routes())
    listener = listen(settings.metrics.host, settings.metrics.port, USUAL_PORTS[service], "metrics")
    with serving(app, listener), beside(_tell, settings.kafka, vitals):
        _log.info("/healthz and /metrics are at %s", address_of(listener))
        yield vitals


def _tell(kafka: KafkaSettings, vitals: Vitals, done: threading.Event) -> None:
    """A service that stays healthy never connects for this."""
    instance, said, outbox = secrets.token_hex(4), None, None
    try:
        with ExitStack() as stack:
            while not done.wait(SAID_EVERY_S):
                trouble = vitals.trouble() if vitals.working else None
                if not (trouble or said):
                    continue
                if not (trouble and said):
                    _log.info("%s", f"Not healthy. {trouble}" if trouble else "Healthy again.")
                outbox = outbox or stack.enter_context(closing(Outbox(kafka, done)))
                # While the broker is away, only the latest word matters.
                if outbox.confirmed() == outbox.sent:
                    health = Health(service=vitals.service, instance=instance, trouble=trouble)
                    outbox.send("health", 0, None, health.model_dump_json().encode())
                said = trouble
    except GridtwinError as error:
        if not done.is_set():
            _log.error("The page will not hear of this service's health. %s", error)


def summary_metrics(summary: Summary) -> list[Metric]:
    checks = {verdict.name.lower(): count for verdict, count in summary.verdicts.items()}
    recent = summary.recent_latency
    latency_s = {f"p{rank}": recent.percentile_ms(rank) / 1e3 for rank in (50, 99)}
    return [
        Metric("gridtwin_estimates_total", "Snapshots estimated.", summary.estimates),
        Metric("gridtwin_frames_total", "Frames by their fate.", summary.frames.as_dict(), "fate"),
        Metric("gridtwin_checks_total", "Chi-square tests by verdict.", checks, "verdict"),
        Metric(
            "gridtwin_latency_seconds",
            "From a snapshot's last frame to its estimate, over the last 5 to 10 seconds.",
            latency_s,
            "percentile",
        ),
    ]


def sent_metric(frames: int) -> Metric:
    return Metric("gridtwin_frames_sent_total", "Frames published.", frames)


def backlog_metric(records: int) -> Metric:
    return Metric("gridtwin_backlog_records", "Records that wait for the aligner.", records)


def stream_metric(counts: Mapping[str, int]) -> Metric:
    return Metric("gridtwin_c37118_total", "Devices' frames by their fate.", counts, "fate")
