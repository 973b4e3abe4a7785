"""What the commands that serve the page have in common."""

import os
import subprocess
import sys
from typing import Annotated

import typer

HostFlag = Annotated[
    str | None, typer.Option("--host", help="Where the page listens.", show_default="127.0.0.1")
]
PortFlag = Annotated[
    int | None,
    typer.Option("--port", help="The page's port; 0 takes any.", show_default="8050, if free"),
]


def open_browser(address: str) -> None:
    """Show the page if there is a screen. With none, Python would start a browser in the terminal.

    From a process of its own, so that the browser neither prints here nor ends with Ctrl-C.
    """
    screen = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if screen or sys.platform in ("darwin", "win32"):
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-m", "webbrowser", "-t", address]
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
