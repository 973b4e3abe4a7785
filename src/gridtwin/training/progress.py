"""Showing how far a training run has come."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress

log = logging.getLogger(__name__)
_LOG_EVERY_S = 10


@contextmanager
def training_progress(label: str, steps: int) -> Iterator[Callable[[int, float], None]]:
    """Yields a function of the step and the validation error. Without a terminal it logs."""
    console = Console(stderr=True)
    visible = console.is_terminal or console.is_jupyter
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, "{task.fields[error]}", console=console, transient=True)
    task, logged_at = bar.add_task(escape(label), total=steps, error=""), -math.inf

    def report(step: int, validation_mse: float) -> None:
        nonlocal logged_at
        error = "" if math.isnan(validation_mse) else f"validation MSE {validation_mse:.2e}"
        if visible:
            # Started late, so that it does not cut through the log lines that precede training.
            bar.start()
            bar.update(task, completed=step, error=error)
        elif time.monotonic() - logged_at >= _LOG_EVERY_S:
            logged_at = time.monotonic()
            log.info("%s: step %d of %d%s", label, step, steps, error and f", {error}")

    try:
        yield report
    finally:
        if visible:
            bar.stop()
