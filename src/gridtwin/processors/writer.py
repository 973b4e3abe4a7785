"""From the estimates and truth topics to InfluxDB: write, then commit."""

import logging
import threading
import time

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.result_records import decode_result, decode_truth
from gridtwin.phasors.wire import RecordError
from gridtwin.processors.summary import Latencies, Summary
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.influx_client import UnavailableError
from gridtwin.transport.reader import GroupReader

SERVICE = "write"
_RETRY_S = 1.0
_WARN_EVERY_S = 10.0
_log = logging.getLogger(__name__)


class Writer:
    """A record read twice rewrites the same points, so a crash loses and doubles nothing."""

    def __init__(self, fleet: Fleet, reader: GroupReader, store: InfluxStore) -> None:
        self.summary = Summary()
        self.storing = Latencies()
        """From a result's publication to its being in the database."""
        self.trouble: str | None = None
        """Why nothing is being stored. Any thread may read it."""
        self._fleet = fleet
        self._reader = reader
        self._store = store
        self._warned: dict[str, float] = {}

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self._write_batch()
            except UnavailableError as error:
                self.trouble = f"Waiting for InfluxDB: {error}"
                self._warn("Waiting for InfluxDB, while Kafka keeps the estimates: %s", error)
                self._reader.rewind()
                stop.wait(_RETRY_S)

    def _write_batch(self) -> None:
        results, truths = [], []
        for topic, record in self._reader.poll():
            try:
                if topic == "truth":
                    truths.append(decode_truth(record.value, self._fleet))
                else:
                    results.append(decode_result(record.value, self._fleet))
            except RecordError as error:
                self._warn("Passed over a record that cannot be stored: %s", error)
        self._store.write(results, truths)
        stored_ns, self.trouble = time.time_ns(), None
        self._reader.commit()
        for result in results:
            self.storing.add((stored_ns - result.published_ns) / 1e6)
            self.summary.add(result)

    def _warn(self, message: str, error: Exception) -> None:
        now = time.monotonic()
        if message not in self._warned or now - self._warned[message] >= _WARN_EVERY_S:
            self._warned[message] = now
            _log.warning(message, error)
