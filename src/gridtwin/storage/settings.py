"""What is stored, for how long, and how to reach InfluxDB."""

from pathlib import Path

from pydantic import Field, FilePath, SecretStr

from gridtwin.textio.documents import Section


class StorageSettings(Section):
    bus_rate_hz: float | None = Field(default=None, gt=0)
    retention_hours: int = Field(default=6, ge=0)
    directory: Path = Path(".gridtwin")


class InfluxSettings(Section):
    # No user part: the address appears in logs.
    url: str = Field(default="http://127.0.0.1:8086", pattern=r"^https?://[^\s@?]+$")
    database: str = Field(default="gridtwin", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,99}$")
    organization: str = "gridtwin"
    token: SecretStr | None = None
    ca_file: FilePath | None = None
