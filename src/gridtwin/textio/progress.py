"""Progress bars on standard error, for jobs that read long files."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

log = logging.getLogger(__name__)
_LOG_EVERY_S = 10
Progress = Callable[[float], None]
"""Told which fraction of a job is done."""


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Progress]:
    """Yields a function to tell the fraction done. Without a terminal it logs now and then."""
    console = Console(stderr=True)
    if shown and (console.is_terminal or console.is_jupyter):
        with rich.progress.Progress(console=console, transient=True) as bar:
            task = bar.add_task(label, total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
        return
    logged_at = time.monotonic()

    def report(fraction: float) -> None:
        nonlocal logged_at
        if shown and time.monotonic() - logged_at >= _LOG_EVERY_S:
            logged_at = time.monotonic()
            log.info("%s: %.0f%%", label, 100 * fraction)

    yield report
