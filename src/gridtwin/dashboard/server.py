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

import numpy as np
from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import TypeAdapter, ValidationError

from gridtwin.analytics.limits import limits_of
from gridtwin.analytics.pmu_counts import pmu_states
from gridtwin.analytics.settings import WatchSettings
from gridtwin.arrays import IntArray, no_rows
from gridtwin.dashboard import event_views, guard, queries, verdict, views
from gridtwin.dashboard.controls import Controls, changes_in_force, swings
from gridtwin.dashboard.event_log import UNWATCHED_NS, EventLog
from gridtwin.dashboard.history import History
from gridtwin.dashboard.inflow import Inflow
from gridtwin.dashboard.moments import Moment, Point, columns, point_of
from gridtwin.dashboard.outages import Outages
from gridtwin.dashboard.queries import answer
from gridtwin.dashboard.settings import DashboardSettings
from gridtwin.dashboard.views import View
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import GridEvent
from gridtwin.storage.reading import END_NS
from gridtwin.storage.tables import PMU_HEALTH
from gridtwin.storage.watched import stored_events
from gridtwin.textio.strict_json import strict_json
from gridtwin.transport.control import EventTable

PAGE = Path(__file__).with_name("page")
_DRAIN_S = 0.1
_CHART_POINTS = 1200
_MAX_BODY_BYTES = 4096
_REREAD_S = 30.0
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_NO_ESTIMATE: View = {"refusal": "There is no estimate to start from."}
_log = logging.getLogger(__name__)
_Value = TypeVar("_Value")


