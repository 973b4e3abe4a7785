"""The records of the health topic, by which a service's troubles reach the page."""

from typing import Literal

from pydantic import BaseModel, ValidationError

from gridtwin.phasors.wire import Reason, RecordError

SAID_EVERY_S = 2.0


class Health(BaseModel, frozen=True):
    """Repeated for as long as there is trouble, and sent once when that is over."""

    version: Literal[1] = 1
    kind: Literal["health"] = "health"
    service: str
    instance: str
    trouble: str | None


def decode_health(data: bytes) -> Health:
    try:
        return Health.model_validate_json(data)
    except ValidationError as error:
        problem = error.errors()[0]["msg"]
        raise RecordError(
            Reason.MALFORMED, f"The health record is not of version 1: {problem}."
        ) from None
