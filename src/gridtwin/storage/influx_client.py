"""InfluxDB 1.x and 2.x, through the /write and InfluxQL /query routes that they share."""

import base64
import json
from http import HTTPStatus
from typing import Any

from influxdb_client import BucketRetentionRules, InfluxDBClient
from influxdb_client.client.exceptions import InfluxDBError
from urllib3.exceptions import HTTPError

from gridtwin.errors import GridtwinError
from gridtwin.storage.settings import InfluxSettings


class UnavailableError(GridtwinError):
    """InfluxDB cannot be used now. The same request may succeed later."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class InfluxClient:
    """Every failure is an UnavailableError."""

    def __init__(self, settings: InfluxSettings) -> None:
        self.archive = f"{settings.database}_archive"
        """The database in which nothing expires."""
        self._settings = settings
        self._client = InfluxDBClient(
            settings.url.rstrip("/"),
            org=settings.organization,
            timeout=30_000,
            ssl_ca_cert=str(settings.ca_file) if settings.ca_file else None,
        )
        if settings.token:
            header = _authorization(settings.token.get_secret_value())
            self._client.api_client.set_default_header("Authorization", header)

    def query(
        self, statement: str, *, archive: bool = False, **values: object
    ) -> list[dict[str, Any]]:
        """Rows of an InfluxQL statement, with times in nanoseconds. `values` fill its $names."""
        parameters = {
            "db": self.archive if archive else self._settings.database,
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

    def write(self, database: str, lines: list[str]) -> None:
        self._request("POST", "/write", {"db": database}, "\n".join(lines).encode())

    def ensure_database(self, name: str, retention_s: int) -> None:
        """Create it if it is missing, and give it this retention; 0 is for ever."""
        create = self._create_bucket if self._has_buckets() else self._create_database
        create(name, retention_s)

    def drop_database(self, name: str) -> None:
        """Delete it with all its points, if it exists."""
        if not self._has_buckets():
            self.query(f'DROP DATABASE "{name}"')
            return
        try:
            if bucket := self._find_bucket(name):
                self._client.buckets_api().delete_bucket(bucket)
        except (InfluxDBError, HTTPError, OSError) as error:
            raise self._unavailable(error) from None

    def close(self) -> None:
        self._client.close()

    def _has_buckets(self) -> bool:
        version = self._request("GET", "/ping", {}).getheader("X-Influxdb-Version") or ""
        return not version.lstrip("v").startswith("1.")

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
            bucket = self._find_bucket(name)
            if bucket is None:
                buckets.create_bucket(bucket_name=name, retention_rules=rules)
            elif sum(rule.every_seconds for rule in bucket.retention_rules) != retention_s:
                rules[0].shard_group_duration_seconds = 3600
                bucket.retention_rules = rules
                buckets.update_bucket(bucket)
        except (InfluxDBError, HTTPError, OSError) as error:
            raise self._unavailable(error) from None

    def _find_bucket(self, name: str) -> Any:
        try:
            found = self._client.buckets_api().find_buckets(
                name=name, org=self._settings.organization
            )
        except InfluxDBError as error:
            if getattr(error, "status", None) == HTTPStatus.NOT_FOUND:
                return None
            raise
        return next(iter(found.buckets), None)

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


def _authorization(token: str) -> str:
    """Version 2 takes a token, and version 1 'user:password'."""
    return (
        f"Basic {base64.b64encode(token.encode()).decode()}" if ":" in token else f"Token {token}"
    )
