"""The page's routes.

The page asks for each view when it has drawn the last, so a slow browser gets fewer and a closed
one none: the server keeps nothing for any of them.
"""

import asyncio
import hashlib
import logging
import math
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from pathlib import Path
from typing import TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import TypeAdapter, ValidationError

from gridtwin.dashboard import guard, views
from gridtwin.dashboard.controls import Controls, changes_in_force, swings
from gridtwin.dashboard.history import History
from gridtwin.dashboard.inflow import Inflow
from gridtwin.dashboard.moments import Moment, Point, columns, point_of
from gridtwin.dashboard.settings import DashboardSettings
from gridtwin.dashboard.views import View
from gridtwin.errors import GridtwinError
from gridtwin.storage.reading import END_NS
from gridtwin.textio.strict_json import strict_json
from gridtwin.transport.control import EventTable

PAGE = Path(__file__).with_name("page")
_DRAIN_S = 0.1
_CHART_POINTS = 1200
_MAX_BODY_BYTES = 4096
_ROUNDING_NS = 1000
"""The page's times are milliseconds in doubles."""
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_log = logging.getLogger(__name__)
_Value = TypeVar("_Value")


class PageServer:
    def __init__(
        self, settings: DashboardSettings, inflow: Inflow, history: History, controls: Controls
    ) -> None:
        self._settings, self._inflow = settings, inflow
        self._history, self._controls = history, controls
        self._fleet, self._reference = inflow.fleet, inflow.reference.row
        grid = views.grid_view(self._fleet, self._reference)
        # A page that finds this changed, after a restart, loads itself again.
        self._version = hashlib.sha256(strict_json(grid).encode()).hexdigest()[:16]
        self._grid = strict_json(grid | {"page": self._version})
        self._shown: tuple[Moment | None, View] = None, {}
        # One query at a time, however many browsers ask: the store also has writes to take.
        self._reading = ThreadPoolExecutor(1, "history")

    def app(self, probes: list[web.RouteDef]) -> web.Application:
        """`probes` are the routes of the service's health and metrics."""
        self._probes = {route.path for route in probes}
        app = web.Application(middlewares=[self._guarded], client_max_size=_MAX_BODY_BYTES)
        files = {f"/{path.relative_to(PAGE).as_posix()}": path for path in PAGE.rglob("*.*")}
        files["/"] = files.pop("/index.html")
        app.add_routes(web.get(name, _file(path)) for name, path in files.items())
        app.add_routes(probes)
        app.add_routes(
            [
                web.get("/api/grid", self._get_grid),
                web.get("/api/view", self._get_view),
                web.get("/api/series", self._get_series),
                web.get("/api/health", self._get_health),
                web.get("/api/runs", self._get_runs),
                web.get("/api/scenario", self._get_scenario),
                web.post("/api/control", self._post_control),
            ]
        )
        app.cleanup_ctx.append(self._draining)
        return app

    async def _draining(self, _: web.Application) -> AsyncIterator[None]:
        async def drain() -> None:
            while True:
                try:
                    self._controls.take(self._inflow.drain())
                except Exception:
                    _log.exception("The page passes over results that it cannot show")
                await asyncio.sleep(_DRAIN_S)

        task = asyncio.create_task(drain())
        yield
        task.cancel()
        self._reading.shutdown(wait=False, cancel_futures=True)

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # A scraper may know this service by any name, and learns nothing about the grid.
        if request.path not in self._probes:
            guard.check_host(request, self._settings)
        response = await handler(request)
        response.headers.update(guard.HEADERS)
        return response

    async def _get_grid(self, _: web.Request) -> web.Response:
        return web.Response(text=self._grid, content_type="application/json")

    async def _get_view(self, request: web.Request) -> web.Response:
        """The newest moment with the charts' points after `since`, or the last one up to `at`."""
        inflow, bus, at_ns = self._inflow, self._bus(request), _time_ns(request, "at")
        run = request.query.get("run") or inflow.current or ""
        monitor = inflow.monitors.get(run)
        view: View = {"run": run, "age_s": inflow.age_s(run), "controls": self._controls_view(run)}
        view |= {"page": self._version, "problem": inflow.problem, "trouble": inflow.troubles()}
        moment = monitor.moment_at(at_ns or END_NS) if monitor else None
        if monitor and monitor.moments:
            view["newest_ms"] = monitor.moments[-1].time_ns / 1e6
        if moment is None and at_ns is not None:
            moment = await self._read(view, self._history.moment, run, at_ns)
            view["stored"] = True
        if moment is None:
            return _json(view)
        if self._shown[0] is not moment:
            self._shown = moment, views.moment_view(self._fleet, moment)
        view |= {"moment": self._shown[1], "bus": views.bus_view(self._fleet, moment, bus)}
        entries = monitor.journal.as_of(moment.time_ns) if monitor else []
        view |= views.events_view(entries, moment.time_ns)
        if monitor and at_ns is None:
            since_ns = _time_ns(request, "since") or END_NS
            newer = takewhile(lambda one: one.time_ns > since_ns, reversed(monitor.moments))
            view["series"] = columns([point_of(one, bus, self._reference) for one in newer][::-1])
            view["latency_ms"] = monitor.latency_ms
            view["passed"] = monitor.throughput.share_passed()
        return _json(view)

    async def _get_series(self, request: web.Request) -> web.Response:
        """The charts from `start` to `end`: from memory as far as it goes, and else the store."""
        run, bus = request.query.get("run", ""), self._bus(request)
        start_ns, end_ns = _time_ns(request, "start") or 0, _time_ns(request, "end") or 0
        step_ns = math.ceil(max(end_ns - start_ns, 10**9) / _CHART_POINTS / 1e6) * 10**6
        monitor = self._inflow.monitors.get(run)
        moments = list(monitor.moments) if monitor else []
        recent = {m.time_ns // step_ns: m for m in moments if start_ns <= m.time_ns <= end_ns}
        points = [point_of(moment, bus, self._reference) for moment in recent.values()]
        span_ns = start_ns, min(end_ns, moments[0].time_ns - 1 if moments else end_ns)
        view: View = {"problem": None}
        if span_ns[0] <= span_ns[1]:
            estimators = request.query.getall("estimator", ["wls"])
            query = run, bus, estimators, span_ns, step_ns, _number(request, "near") or 0
            stored: list[Point] | None = await self._read(view, self._history.points, *query)
            points[:0] = stored or []
        return _json(view | {"series": columns(points)})

    async def _get_health(self, request: web.Request) -> web.Response:
        inflow = self._inflow
        view: View = {"backlog": inflow.backlog()}
        if monitor := inflow.monitors.get(request.query.get("run", "")):
            now_s = inflow.clock_s()
            view["frames_per_s"], view["estimates_per_s"] = monitor.throughput.rates(now_s)
            view["stages"] = monitor.throughput.latencies_ms(now_s)
            view["pmus"], view["silent"] = monitor.health.table(), monitor.health.silent()
        return _json(view)

    async def _get_runs(self, _: web.Request) -> web.Response:
        view: View = {"problem": None}
        stored = await self._read(view, self._history.store.runs) or []
        spans = {run.name: (run.first_ns, run.last_ns) for run in stored}
        for name, monitor in self._inflow.monitors.items():
            if monitor.moments:
                ends = (monitor.moments[0].time_ns, monitor.moments[-1].time_ns)
                spans[name] = min(spans.get(name, ends)[0], ends[0]), ends[1]
        runs = [
            {"name": name, "first_ms": first / 1e6, "last_ms": last / 1e6}
            for name, (first, last) in spans.items()
        ]
        return _json(view | {"runs": runs})

    async def _get_scenario(self, request: web.Request) -> web.Response:
        report = self._controls.report(request.query.get("run") or self._inflow.current or "")
        if report is None:
            raise web.HTTPNotFound(text="No simulator has reported on this run.")
        name = {"Content-Disposition": 'attachment; filename="scenario.toml"'}
        return web.Response(text=report.scenario, content_type="application/toml", headers=name)

    async def _post_control(self, request: web.Request) -> web.Response:
        guard.check_control(request, self._settings)
        try:
            event = TypeAdapter(EventTable).validate_json(await request.read())
        except ValidationError:
            raise web.HTTPBadRequest(
                text='Send one event as a JSON object, such as {"kind": "silence", "bus": 12}.'
            ) from None
        run = request.query.get("run") or self._inflow.current or ""
        return _json({"refusal": await self._controls.ask(run, event)})

    def _controls_view(self, run: str) -> View | None:
        report = self._controls.report(run)
        if report is None:
            return None
        return {
            "enabled": self._settings.controls and self._controls.reachable(run),
            "swings": swings(report.scenario),
            "needs_token": self._settings.token is not None,
            "in_force": changes_in_force(report),
        }

    async def _read(
        self, view: View, query: Callable[..., _Value], *arguments: object
    ) -> _Value | None:
        """Ask the store. If it fails, the view says so and the rest of the page goes on."""
        try:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._reading, query, *arguments)
        except GridtwinError as error:
            view["problem"] = f"The history cannot be read. {error}"
            return None

    def _bus(self, request: web.Request) -> int:
        row = _number(request, "bus") or 0
        # A page that outlived a change of grid must get far enough to notice it.
        return min(max(int(row), 0), len(self._fleet.network.buses) - 1)


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.Response:
        kind = _TYPES.get(path.suffix, "text/plain")
        return web.Response(body=path.read_bytes(), content_type=kind, charset="utf-8")

    return send


def _json(view: View) -> web.Response:
    return web.Response(text=strict_json(view), content_type="application/json")


def _number(request: web.Request, name: str) -> float | None:
    if name not in request.query:
        return None
    try:
        if abs(value := float(request.query[name])) < END_NS / 1e6:
            return value
    except ValueError:
        pass
    raise web.HTTPBadRequest(text=f"{name} is {request.query[name]!r:.40}. It must be a number.")


def _time_ns(request: web.Request, name: str) -> int | None:
    time_ms = _number(request, name)
    return None if time_ms is None else max(round(time_ms * 1e6), 0) + _ROUNDING_NS
