"""The records of the health topic, by which a service's troubles reach the page."""

from typing import Literal

from pydantic import BaseModel

from gridtwin.phasors.wire import validating

SAID_EVERY_S = 2.0


class Health(BaseModel, frozen=True):
    """Repeated for as long as there is trouble, and sent once when that is over."""

    version: Literal[1] = 1
    kind: Literal["health"] = "health"
    service: str
    instance: str
    trouble: str | None


def decode_health(data: bytes) -> Health:
    with validating("health record"):
        return Health.model_validate_json(data)
