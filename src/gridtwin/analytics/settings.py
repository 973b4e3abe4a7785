"""What counts as an event, and who is told."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator
from pydantic_settings import NoDecode

from gridtwin.textio.documents import Positive, Section, Share, split_commas


class Limit(Section):
    """The voltage band of one bus, or the rating of the branch from there to `to_bus`."""

    bus: int
    min_vm_pu: Annotated[float, Field(ge=0)] | None = None
    max_vm_pu: Positive | None = None
    to_bus: int | None = None
    circuit: int = 1
    rating_mva: Positive | None = None

    @model_validator(mode="after")
    def _is_of_a_bus_or_a_branch(self) -> Self:
        band = self.min_vm_pu is not None or self.max_vm_pu is not None
        if {self.to_bus is None, self.rating_mva is None} != {band}:
            raise ValueError("give min_vm_pu or max_vm_pu for a bus, or to_bus and rating_mva")
        return self


class WatchSettings(Section):
    min_vm_pu: Annotated[float, Field(ge=0)] | None = None
    """For every bus, in place of the case's. Likewise `max_vm_pu`."""
    max_vm_pu: Positive | None = None
    max_loading: Positive = 1.0
    """As a share of each branch's rating."""
    limits: tuple[Limit, ...] = ()
    nominal_hz: Positive | None = None
    """Without it, the nearer of 50 and 60."""
    frequency_band_hz: Positive = 0.2
    min_damping_ratio: Share = 0.03
    detectors: Annotated[tuple[str, ...], NoDecode, BeforeValidator(split_commas)] = ()
    """Subclasses of gridtwin.Detector, as module:Class."""
    webhook_url: SecretStr | None = None
    """A secret, because such an address often is the key to a chat room or a pager."""

    @field_validator("webhook_url")
    @classmethod
    def _is_http(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not url.get_secret_value().startswith(("http://", "https://")):
            raise ValueError("give an address that starts with http:// or https://")
        return url
