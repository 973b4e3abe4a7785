"""The records of the pmus topic: how each PMU of a run has done so far."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, FiniteFloat, model_validator

from gridtwin.phasors.events import Whole
from gridtwin.phasors.records import MAX_TIME_NS
from gridtwin.phasors.wire import RUN_PATTERN, validating

PmuState = Literal["ok", "wrong", "silent"]
COUNTS = ("used", "missing", "late", "duplicate", "rejected", "distrusted")


class PmuHealth(BaseModel, frozen=True):
    """Each list has an entry for each PMU of the fleet. Counts run from the run's start."""

    version: Literal[1] = 1
    run: str = Field(pattern=RUN_PATTERN)
    time_ns: int = Field(ge=0, lt=MAX_TIME_NS)
    """That of the last slot counted."""
    pmu: tuple[Annotated[str, Field(min_length=1)], ...]
    state: tuple[PmuState, ...]
    used: tuple[Whole, ...]
    missing: tuple[Whole, ...]
    late: tuple[Whole, ...]
    duplicate: tuple[Whole, ...]
    rejected: tuple[Whole, ...]
    distrusted: tuple[Whole, ...]
    """Phasors, where the others count frames."""
    delay_ms: tuple[FiniteFloat | None, ...]

    @model_validator(mode="after")
    def _has_each_pmu_once(self) -> Self:
        if any(
            len(getattr(self, name)) != len(self.pmu) for name in ("state", "delay_ms", *COUNTS)
        ):
            raise ValueError("its lists differ in length")
        return self


def decode_pmu_health(data: bytes) -> PmuHealth:
    with validating("PMU health record"):
        return PmuHealth.model_validate_json(data)
