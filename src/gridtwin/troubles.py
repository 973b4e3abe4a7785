"""Why a service is not healthy, for its log, its /healthz and the page."""

import logging
import math
import threading
import time
from collections.abc import Callable

LASTS_S = 15.0
"""Long enough for a probe to see a loss that took an instant."""
_LOG_EVERY_S = 30.0
_MOST_SHOWN = 4
_log = logging.getLogger(__name__)


class Troubles:
    """Holds the latest words on each subject. Any thread may use it."""

    def __init__(self, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._clock_s = clock_s
        self._lock = threading.Lock()
        self._noted: dict[str, tuple[str, float]] = {}
        self._logged_s: dict[str, float] = {}

    def note(self, subject: str, words: str, lasts_s: float = LASTS_S) -> None:
        """It stands until it is cleared or its time is up. The log gets it only now and then."""
        with self._lock:
            now_s = self._clock_s()
            self._noted[subject] = words, now_s + lasts_s
            if now_s >= self._logged_s.get(subject, -math.inf) + _LOG_EVERY_S:
                self._logged_s[subject] = now_s
                _log.warning("%s", words)

    def stand(self, subject: str, words: str) -> None:
        """For what does not pass by itself."""
        self.note(subject, words, math.inf)

    def clear(self, subject: str) -> None:
        with self._lock:
            self._noted.pop(subject, None)

    def current(self) -> str | None:
        with self._lock:
            now_s = self._clock_s()
            standing = [words for words, end_s in self._noted.values() if end_s > now_s]
        more = len(standing) - _MOST_SHOWN
        return " ".join(standing[:_MOST_SHOWN] + [f"The log has {more} more."] * (more > 0)) or None
