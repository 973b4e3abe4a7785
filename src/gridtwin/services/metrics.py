"""A service's /healthz and /metrics, in Prometheus's text format."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import psutil
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gridtwin.troubles import Troubles

_STARTING = "Starting, or waiting for Kafka."


@dataclass(frozen=True)
class Metric:
    """A counter if its name ends in _total, and else a gauge."""

    name: str
    meaning: str
    value: float | Mapping[str, float]
    label: str = ""
    """What the keys of `value` are."""


class Vitals:
    """A service fills this in once it is at work. Both calls are made on the server's thread."""

    def __init__(self, service: str, troubles: Troubles | None = None) -> None:
        self.service = service
        self.troubles = troubles or Troubles()
        self.working = False
        self.metrics: Callable[[], Iterable[Metric]] = tuple
        self._states: Sequence[Callable[[], str | None]] = [lambda: _STARTING]

    def at_work(
        self, metrics: Callable[[], Iterable[Metric]], *states: Callable[[], str | None]
    ) -> None:
        """`states` tell of troubles that are asked for, beside those that are noted."""
        self.metrics, self._states, self.working = metrics, states, True

    def trouble(self) -> str | None:
        said = (*(state() for state in self._states), self.troubles.current())
        return " ".join(filter(None, said)) or None

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/healthz", self._health), web.get("/metrics", self._metrics)]

    async def _health(self, _: web.Request) -> web.Response:
        trouble = self.trouble()
        answer = {"service": self.service, "healthy": trouble is None, "trouble": trouble}
        return web.json_response(answer, status=200 if trouble is None else 503)

    async def _metrics(self, _: web.Request) -> web.Response:
        kind = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(self), headers=kind)

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        # The library's own collector of the process's figures works on Linux alone.
        process, healthy = psutil.Process(), {self.service: self.trouble() is None}
        for metric in (
            Metric("gridtwin_healthy", "What /healthz says.", healthy, "service"),
            Metric("process_cpu_seconds_total", "Processor time.", sum(process.cpu_times()[:2])),
            Metric("process_resident_memory_bytes", "Memory in use.", process.memory_info().rss),
            *self.metrics(),
        ):
            kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
            family = kind(metric.name, metric.meaning, labels=metric.label.split())
            values = metric.value if isinstance(metric.value, Mapping) else {"": metric.value}
            for key, value in values.items():
                family.add_metric([key], value if math.isfinite(value) else math.nan)
            yield family
