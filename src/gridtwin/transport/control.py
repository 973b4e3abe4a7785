"""The records of the control topic: requests to a simulator, and what it says about itself."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, TypeAdapter

from gridtwin.phasors.wire import VERSION, check_version, validating
from gridtwin.textio.documents import Section

EventTable = dict[str, JsonValue]
"""The keys of an event, as in a scenario file."""


class Request(Section):
    version: int = VERSION
    kind: Literal["request"] = "request"
    run: str
    id: str = Field(max_length=64)
    event: EventTable


class Report(Section):
    """Sent about once a second, and at once in answer to a request."""

    version: int = VERSION
    kind: Literal["report"] = "report"
    run: str
    answers: str | None = None
    """The id of the request."""
    event: EventTable | None = None
    """As it was applied, or as it was asked for if it was refused."""
    refusal: str | None = None
    in_force: list[EventTable]
    scenario: str
    """The TOML that repeats the run so far."""


class ControlCodec:
    def __init__(self) -> None:
        self._adapter: TypeAdapter[Request | Report] = TypeAdapter(
            Annotated[Request | Report, Field(discriminator="kind")]
        )

    def encode(self, record: Request | Report) -> bytes:
        return self._adapter.dump_json(record)

    def decode(self, data: bytes) -> Request | Report:
        with validating("control record"):
            record = self._adapter.validate_json(data)
        check_version(record.version)
        return record
