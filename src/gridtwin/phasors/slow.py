"""Slow inputs: SCADA values, the state of branches, and an operator's word on learning.

They are JSON, because other people's programs send them. docs/learning.md has the keys.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, RootModel, ValidationError, model_validator

from gridtwin.phasors.records import MAX_TIME_NS
from gridtwin.phasors.wire import RUN_PATTERN, Reason, RecordError
from gridtwin.textio.documents import Positive, Section

MAX_ROWS, MAX_BYTES = 100_000, 8 << 20
_Power = Annotated[float, Field(ge=-1e6, le=1e6)]


class SlowRow(Section):
    """At a bus, powers are what it injects. With `to_bus`, what leaves it into that branch."""

    bus: int | Annotated[str, Field(min_length=1, max_length=200)]
    to_bus: int | Annotated[str, Field(min_length=1, max_length=200)] | None = None
    circuit: Annotated[int, Field(ge=1)] = 1
    p_mw: _Power | None = None
    q_mvar: _Power | None = None
    vm_pu: Annotated[float, Field(ge=0, le=10)] | None = None
    vm_kv: Annotated[float, Field(ge=0, le=1e4)] | None = None
    """Line to line."""
    open: bool | None = None
    sigma_percent: Annotated[Positive, Field(le=100)] = 1.0

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if all(v is None for v in (self.p_mw, self.q_mvar, self.vm_pu, self.vm_kv, self.open)):
            raise ValueError("it has none of p_mw, q_mvar, vm_pu, vm_kv and open")
        if self.open is not None and self.to_bus is None:
            raise ValueError("open is the state of a branch, and needs to_bus")
        return self


class _Slow(Section):
    version: Literal[1] = 1
    run: Annotated[str, Field(pattern=RUN_PATTERN)] | None = None
    """Without it, for every run that is live."""


class SlowReadings(_Slow):
    kind: Literal["readings"] = "readings"
    time_s: Annotated[float, Field(ge=0, lt=MAX_TIME_NS / 1e9)] | None = None
    """Unix time. Without it, they are of the moment at which they arrive."""
    rows: Annotated[tuple[SlowRow, ...], Field(min_length=1, max_length=MAX_ROWS)]


class LearningCommand(_Slow):
    kind: Literal["learning"] = "learning"
    action: Literal["freeze", "resume", "reset"]


SlowRecord = SlowReadings | LearningCommand


class _Either(RootModel[SlowRecord]):
    root: Annotated[SlowRecord, Field(discriminator="kind")]


def encode_slow(record: SlowRecord) -> bytes:
    return record.model_dump_json(exclude_none=True).encode()


def decode_slow(data: bytes) -> SlowRecord:
    if len(data) > MAX_BYTES:
        raise RecordError(Reason.OVERSIZED, f"Slow inputs take {MAX_BYTES >> 20} MB at most.")
    try:
        return _Either.model_validate_json(data).root
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))[:100] or "the record"
        rule = problem["msg"].removeprefix("Value error, ")
        raise RecordError(Reason.MALFORMED, f"In a slow input, {place}: {rule}.") from None
