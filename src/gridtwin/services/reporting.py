"""What a service does on the side, such as its line of progress in the log."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_log = logging.getLogger(__name__)


@contextmanager
def beside(job: Callable[..., None], *arguments: object) -> Iterator[None]:
    """Run a job on a thread. Its last argument is an event that is set when the context ends."""
    done = threading.Event()
    threading.Thread(target=job, args=(*arguments, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def reporting(describe: Callable[[], str], every_s: float = 10.0) -> AbstractContextManager[None]:
    """Log `describe()` now and then, if it has changed."""

    def report(done: threading.Event) -> None:
        previous = describe()
        while not done.wait(every_s):
            if (line := describe()) != previous:
                _log.info("%s", line)
            previous = line

    return beside(report)
