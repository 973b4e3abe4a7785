"""Where the page is served, and who may work its controls."""

from typing import Annotated

from pydantic import BeforeValidator, Field, SecretStr
from pydantic_settings import NoDecode

from gridtwin.textio.documents import Section

DEFAULT_PORT = 8050


def _split(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


class DashboardSettings(Section):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int | None = Field(default=None, ge=0, le=65_535)
    allowed_hosts: Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)] = ()
    controls: bool = True
    token: SecretStr | None = Field(default=None, min_length=1)
    reference_bus: int | None = None
