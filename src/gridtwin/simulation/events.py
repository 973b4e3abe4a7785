"""Things that happen to the grid or to a PMU, at a time in a scenario or at a user's word.

An event that names no bus happens somewhere chosen by the seed, so that it suits any grid.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridtwin.textio.documents import Section, Share

Seconds = Annotated[float, Field(gt=0, le=1e9)]


class Timed(Section):
    at_s: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    for_s: Seconds | None = None
    """How long it lasts; without this, until another event ends it."""
    every_s: Seconds | None = None


class PmuEvent(Timed):
    bus: int | None = None
    """Where the PMU stands."""


class Silence(PmuEvent):
    kind: Literal["silence"] = "silence"


class Restore(PmuEvent):
    """Ends every fault of the PMU at `bus`, or of all PMUs."""

    kind: Literal["restore"] = "restore"
    fault: Literal["silence", "outlier", "clock_offset", "ratio_error", "freeze"] | None = None
    """Ends only this kind. Of outliers, only the one that `to_bus` and `circuit` name."""
    to_bus: int | Literal["injection"] | None = None
    circuit: int | None = None

    def ends(self, event: PmuEvent) -> bool:
        """Given that it is a fault of the same PMU."""
        if self.fault == "outlier" and isinstance(event, Outlier):
            return (self.to_bus, self.circuit or 1) == (event.to_bus, event.circuit)
        return self.fault in (None, getattr(event, "kind", None))


class Outlier(PmuEvent):
    """A gross error on the phasor that a fleet file would name so. One frame by default."""

    kind: Literal["outlier"] = "outlier"
    to_bus: int | Literal["injection"] | None = None
    circuit: int = 1
    sigmas: Annotated[float, Field(gt=0, le=1e6)] = 100.0


class ClockOffset(PmuEvent):
    """The PMU's clock is ahead by this much, which turns its phasors and shifts its stamps."""

    kind: Literal["clock_offset"] = "clock_offset"
    offset_ms: Annotated[float, Field(ge=-1e10, le=1e10)] = 0.5


class RatioError(PmuEvent):
    kind: Literal["ratio_error"] = "ratio_error"
    ratio: Annotated[float, Field(ge=-1e4, le=1e4)] = 1.1


class Freeze(PmuEvent):
    """The PMU repeats its last values under new time stamps."""

    kind: Literal["freeze"] = "freeze"


class FalseData(Timed):
    """A stealthy attack (Liu, Ning and Reiter, 2009): every phasor that depends on the voltage at
    `bus` reads as if that were scaled and turned, so that no residual changes."""

    kind: Literal["false_data"] = "false_data"
    bus: int | None = None
    ratio: Annotated[float, Field(ge=0, le=10)] = 1.0
    angle_deg: Annotated[float, Field(ge=-180, le=180)] = 2.0


class LineEvent(Timed):
    bus: int | None = None
    to_bus: int | None = None
    circuit: int = 1


class TripLine(LineEvent):
    kind: Literal["trip_line"] = "trip_line"
    reported: bool = True
    """Whether the PMUs that measure the line report its breakers open."""


class RecloseLine(LineEvent):
    """Closes the named line, or every tripped one."""

    kind: Literal["reclose_line"] = "reclose_line"


class LoadStep(Timed):
    """Multiplies the load at `bus`, or every load. It replaces an earlier step there."""

    kind: Literal["load_step"] = "load_step"
    bus: int | None = None
    factor: Annotated[float, Field(ge=0, le=1e3)] = 1.1


class TripGenerator(Timed):
    """Stops the generators at a bus. The others take up their power."""

    kind: Literal["trip_generator"] = "trip_generator"
    bus: int | None = None


class ScaleNoise(Timed):
    """Sets the noise, as a multiple of the accuracy that the fleet declares."""

    kind: Literal["noise"] = "noise"
    scale: Annotated[float, Field(ge=0, le=1e4)]


class ShortCircuit(LineEvent):
    """A three-phase fault to ground: at `bus`, or along the line from there to `to_bus`."""

    kind: Literal["short_circuit"] = "short_circuit"
    for_s: Seconds = 0.1
    """Until it is cleared."""
    position: Share | None = None
    """How far along the line, from `bus`. Half way without it."""
    resistance_pu: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    reactance_pu: Annotated[float, Field(ge=0, le=1e6)] = 0.01
    trip: bool = False
    """Whether the line opens to clear it."""
    reclose_s: Seconds | None = None
    """How long the line then stays open; without this, until it is reclosed."""

    @property
    def on_line(self) -> bool:
        return self.to_bus is not None or self.position is not None or self.trip

    @model_validator(mode="after")
    def _recloses_what_trips(self) -> Self:
        if self.reclose_s is not None and not self.trip:
            raise ValueError("reclose_s needs trip = true")
        return self


class ForcedOscillation(Timed):
    """A sine on the turbine power of the generators at a bus. It replaces an earlier one there."""

    kind: Literal["forced_oscillation"] = "forced_oscillation"
    bus: int | None = None
    frequency_hz: Annotated[float, Field(gt=0, le=5)] = 0.8
    amplitude: Share = 0.05
    """As a share of their rating."""


class Split(Timed):
    """Opens every branch between `buses` and the rest, or around an area that holds `bus`."""

    kind: Literal["split"] = "split"
    bus: int | None = None
    buses: Annotated[list[int], Field(min_length=1)] | None = None


class Rejoin(Timed):
    """Ends every split."""

    kind: Literal["rejoin"] = "rejoin"


DynamicEvent = ShortCircuit | ForcedOscillation | Split | Rejoin
"""Those that only a grid with machines can go through."""

Event = Annotated[
    Silence
    | Restore
    | Outlier
    | ClockOffset
    | RatioError
    | Freeze
    | FalseData
    | TripLine
    | RecloseLine
    | LoadStep
    | TripGenerator
    | ScaleNoise
    | DynamicEvent,
    Field(discriminator="kind"),
]
