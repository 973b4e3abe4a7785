"""What is stored, for how long, and how to reach InfluxDB."""

from pathlib import Path

from pydantic import Field, FilePath, SecretStr

from gridtwin.grid.documents import Section


class StorageSettings(Section):
    bus_rate_hz: float | None = Field(None, gt=0)
    retention_hours: int = Field(6, ge=0)
    directory: Path = Path(".gridtwin")


class InfluxSettings(Section):
    # No user part: the address appears in logs.
    url: str = Field("http://127.0.0.1:8086", pattern=r"^https?://[^\s@?]+$")
    database: str = Field("gridtwin", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,99}$")
    organization: str = "gridtwin"
    token: SecretStr | None = None
    ca_file: FilePath | None = None
