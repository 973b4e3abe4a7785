"""Running a web application on a thread of its own."""

import asyncio
import errno
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from aiohttp import web

from gridtwin.errors import InputError

_log = logging.getLogger(__name__)


def listen(host: str, port: int | None, usual_port: int, section: str) -> socket.socket:
    """Without a port it takes the usual one, or any free one if that is busy."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, usual_port if port is None else port), family=family)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise InputError(
                f"Cannot listen on {host}, port {port or usual_port}: {error.strerror}. "
                f"Check {section}.host and {section}.port."
            ) from None
        if port is not None:
            raise InputError(
                f"Port {port} on {host} is in use. Choose another {section}.port, "
                "or 0 for any free one."
            ) from None
    _log.info("Port %d is in use, so a free one takes its place", usual_port)
    return listen(host, 0, usual_port, section)


def address_of(listener: socket.socket) -> str:
    """Where a browser on this machine finds it."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


@contextmanager
def serving(app: web.Application, listener: socket.socket) -> Iterator[None]:
    with closing(listener), closing(asyncio.new_event_loop()) as loop:
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        thread = threading.Thread(target=loop.run_forever, name="web", daemon=True)
        thread.start()

        async def start() -> None:
            await runner.setup()
            await web.SockSite(runner, listener).start()

        try:
            asyncio.run_coroutine_threadsafe(start(), loop).result()
            yield
        finally:
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
