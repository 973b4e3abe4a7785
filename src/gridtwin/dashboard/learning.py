"""The routes of what was learnt, and of slow inputs."""

import asyncio

from aiohttp import web

from gridtwin.dashboard import guard
from gridtwin.dashboard.inflow import Inflow
from gridtwin.dashboard.queries import answer
from gridtwin.dashboard.settings import DashboardSettings
from gridtwin.errors import GridtwinError
from gridtwin.fleet.calibration_files import calibration_text
from gridtwin.model.learning.scada import entries_of
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.slow import MAX_BYTES, SlowReadings, SlowRecord, decode_slow

_NAMED = 20


class LearningRoutes:
    def __init__(self, settings: DashboardSettings, inflow: Inflow) -> None:
        self._settings, self._inflow, self._fleet = settings, inflow, inflow.fleet

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/learnt", self._get_learnt),
            web.get("/api/calibration", self._get_calibration),
            web.post("/api/slow", self._post_slow),
        ]

    def _model(self, request: web.Request) -> LiveModel | None:
        run = request.query.get("run") or self._inflow.current or ""
        return self._inflow.models.at(self._fleet, run)

    async def _get_learnt(self, request: web.Request) -> web.Response:
        if (model := self._model(request)) is None:
            return answer({"revision": None})
        progress, settings = model.progress, self._settings
        return answer(
            {
                "run": model.run,
                "revision": model.revision,
                "time_ms": 1e3 * model.revision / self._fleet.rate_hz,
                "state": progress.state,
                "frozen": progress.frozen,
                "calibrated": model.calibration is not None,
                "suspects": progress.suspects,
                "distrusted": [self._fleet.channel_label(row) for row in model.distrusted[:_NAMED]],
                "scada_used": progress.scada_used,
                "scada_distrusted": progress.scada_distrusted,
                "marked_open": progress.marked_open,
                "controls": settings.controls,
                "token": settings.token is not None,
            }
        )

    async def _get_calibration(self, request: web.Request) -> web.Response:
        if (model := self._model(request)) is None or model.calibration is None:
            raise web.HTTPNotFound(text="No calibration has been learnt in this run.")
        text = await asyncio.to_thread(calibration_text, self._fleet, model.calibration)
        return web.Response(text=text, content_type="application/toml")

    async def _post_slow(self, request: web.Request) -> web.Response:
        """All of it is taken, or none."""
        guard.check_control(request, self._settings)
        body = await request.clone(client_max_size=MAX_BYTES).read()
        try:
            self._inflow.send_slow(await asyncio.to_thread(self._checked, body))
        except GridtwinError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        return answer({"sent": True})

    def _checked(self, body: bytes) -> SlowRecord:
        record = decode_slow(body)
        for row in record.rows if isinstance(record, SlowReadings) else ():
            list(entries_of(row, self._fleet.network))
        return record
