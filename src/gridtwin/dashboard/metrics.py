"""A service's /healthz and /metrics, in Prometheus's text format."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import psutil
from aiohttp import web

PATHS = ("/healthz", "/metrics")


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

    def __init__(self, service: str) -> None:
        self.service = service
        self.metrics: Callable[[], Iterable[Metric]] = tuple
        self.trouble: Callable[[], str | None] = lambda: "Starting, or waiting for Kafka."

    def at_work(
        self,
        metrics: Callable[[], Iterable[Metric]],
        trouble: Callable[[], str | None] = lambda: None,
    ) -> None:
        self.metrics, self.trouble = metrics, trouble

    def routes(self) -> list[web.RouteDef]:
        return [web.get(PATHS[0], self._health), web.get(PATHS[1], self._metrics)]

    async def _health(self, _: web.Request) -> web.Response:
        trouble = self.trouble()
        answer = {"service": self.service, "healthy": trouble is None, "trouble": trouble}
        return web.json_response(answer, status=200 if trouble is None else 503)

    async def _metrics(self, _: web.Request) -> web.Response:
        process, healthy = psutil.Process(), {self.service: self.trouble() is None}
        metrics = [
            Metric("gridtwin_healthy", "What /healthz says.", healthy, "service"),
            Metric("process_cpu_seconds_total", "Processor time.", sum(process.cpu_times()[:2])),
            Metric("process_resident_memory_bytes", "Memory in use.", process.memory_info().rss),
            *self.metrics(),
        ]
        kind = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body="".join(map(_render, metrics)).encode(), headers=kind)


def _render(metric: Metric) -> str:
    kind = "counter" if metric.name.endswith("_total") else "gauge"
    values = metric.value if isinstance(metric.value, Mapping) else {"": metric.value}
    lines = [f"# HELP {metric.name} {metric.meaning}", f"# TYPE {metric.name} {kind}"]
    for key, value in values.items():
        text = key.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
        label = f'{{{metric.label}="{text}"}}' if metric.label else ""
        lines.append(f"{metric.name}{label} {float(value) if math.isfinite(value) else 'NaN'}")
    return "\n".join([*lines, ""])
