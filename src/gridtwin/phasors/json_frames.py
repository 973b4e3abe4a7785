"""The JSON form of a frames record, for publishers that are not gridtwin."""

import codecs
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic_core import from_json

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Frames
from gridtwin.phasors.wire import (
    Reason,
    RecordError,
    check_fingerprint,
    check_run,
    check_version,
    validating,
)


class _Frame(BaseModel, extra="forbid"):
    pmu: str
    phasors: list[tuple[float, float] | None]
    frequency_hz: float | None = None
    breaker_open: list[bool] | None = None


class _Record(BaseModel, extra="forbid"):
    version: int
    fleet: str
    run: str
    slot: int
    frames: list[_Frame]


def read_json_frames(data: bytes, fleet: Fleet) -> tuple[str, Frames]:
    """A record's run and its frames."""
    record = _parse(data)
    check_fingerprint(record.fleet, fleet)
    pmus = np.array([_row(frame, fleet) for frame in record.frames], np.int64)
    pairs = [pair or (np.nan, np.nan) for frame in record.frames for pair in frame.phasors]
    magnitude_pu, angle_deg = np.array(pairs, np.float64).reshape(-1, 2).T
    with np.errstate(invalid="ignore", over="ignore"):
        phasors = np.asarray(magnitude_pu * np.exp(1j * np.deg2rad(angle_deg)), np.complex128)
    frequency_hz = np.array([frame.frequency_hz for frame in record.frames], np.float64)
    breakers = [frame.breaker_open or [False] * len(frame.phasors) for frame in record.frames]
    breaker_open = np.array([state for states in breakers for state in states], np.bool_)
    return check_run(record.run), Frames(record.slot, pmus, phasors, frequency_hz, breaker_open)


def _parse(data: bytes) -> _Record:
    try:
        document: dict[str, Any] = from_json(data.removeprefix(codecs.BOM_UTF8))
    except ValueError as error:
        raise RecordError(Reason.MALFORMED, f"The record is not JSON: {error}.") from None
    if "version" in document:
        check_version(document["version"])
    with validating("record"):
        return _Record.model_validate(document)


def _row(frame: _Frame, fleet: Fleet) -> int:
    row = _rows_by_name(fleet).get(frame.pmu)
    if row is None:
        raise RecordError(Reason.FLEET, f"The fleet has no PMU named {frame.pmu!r:.80}.")
    channels = fleet.channel_start[row + 1] - fleet.channel_start[row]
    for name, values in (("phasors", frame.phasors), ("breaker_open", frame.breaker_open)):
        if values is not None and len(values) != channels:
            raise RecordError(
                Reason.MALFORMED,
                f"{frame.pmu} has {channels} channels, but its {name} has {len(values)} entries.",
            )
    return row


@lru_cache(maxsize=1)
def _rows_by_name(fleet: Fleet) -> dict[str, int]:
    return {name: row for row, name in enumerate(fleet.pmus.name)}
