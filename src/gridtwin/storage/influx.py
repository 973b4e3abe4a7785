"""Estimates in InfluxDB."""

import logging
import math
from collections.abc import Callable, Sequence

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.pmu_health import PmuHealth
from gridtwin.phasors.results import Result
from gridtwin.storage.influx_client import InfluxClient, UnavailableError
from gridtwin.storage.line_protocol import render
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.storage.tables import SCHEMA_VERSION, TABLES, Tabulator
from gridtwin.storage.watched import Watched, watched_rows
from gridtwin.troubles import Troubles

_LINES_A_REQUEST = 10_000
_REFUSED = (400, 413, 422)
_log = logging.getLogger(__name__)


class InfluxStore:
    """Writes synchronously: when `write` returns, the points are stored."""

    def __init__(
        self,
        fleet: Fleet,
        settings: InfluxSettings,
        storage: StorageSettings,
        clock_ns: Callable[[], int],
        troubles: Troubles | None = None,
    ) -> None:
        self.tabulator = Tabulator(fleet, storage.bus_rate_hz)
        self._troubles = troubles or Troubles()
        self._rate_hz = fleet.rate_hz
        self._settings = settings
        self._wanted_s = self._retention_s = storage.retention_hours * 3600
        self._clock_ns = clock_ns
        self.client = InfluxClient(settings)
        self._prepared = False

    def write(
        self,
        results: Sequence[Result],
        truths: Sequence[tuple[str, Truth]] = (),
        watched: Sequence[Watched] = (),
    ) -> None:
        """Store everything, or raise UnavailableError."""
        try:
            self._prepare()
            for database in (self._settings.database, self.client.archive):
                rows = self.tabulator.rows(
                    (one for one in results if self._home(_dating_slot(one)) == database),
                    (one for one in truths if self._home(one[1].slot) == database),
                )
                here = (one for one in watched if self._watched_home(one) == database)
                rows = {**rows, **watched_rows(here)}
                lines = [line for table in rows for line in render(table, rows[table])]
                for start in range(0, len(lines), _LINES_A_REQUEST):
                    self._send(database, lines[start : start + _LINES_A_REQUEST])
        except UnavailableError:
            # The server may come back without its data.
            self._prepared = False
            raise

    def fleet_of(self, run: str) -> str | None:
        """The fingerprint that a run is stored with, if it is."""
        self._prepare()
        statement = 'SELECT first("fleet") AS "fleet" FROM "wls_check" WHERE "run" = $run'
        rows = (self.client.query(statement, archive=old, run=run) for old in (True, False))
        return next((str(found[0]["fleet"]) for found in rows if found), None)

    def close(self) -> None:
        self.client.close()

    def _home(self, slot: int | None) -> str:
        return self._home_at(None if slot is None else slot_time_ns(slot, self._rate_hz))

    def _watched_home(self, item: Watched) -> str:
        """An event is rewritten when it ends, however old its start is by then."""
        return self._home_at(item.time_ns) if isinstance(item, PmuHealth) else self.client.archive

    def _home_at(self, time_ns: int | None) -> str:
        """InfluxDB drops points older than the retention, so old dates go where nothing expires."""
        if time_ns is None or not self._retention_s:
            return self._settings.database
        age_s = (self._clock_ns() - time_ns) / NANOSECONDS
        return self.client.archive if age_s > self._retention_s / 2 else self._settings.database

    def _prepare(self) -> None:
        if self._prepared:
            return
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
        if self.client.ensure_database(self._settings.database, self._wanted_s):
            self._send(self.client.archive, [f"created by_gridtwin=true {self._clock_ns()}"])
        self._retention_s = self._settle_retention()
        if not stored:
            self._send(
                self.client.archive, [f"schema version={SCHEMA_VERSION}i {self._clock_ns()}"]
            )
        self._prepared = True

    def _settle_retention(self) -> int:
        """Follow the setting unless that could delete, or keep, what belongs to someone else."""
        client, name = self.client, self._settings.database
        actual_s = client.retention_s(name) or 0
        if actual_s == self._wanted_s:
            return actual_s
        measurements = {row["name"] for row in client.query("SHOW MEASUREMENTS")}
        shared = measurements - {table.name for table in TABLES}
        shortens = (self._wanted_s or math.inf) < (actual_s or math.inf)
        if shared or (shortens and not client.query('SELECT * FROM "created"', archive=True)):
            _log.warning(
                "Database %s %s, so it keeps its retention of %s, whatever "
                "storage.retention_hours says. Change that with InfluxDB's own tools.",
                name,
                "also holds others' measurements" if shared else "is not marked as gridtwin's own",
                f"{actual_s / 3600:g} hours" if actual_s else "for ever",
            )
            return actual_s
        client.set_retention(name, self._wanted_s)
        return self._wanted_s

    def _send(self, database: str, lines: list[str]) -> None:
        try:
            self.client.write(database, lines)
        except UnavailableError as error:
            if error.status not in _REFUSED:
                raise
            # Unless it says so, it has stored none of them: version 2 for one line's sake.
            if len(lines) > 1 and "partial write" not in str(error):
                self._send(database, lines[: len(lines) // 2])
                self._send(database, lines[len(lines) // 2 :])
            else:
                self._troubles.note(
                    "refused", f"InfluxDB refused some points, which stay in Kafka only: {error}"
                )


def _dating_slot(result: Result) -> int | None:
    return result.receipt.slot if result.estimate else None
