"""Serving a service's /healthz and /metrics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from gridtwin.processors.summary import Summary
from gridtwin.services.metrics import Metric, Vitals
from gridtwin.services.serving import address_of, listen, serving
from gridtwin.services.settings import Settings

USUAL_PORTS = {"produce": 8051, "process": 8052, "write": 8053}
_log = logging.getLogger(__name__)


@contextmanager
def serving_vitals(settings: Settings, service: str) -> Iterator[Vitals]:
    vitals, app = Vitals(service), web.Application()
    app.add_routes(vitals.routes())
    listener = listen(settings.metrics.host, settings.metrics.port, USUAL_PORTS[service], "metrics")
    with serving(app, listener):
        _log.info("/healthz and /metrics are at %s", address_of(listener))
        yield vitals


def summary_metrics(summary: Summary) -> list[Metric]:
    checks = {verdict.name.lower(): count for verdict, count in summary.verdicts.items()}
    latency_s = {f"p{rank}": summary.latency.percentile_ms(rank) / 1e3 for rank in (50, 99)}
    return [
        Metric("gridtwin_estimates_total", "Snapshots estimated.", summary.estimates),
        Metric("gridtwin_frames_total", "Frames by their fate.", summary.frames.as_dict(), "fate"),
        Metric("gridtwin_checks_total", "Chi-square tests by verdict.", checks, "verdict"),
        Metric(
            "gridtwin_latency_seconds",
            "From a snapshot's last frame to its estimate, since the start.",
            latency_s,
            "percentile",
        ),
    ]


def sent_metric(frames: int) -> Metric:
    return Metric("gridtwin_frames_sent_total", "Frames published.", frames)


def backlog_metric(records: int) -> Metric:
    return Metric("gridtwin_backlog_records", "Records that wait for the aligner.", records)
