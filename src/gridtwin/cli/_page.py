"""Opening the page for whoever started the demo."""

import os
import subprocess
import sys


def open_browser(address: str) -> None:
    """Show the page to a person at a screen, or in the browser that BROWSER names.

    From a process of its own, so that the browser neither prints here nor ends with Ctrl-C.
    """
    desktop = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    screen = desktop or sys.platform in ("darwin", "win32")
    if os.environ.get("BROWSER") or (screen and sys.stderr.isatty()):
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-m", "webbrowser", "-t", address]
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
