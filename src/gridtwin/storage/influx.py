"""Estimates in InfluxDB."""

import logging
from collections.abc import Callable, Sequence

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.results import Result
from gridtwin.storage.influx_client import InfluxClient, UnavailableError
from gridtwin.storage.line_protocol import render
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.storage.tables import SCHEMA_VERSION, Tabulator

_LINES_A_REQUEST = 10_000
_TOO_LARGE = 413
_REFUSED = (400, 422)
_log = logging.getLogger(__name__)


class InfluxStore:
    """Writes synchronously: when `write` returns, the points are stored."""

    def __init__(
        self,
        fleet: Fleet,
        settings: InfluxSettings,
        storage: StorageSettings,
        clock_ns: Callable[[], int],
    ) -> None:
        self.tabulator = Tabulator(fleet, storage.bus_rate_hz)
        self.refused_requests = 0
        self._rate_hz = fleet.rate_hz
        self._settings = settings
        self._retention_s = storage.retention_hours * 3600
        self._clock_ns = clock_ns
        self.client = InfluxClient(settings)
        self._prepared = False

    def write(self, results: Sequence[Result], truths: Sequence[tuple[str, Truth]] = ()) -> None:
        """Store everything, or raise UnavailableError."""
        try:
            if not self._prepared:
                self._prepare()
            self._prepared = True
            for database in (self._settings.database, self.client.archive):
                rows = self.tabulator.rows(
                    (one for one in results if self._home(_dating_slot(one)) == database),
                    (one for one in truths if self._home(one[1].slot) == database),
                )
                lines = [line for table in rows for line in render(table, rows[table])]
                for start in range(0, len(lines), _LINES_A_REQUEST):
                    self._send(database, lines[start : start + _LINES_A_REQUEST])
        except UnavailableError:
            # The server may come back without its data.
            self._prepared = False
            raise

    def close(self) -> None:
        self.client.close()

    def _home(self, slot: int | None) -> str:
        """InfluxDB drops points older than the retention, so old dates go where nothing expires."""
        if slot is None or not self._retention_s:
            return self._settings.database
        age_s = (self._clock_ns() - slot_time_ns(slot, self._rate_hz)) / NANOSECONDS
        return self.client.archive if age_s > self._retention_s / 2 else self._settings.database

    def _prepare(self) -> None:
        self.client.ensure_database(self.client.archive, 0)
        # Kept where nothing expires, for both databases.
        stored = self.client.query(
            'SELECT last("version") AS "version" FROM "schema"', archive=True
        )
        if stored and stored[0]["version"] != SCHEMA_VERSION:
            raise InputError(
                f"Database {self._settings.database} has schema version {stored[0]['version']}. "
                f"This gridtwin writes version {SCHEMA_VERSION}: choose another influx.database."
            )
        self.client.ensure_database(self._settings.database, self._retention_s)
        if not stored:
            self._send(
                self.client.archive, [f"schema version={SCHEMA_VERSION}i {self._clock_ns()}"]
            )

    def _send(self, database: str, lines: list[str]) -> None:
        try:
            self.client.write(database, lines)
        except UnavailableError as error:
            if error.status == _TOO_LARGE and len(lines) > 1:
                self._send(database, lines[: len(lines) // 2])
                self._send(database, lines[len(lines) // 2 :])
            elif error.status in (*_REFUSED, _TOO_LARGE):
                # It has stored the other lines, and would refuse these again.
                self.refused_requests += 1
                _log.error("InfluxDB refused some points, which stay in Kafka only: %s", error)
            else:
                raise


def _dating_slot(result: Result) -> int | None:
    return result.receipt.slot if result.estimate else None
