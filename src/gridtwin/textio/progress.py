"""Progress bars on standard error, for long jobs."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import rich.progress
from rich.console import Console
from rich.markup import escape

log = logging.getLogger(__name__)
_LOG_EVERY_S = 10
Progress = Callable[[float], None]
"""Told which fraction of a job is done."""


@contextmanager
def progress_bar(
    label: str, shown: bool = True, quiet_s: float = _LOG_EVERY_S
) -> Iterator[Callable[..., None]]:
    """Yields a function of the fraction done and any remark.

    Without a terminal it logs now and then, once `quiet_s` has passed.
    """
    console, due_s = Console(stderr=True), time.monotonic() + quiet_s
    columns = rich.progress.Progress.get_default_columns()
    bar = rich.progress.Progress(*columns, "{task.fields[remark]}", console=console, transient=True)
    task = bar.add_task(escape(label), total=1, remark="")

    def report(fraction: float, remark: str = "") -> None:
        nonlocal due_s
        if shown and (console.is_terminal or console.is_jupyter):
            # Started late, so that it does not cut through the log lines that precede the work.
            if not bar.live.is_started:
                cleanup.enter_context(bar)
            bar.update(task, completed=fraction, remark=remark)
        elif shown and time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_EVERY_S
            log.info("%s: %.0f%%%s", label, 100 * fraction, remark and f", {remark}")

    with ExitStack() as cleanup:
        yield report
