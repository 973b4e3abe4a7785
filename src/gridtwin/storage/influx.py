"""InfluxDB 1.x and 2.x, through the /write and InfluxQL /query routes that they share."""

import json
import logging
from collections.abc import Callable, Sequence
from typing import Any

from influxdb_client import BucketRetentionRules, InfluxDBClient
from influxdb_client.client.exceptions import InfluxDBError
from urllib3.exceptions import HTTPError

from gridtwin.errors import GridtwinError, InputError
from gridtwin.grid.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.results import Result
from gridtwin.storage.line_protocol import render
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.storage.tables import SCHEMA_VERSION, Tabulator

ARCHIVE_SUFFIX = "_archive"
_LINES_A_REQUEST = 10_000
_TOO_LARGE = 413
_REFUSED = (400, 422)
_log = logging.getLogger(__name__)


class UnavailableError(GridtwinError):
    """InfluxDB cannot be used now. The same request may succeed later."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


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
        self._archive = settings.database + ARCHIVE_SUFFIX
        self._prepared = False
        self._client = InfluxDBClient(
            settings.url.rstrip("/"),
            settings.token.get_secret_value() if settings.token else None,
            org=settings.organization,
            timeout=30_000,
            ssl_ca_cert=str(settings.ca_file) if settings.ca_file else None,
        )

    def write(self, results: Sequence[Result], truths: Sequence[tuple[str, Truth]] = ()) -> None:
        """Store everything, or raise UnavailableError."""
        try:
            if not self._prepared:
                self._prepare()
            self._prepared = True
            for database in (self._settings.database, self._archive):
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

    def query(
        self, statement: str, *, archive: bool = False, **values: object
    ) -> list[dict[str, Any]]:
        """Rows of an InfluxQL statement, with times in nanoseconds. `values` fill its $names."""
        parameters = {
            "db": self._archive if archive else self._settings.database,
            "q": statement,
            "epoch": "ns",
            "params": json.dumps(values),
        }
        (answer,) = json.loads(self._request("POST", "/query", parameters).data)["results"]
        if "error" in answer:
            raise UnavailableError(f"{self._settings.url} answered: {answer['error']}")
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in answer.get("series", ())
            for row in series.get("values", ())
        ]

    def close(self) -> None:
        self._client.close()

    def _home(self, slot: int | None) -> str:
        """InfluxDB drops points older than the retention, so old dates go where nothing expires."""
        if slot is None or not self._retention_s:
            return self._settings.database
        age_s = (self._clock_ns() - slot_time_ns(slot, self._rate_hz)) / NANOSECONDS
        return self._archive if age_s > self._retention_s / 2 else self._settings.database

    def _prepare(self) -> None:
        version = self._request("GET", "/ping", {}).getheader("X-Influxdb-Version") or ""
        create = self._create_database if version.lstrip("v")[:2] == "1." else self._create_bucket
        create(self._archive, 0)
        # Kept where nothing expires, for both databases.
        stored = self.query('SELECT last("version") AS "version" FROM "schema"', archive=True)
        if stored and stored[0]["version"] != SCHEMA_VERSION:
            raise InputError(
                f"Database {self._settings.database} has schema version {stored[0]['version']}. "
                f"This gridtwin writes version {SCHEMA_VERSION}: choose another influx.database."
            )
        create(self._settings.database, self._retention_s)
        if not stored:
            self._send(self._archive, [f"schema version={SCHEMA_VERSION}i {self._clock_ns()}"])

    def _create_database(self, name: str, retention_s: int) -> None:
        policies = f'SHOW RETENTION POLICIES ON "{name}"'
        if name not in {row["name"] for row in self.query("SHOW DATABASES")}:
            self.query(f'CREATE DATABASE "{name}" WITH DURATION {retention_s}s')
        policy = next(row for row in self.query(policies) if row["default"])
        if policy["duration"] != (f"{retention_s // 3600}h0m0s" if retention_s else "0s"):
            # Only whole shards expire, and none may be longer than the retention.
            shard = "1h" if 0 < retention_s <= 48 * 3600 else "1d"
            self.query(
                f'ALTER RETENTION POLICY "{policy["name"]}" ON "{name}" '
                f"DURATION {retention_s}s SHARD DURATION {shard}"
            )

    def _create_bucket(self, name: str, retention_s: int) -> None:
        buckets = self._client.buckets_api()
        rules = [BucketRetentionRules(type="expire", every_seconds=retention_s)]
        try:
            owned = buckets.find_buckets_iter(org=self._settings.organization)
            bucket = next((bucket for bucket in owned if bucket.name == name), None)
            if bucket is None:
                buckets.create_bucket(bucket_name=name, retention_rules=rules)
            elif sum(rule.every_seconds for rule in bucket.retention_rules) != retention_s:
                rules[0].shard_group_duration_seconds = 3600
                bucket.retention_rules = rules
                buckets.update_bucket(bucket)
        except (InfluxDBError, HTTPError, OSError) as error:
            raise self._unavailable(error) from None

    def _send(self, database: str, lines: list[str]) -> None:
        try:
            self._request("POST", "/write", {"db": database}, "\n".join(lines).encode())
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

    def _request(
        self, method: str, path: str, parameters: dict[str, str], body: bytes | None = None
    ) -> Any:
        try:
            response = self._client.api_client.call_api(
                path,
                method,
                query_params=list(parameters.items()),
                header_params={"Content-Type": "text/plain; charset=utf-8"},
                body=body or b"",
                _preload_content=False,
                _return_http_data_only=True,
            )
            # Reading it also hands the connection back.
            _ = response.data
        except (InfluxDBError, HTTPError, OSError) as error:
            raise self._unavailable(error) from None
        return response

    def _unavailable(self, error: Exception) -> UnavailableError:
        status = getattr(error, "status", None)
        if not status:
            return UnavailableError(f"{self._settings.url} does not answer: {error}")
        detail = str(getattr(error, "message", None) or getattr(error, "body", ""))[:300].strip()
        remedy = " Check influx.token and its rights." if status in (401, 403) else ""
        return UnavailableError(f"{self._settings.url} answered {status}: {detail}{remedy}", status)


def _dating_slot(result: Result) -> int | None:
    return result.receipt.slot if result.estimate else None
