"""A service's line of progress in its log."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


@contextmanager
def reporting(describe: Callable[[], str], every_s: float = 10.0) -> Iterator[None]:
    """Log `describe()` now and then, if it has changed."""
    done = threading.Event()

    def report() -> None:
        previous = describe()
        while not done.wait(every_s):
            if (line := describe()) != previous:
                _log.info("%s", line)
            previous = line

    threading.Thread(target=report, name="report", daemon=True).start()
    try:
        yield
    finally:
        done.set()
