"""How to reach Kafka, and the topics that gridtwin keeps there."""

import ssl
from typing import Literal, Self

from pydantic import Field, FilePath, SecretStr, model_validator

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.textio.documents import Section

Topic = Literal[
    "frames",
    "estimates",
    "rejected",
    "truth",
    "control",
    "runs",
    "health",
    "events",
    "pmus",
    "slow",
    "model",
    "learnt",
]
_PROMPT_HZ, _PROMPT_BUSES, _FAST_GATHER_MS = 120, 1000, 25
"""A request costs both ends far more than a record, so a busy stream makes only 40 a second."""
_PROMPT_PMUS, _LARGE_GATHER_MS = 128, 10
"""A large fleet's slot comes in several records, a few milliseconds apart."""


class KafkaSettings(Section):
    servers: str = Field(default="127.0.0.1:9092", pattern=r"^[^\s,/@]+:\d+(, ?[^\s,/@]+:\d+)*$")
    prefix: str = Field(default="gridtwin", pattern=r"^[A-Za-z0-9._-]{1,200}$")
    partitions: int = Field(default=4, ge=1, le=1024)
    retention_hours: float = Field(default=1, gt=0)
    retention_mb: int = Field(default=1024, ge=16)
    gather_ms: int | None = Field(default=None, ge=0, le=1000)
    bundle: bool | None = None
    """Off unless it is set, since a reader of the topics may not know bundles. `stress` sets it."""
    tls: bool = False
    ca_file: FilePath | None = None
    certificate_file: FilePath | None = None
    key_file: FilePath | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None

    @model_validator(mode="after")
    def _security_is_whole(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("SASL needs both username and password")
        if (self.ca_file or self.certificate_file) and not self.tls:
            raise ValueError("certificates are used only with tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs certificate_file")
        return self

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.servers.split(",")]

    def gather_ms_for(self, fleet: Fleet) -> int:
        """How long a source holds a record back, so that others can share its request."""
        if self.gather_ms is not None:
            return self.gather_ms
        if fleet.rate_hz > _PROMPT_HZ or len(fleet.network.buses) > _PROMPT_BUSES:
            return _FAST_GATHER_MS
        return _LARGE_GATHER_MS if len(fleet.pmus) > _PROMPT_PMUS else 0

    def topic(self, name: Topic) -> str:
        return f"{self.prefix}.{name}"

    def group(self, service: str) -> str:
        return f"{self.prefix}.{service}"

    def ssl_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.certificate_file:
                context.load_cert_chain(self.certificate_file, self.key_file)
        except ssl.SSLError as error:
            raise InputError(
                f"Kafka's ca_file, certificate_file or key_file cannot be read ({error.reason}). "
                "They must be PEM files, and the key must have no passphrase."
            ) from None
        return context
