"""Showing how far a training run has come."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridtwin.textio.progress import progress_bar


@contextmanager
def training_progress(label: str, steps: int) -> Iterator[Callable[[int, float], None]]:
    """Yields a function of the step and the validation error."""

    def report(step: int, validation_mse: float) -> None:
        error = "" if math.isnan(validation_mse) else f", validation MSE {validation_mse:.2e}"
        show(step / steps, f"step {step} of {steps}{error}")

    with progress_bar(label, quiet_s=0) as show:
        yield report