class PageServer:
    def __init__(
        self,
        settings: DashboardSettings,
        watch: WatchSettings,
        inflow: Inflow,
        history: History,
        controls: Controls,
    ) -> None:
        self._settings, self._inflow = settings, inflow
        self._history, self._controls = history, controls
        self._fleet, self._reference = inflow.fleet, inflow.reference.row
        network = self._fleet.network
        try:
            self._limits = limits_of(network, watch)
        except InputError as error:
            _log.warning("The page shows the case's own limits. %s", error)
            watch = WatchSettings()
            self._limits = limits_of(network, watch)
        self._outages = Outages(network, inflow.reference, watch)
        grid = views.grid_view(self._fleet, self._reference, self._limits)
        # A page that finds this changed, after a restart, loads itself again.
        self._version = hashlib.sha256(strict_json(grid).encode()).hexdigest()[:16]
        self._grid = strict_json(grid | {"page": self._version})
        self._shown: tuple[object, View] = None, {}
        self._loading: dict[str, asyncio.Task[None]] = {}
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
                web.get("/api/events", self._get_events),
                web.get("/api/marks", self._get_marks),
                web.get("/api/what-if", self._get_what_if),
                web.get("/api/outages", self._get_outages),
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
        self._outages.close()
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
        inflow, bus, run = self._inflow, self._bus(request), self._run(request)
        monitor, live = inflow.monitors.get(run), "at" not in request.query
        view: View = {"run": run, "age_s": inflow.age_s(run), "controls": self._controls_view(run)}
        view |= {"page": self._version, "problem": inflow.problem, "trouble": inflow.troubles()}
        if monitor and monitor.moments:
            view["newest_ms"] = monitor.moments[-1].time_ns / 1e6
        moment, events, opened = await self._find(request, view)
        if moment is None:
            return answer(view)
        fleet = self._calibrated(run, moment)
        if self._shown[0] != (moment, opened.tobytes()):
            shown = views.moment_view(fleet, moment, opened, self._limits.rating_mva)
            self._shown = (moment, opened.tobytes()), shown
        view["moment"] = self._shown[1]
        view["bus"] = views.bus_view(fleet, moment, bus, opened, self._reference)
        doubt, now_ns = verdict.doubt_about(moment.estimate), moment.time_ns
        if monitor and live:
            since_ns = queries.time_ns(request, "since") or END_NS
            newer = takewhile(lambda one: one.time_ns > since_ns, reversed(monitor.moments))
            view["series"] = columns([point_of(one, bus, self._reference) for one in newer][::-1])
            view["latency_ms"] = monitor.latency_ms
            view["passed"] = monitor.throughput.share_passed()
            doubt, now_ns = monitor.throughput.doubt(), now_ns + round(inflow.age_s(run) * 1e9)
        watched = inflow.log(run).watched(moment.time_ns)
        if not watched and not live:
            query = PMU_HEALTH, run, moment.time_ns, dict[str, list[str]]()
            said_ns = await self._read(view, self._history.store.latest_ns, *query)
            watched = moment.time_ns - (said_ns or 0) < UNWATCHED_NS
        holding = [event for event in events if event.end_ns is None]
        lasting = event_views.lasting_view(fleet, holding, moment.estimate.main.distrusted)
        view["events"] = event_views.list_view(fleet.network, events, now_ns)
        view["lasting"] = lasting | {"open": opened, "check": bool(doubt), "events": len(holding)}
        view["verdict"] = {
            "grid": verdict.grid_verdict(events, now_ns, watched),
            "estimate": verdict.estimate_verdict(moment.estimate, holding, doubt),
        }
        return answer(view)

    async def _find(
        self, request: web.Request, view: View
    ) -> tuple[Moment | None, list[GridEvent], IntArray]:
        """The moment that a request names, the list of events then, and the open branches."""
        run, at_ns = self._run(request), queries.time_ns(request, "at")
        least_ns = (queries.time_ns(request, "not_before") or 0) - 2 * queries.ROUNDING_NS
        monitor = self._inflow.monitors.get(run)
        moment = monitor.moment_at(at_ns or END_NS, least_ns) if monitor else None
        if moment is None and at_ns is not None:
            moment = await self._read(view, self._history.moment, run, at_ns, least_ns)
            view["stored"] = True
        if moment is None:
            return None, [], no_rows()
        log = await self._log_of(run, wait=at_ns is not None and bool(view.get("stored")))
        events = log.as_of(at_ns and moment.time_ns)
        tripped = (event for event in events if event.kind == "line_open" and event.end_ns is None)
        found = np.array(event_views.branch_rows(self._fleet.network, tripped), np.int64)
        return moment, events, np.union1d(moment.estimate.snapshot.open_branches, found)

    async def _log_of(self, run: str, *, wait: bool) -> EventLog:
        """With what the store has, which the present does not wait for."""
        log, now_s = self._inflow.log(run), self._inflow.clock_s()

        async def load() -> None:
            try:
                events = await self._read({}, self._stored_events, run)
                log.add(events or (), stored=True)
                # The stream brings all that happens from here on.
                complete = events is not None and run in self._inflow.monitors
                log.read_s = math.inf if complete else now_s
            finally:
                del self._loading[run]

        if run not in self._loading and now_s - log.read_s > _REREAD_S:
            self._loading[run] = asyncio.create_task(load())
        if wait and run in self._loading:
            await asyncio.shield(self._loading[run])
        return log

    def _stored_events(self, run: str) -> list[GridEvent]:
        return list(stored_events(self._history.store, run))

    async def _get_events(self, request: web.Request) -> web.Response:
        """Every event of a run, however many."""
        run, view = self._run(request), View(problem=None)
        events = {one.id: one for one in await self._read(view, self._stored_events, run) or ()}
        for event in self._inflow.log(run).events.values():
            if event.id not in events or events[event.id].end_ns is None:
                events[event.id] = event
        ordered = sorted(events.values(), key=lambda event: event.start_ns)
        return answer(view | {"run": run, "events": [event.as_json() for event in ordered]})

    async def _get_marks(self, request: web.Request) -> web.Response:
        log = await self._log_of(self._run(request), wait=False)
        return answer({"marks": event_views.marks_view(log.events.values())})

    async def _get_what_if(self, request: web.Request) -> web.Response:
        if (branch := queries.number(request, "branch")) is None:
            raise web.HTTPBadRequest(text="Name the branch by its row, as branch=0.")
        moment, _, opened = await self._find(request, {})
        if moment is None:
            return answer(_NO_ESTIMATE)
        network = self._calibrated(self._run(request), moment).best_network
        return answer(await self._outages.what_if(network, moment, opened, int(branch)))

    async def _get_outages(self, request: web.Request) -> web.Response:
        moment, _, opened = await self._find(request, {})
        run, live = self._run(request), "at" not in request.query
        if moment is None:
            return answer(_NO_ESTIMATE)
        network = self._calibrated(run, moment).best_network
        return answer(await self._outages.worst(run, network, moment, opened, live))

    async def _get_series(self, request: web.Request) -> web.Response:
        """The charts from `start` to `end`: from memory as far as it goes, and else the store."""
        run, bus = request.query.get("run", ""), self._bus(request)
        start_ns, end_ns = (
            queries.time_ns(request, "start") or 0,
            queries.time_ns(request, "end") or 0,
        )
        step_ns = math.ceil(max(end_ns - start_ns, 10**9) / _CHART_POINTS / 1e6) * 10**6
        monitor = self._inflow.monitors.get(run)
        moments = list(monitor.moments) if monitor else []
        recent = {m.time_ns // step_ns: m for m in moments if start_ns <= m.time_ns <= end_ns}
        points = [point_of(moment, bus, self._reference) for moment in recent.values()]
        span_ns = start_ns, min(end_ns, moments[0].time_ns - 1 if moments else end_ns)
        view: View = {"problem": None}
        if span_ns[0] <= span_ns[1]:
            estimators = request.query.getall("estimator", ["wls"])
            query = run, bus, estimators, span_ns, step_ns, queries.number(request, "near") or 0
            stored: list[Point] | None = await self._read(view, self._history.points, *query)
            points[:0] = stored or []
        return answer(view | {"series": columns(points)})

    async def _get_health(self, request: web.Request) -> web.Response:
        """The pipeline's figures now, and the PMUs' now or `at` a time."""
        inflow, run, at_ns = self._inflow, self._run(request), queries.time_ns(request, "at")
        view: View = {"backlog": inflow.backlog()}
        if monitor := inflow.monitors.get(run):
            now_s = inflow.clock_s()
            view["frames_per_s"], view["estimates_per_s"] = monitor.throughput.rates(now_s)
            view["stages"] = monitor.throughput.latencies_ms(now_s)
            if at_ns is None:
                view["pmus"] = views.pmus_view(monitor.pmus.counts, monitor.pmus.delay_ms)
        if at_ns is not None and (then := await self._read(view, self._history.pmus, run, at_ns)):
            view["pmus"] = views.pmus_view(*then)
        if "pmus" in view:
            events = (await self._log_of(run, wait=at_ns is not None)).as_of(at_ns)
            states = pmu_states(self._fleet, (one for one in events if one.end_ns is None))
            view["states"], view["silent"] = states, np.flatnonzero(np.array(states) == "silent")
        return answer(view)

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
        return answer(view | {"runs": runs})

    async def _get_scenario(self, request: web.Request) -> web.Response:
        report = self._controls.report(self._run(request))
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
        return answer({"refusal": await self._controls.ask(self._run(request), event)})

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

    def _calibrated(self, run: str, moment: Moment) -> Fleet:
        return self._inflow.models.calibrated(self._fleet, run, moment.estimate.snapshot.slot)

    def _run(self, request: web.Request) -> str:
        return request.query.get("run") or self._inflow.current or ""

    def _bus(self, request: web.Request) -> int:
        row = queries.number(request, "bus") or 0
        # A page that outlived a change of grid must get far enough to notice it.
        return min(max(int(row), 0), len(self._fleet.network.buses) - 1)


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.Response:
        kind = _TYPES.get(path.suffix, "text/plain")
        return web.Response(body=path.read_bytes(), content_type=kind, charset="utf-8")

    return send
