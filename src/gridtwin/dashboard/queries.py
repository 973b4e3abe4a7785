"""Reading a request's query, and writing an answer."""

from aiohttp import web

from gridtwin.dashboard.views import View
from gridtwin.storage.reading import END_NS
from gridtwin.textio.strict_json import strict_json

ROUNDING_NS = 1000
"""The page's times are milliseconds in doubles."""


def answer(view: View) -> web.Response:
    return web.Response(text=strict_json(view), content_type="application/json")


def number(request: web.Request, name: str) -> float | None:
    if name not in request.query:
        return None
    try:
        if abs(value := float(request.query[name])) < END_NS / 1e6:
            return value
    except ValueError:
        pass
    raise web.HTTPBadRequest(text=f"{name} is {request.query[name]!r:.40}. It must be a number.")


def time_ns(request: web.Request, name: str) -> int | None:
    """Rounded up, so that an instant that the page names is not after it."""
    time_ms = number(request, name)
    return None if time_ms is None else max(round(time_ms * 1e6), 0) + ROUNDING_NS
