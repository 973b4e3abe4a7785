"""Who may see the page and who may work its controls.

A site in the operator's browser can send requests here, and by pointing its own name at this
machine can even read the answers. So the host name is checked on every request, and the origin
on every change.
"""

import hmac
import ipaddress
from urllib.parse import unquote_to_bytes, urlsplit

from aiohttp import web

from gridtwin.dashboard.settings import DashboardSettings

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def check_host(request: web.Request, settings: DashboardSettings) -> None:
    try:
        name = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
    except ValueError:
        name = ""
    known = {"localhost", settings.host.lower(), *map(str.lower, settings.allowed_hosts)}
    # An address cannot be pointed elsewhere, so one that reaches an open server is its own.
    if name in known or is_loopback(name) or (_is_address(name) and not is_loopback(settings.host)):
        return
    raise web.HTTPForbidden(
        text=f"This dashboard does not go by the name {name!r:.100}. "
        "If it should, add the name to dashboard.allowed_hosts."
    )


def check_control(request: web.Request, settings: DashboardSettings) -> None:
    if not settings.controls:
        raise web.HTTPForbidden(text="The controls are switched off by dashboard.controls.")
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "")
    elsewhere = origin is not None and origin.lower().partition("://")[2] != host.lower()
    if elsewhere or request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        raise web.HTTPForbidden(text="The controls take requests only from the page itself.")
    # No browser sends this type to another origin without first asking, which is never granted.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send the event as application/json.")
    if settings.token is not None:
        wanted = f"Bearer {settings.token.get_secret_value()}".encode()
        given = request.headers.get("Authorization", "").encode(errors="replace")
        # The page percent-encodes it, because a browser sends only Latin-1 in a header.
        if not any(hmac.compare_digest(form, wanted) for form in (given, unquote_to_bytes(given))):
            raise web.HTTPUnauthorized(
                text="The controls need the token that is set as dashboard.token.",
                headers={"WWW-Authenticate": "Bearer"},
            )


def is_loopback(host: str) -> bool:
    return host == "localhost" or (_is_address(host) and ipaddress.ip_address(host).is_loopback)


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
