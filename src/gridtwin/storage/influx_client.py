"""InfluxDB 1.x and 2.x, through the /write and InfluxQL /query routes that they share."""

import base64
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from influxdb_client import BucketRetentionRules, InfluxDBClient
from influxdb_client.client.exceptions import InfluxDBError
from urllib3.exceptions import HTTPError

from gridtwin.errors import GridtwinError, InputError
from gridtwin.storage.settings import InfluxSettings

_VERSION_HEADER = "X-Influxdb-Version"
_SECONDS = {"h": 3600, "m": 60, "s": 1}


class UnavailableError(GridtwinError):
    """InfluxDB cannot be used now. The same request may succeed later."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class InfluxClient:
    """Every failure is an UnavailableError, but for a server of a version that it cannot use."""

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
        self._token = settings.token.get_secret_value() if settings.token else None
        self._has_buckets: bool | None = None
        """None until the server has said which version it is."""
        self._authorize(f"Token {self._token}")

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

    def ensure_database(self, name: str, retention_s: int) -> bool:
        """Create it with this retention, where 0 is for ever. False if it was there already."""
        if self.retention_s(name) is not None:
            return False
        if self._greet():
            with self._asking():
                self._client.buckets_api().create_bucket(
                    bucket_name=name, retention_rules=_rules(retention_s)
                )
        else:
            self.query(f'CREATE DATABASE "{name}" WITH DURATION {retention_s}s')
        return True

    def retention_s(self, name: str) -> int | None:
        """0 is for ever, and None a database that does not exist."""
        if self._greet():
            with self._asking():
                bucket = self._find_bucket(name)
            return bucket and sum(rule.every_seconds for rule in bucket.retention_rules)
        if name not in {row["name"] for row in self.query("SHOW DATABASES")}:
            return None
        parts = re.findall(r"([\d.]+)([hms])", self._default_policy(name)["duration"])
        return round(sum(float(number) * _SECONDS[unit] for number, unit in parts))

    def set_retention(self, name: str, retention_s: int) -> None:
        """Whatever is older is deleted."""
        if self._greet():
            with self._asking():
                bucket = self._find_bucket(name)
                bucket.retention_rules = _rules(retention_s, shard_group_duration_seconds=3600)
                self._client.buckets_api().update_bucket(bucket)
        else:
            # Only whole shards expire, and none may be longer than the retention.
            shard = "1h" if 0 < retention_s <= 48 * 3600 else "1d"
            self.query(
                f'ALTER RETENTION POLICY "{self._default_policy(name)["name"]}" ON "{name}" '
                f"DURATION {retention_s}s SHARD DURATION {shard}"
            )

    def drop_database(self, name: str) -> None:
        """Delete it with all its points, if it exists."""
        if not self._greet():
            self.query(f'DROP DATABASE "{name}"')
            return
        with self._asking():
            if bucket := self._find_bucket(name):
                self._client.buckets_api().delete_bucket(bucket)

    def close(self) -> None:
        self._client.close()

    def _greet(self) -> bool:
        """Whether the server has buckets, as version 2 does. Its version says how to log in."""
        if self._has_buckets is None:
            with self._asking():
                try:
                    answer = self._call("GET", "/ping", {})
                    headers, body = answer.getheaders(), answer.data
                except InfluxDBError as error:
                    # One that wants a password even here still names itself.
                    headers, body = getattr(error, "headers", None) or {}, b""
                    if _VERSION_HEADER not in headers:
                        raise
            in_body = re.search(rb'"version": ?"([^"]*)', body or b"")
            version = headers.get(_VERSION_HEADER) or (in_body[1].decode() if in_body else "")
            major = version.lstrip("v").partition(".")[0]
            if major == "3":
                raise InputError(
                    f"{self._settings.url} is InfluxDB {version}, in which a point that is written "
                    "twice may keep either value. gridtwin needs version 1 or 2, such as 2.7."
                )
            if major == "1" and self._token and ":" in self._token:
                self._authorize(f"Basic {base64.b64encode(self._token.encode()).decode()}")
            self._has_buckets = major != "1"
        return self._has_buckets

    def _authorize(self, header: str) -> None:
        if self._token:
            self._client.api_client.set_default_header("Authorization", header)

    def _default_policy(self, name: str) -> dict[str, Any]:
        for policy in self.query(f'SHOW RETENTION POLICIES ON "{name}"'):
            if policy["default"]:
                return policy
        raise InputError(
            f"Database {name} has no default retention policy to write into. "
            "Give it one, or choose another influx.database."
        )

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
        self, method: str, path: str, parameters: dict[str, str], body: bytes = b""
    ) -> Any:
        self._greet()
        with self._asking():
            return self._call(method, path, parameters, body)

    def _call(self, method: str, path: str, parameters: dict[str, str], body: bytes = b"") -> Any:
        response = self._client.api_client.call_api(
            path,
            method,
            query_params=list(parameters.items()),
            header_params={"Content-Type": "text/plain; charset=utf-8"},
            body=body,
            _preload_content=False,
            _return_http_data_only=True,
        )
        # Reading it also hands the connection back.
        _ = response.data
        return response

    @contextmanager
    def _asking(self) -> Iterator[None]:
        url = self._settings.url
        try:
            yield
        except (InfluxDBError, HTTPError, OSError) as error:
            if not (status := getattr(error, "status", None)):
                raise UnavailableError(f"{url} does not answer: {error}") from None
            detail = str(getattr(error, "message", None) or getattr(error, "body", ""))[:300]
            remedy = " Check influx.token and its rights." if status in (401, 403) else ""
            raise UnavailableError(
                f"{url} answered {status}: {detail.strip()}{remedy}", status
            ) from None


def _rules(retention_s: int, **more: int) -> list[Any]:
    return [BucketRetentionRules(type="expire", every_seconds=retention_s, **more)]
