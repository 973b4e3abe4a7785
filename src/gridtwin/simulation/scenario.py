"""Scenarios: what a simulated run goes through, as a TOML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    JsonValue,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from gridtwin.errors import InputError
from gridtwin.simulation.events import Event, Seconds
from gridtwin.simulation.instruments.bias import Errors
from gridtwin.simulation.instruments.noise import OUTLIER_SIGMAS
from gridtwin.simulation.instruments.scada import ScadaScan
from gridtwin.textio.documents import Positive, Section, Share, read_toml, to_toml, validate
from gridtwin.textio.text import is_file

SHIPPED = Path(__file__).with_name("scenarios")

Milliseconds = Annotated[float, Field(ge=0, le=60_000)]


class PlantChoice(Section):
    """What stands in for the grid."""

    kind: Literal["steady", "dynamic"] = "steady"
    key_frame_s: Annotated[float, Field(ge=1e-3, le=3600)] = 2.0
    """Between two power flows of the steady plant."""
    dyr: Path | None = None
    """The dynamic plant's machines, in place of the grid's own or typical ones."""
    ambient: Annotated[float, Field(ge=0, le=0.2)] = 0.005
    """The standard deviation of each load's quick random movement, in the dynamic plant."""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        for key, kind in (("key_frame_s", "steady"), ("dyr", "dynamic"), ("ambient", "dynamic")):
            if self.kind != kind and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} needs kind = "{kind}"')
        return self


class Load(Section):
    level: Positive = 0.85
    """The mean of the total load, as a multiple of the case's."""
    swing: Share = 0.15
    """How far the level moves up and down."""
    period_s: Seconds = 120.0
    spread: Share = 0.1
    """How far each load moves on its own."""
    redispatch: Share = 0.1
    """How far each generator's share moves."""
    profile: Path | None = None
    """A table of levels over time, in place of `level` and `swing`."""


class Frequency(Section):
    nominal_hz: Positive = 60.0
    wander_hz: Annotated[float, Field(ge=0, le=5)] = 0.03


class Noise(Section):
    scale: Annotated[float, Field(ge=0, le=1e4)] = 1.0
    """As a multiple of the accuracy that the fleet declares."""
    percent: Annotated[float, Field(gt=0, le=20)] | None = None
    """In place of that accuracy: a share of each reading, and as many centiradians."""
    tails: Annotated[float, Field(gt=2)] | None = None
    """Degrees of freedom of Student's t. Gaussian without it."""


class Faults(Section):
    """Random faults. Shares are chances for each frame, or for each phasor in `outliers`."""

    dropouts: Share = 0.0
    bursts: Share = 0.0
    """The share of its time that a PMU spends in bursts of silence."""
    burst_s: Seconds = 0.5
    outliers: Share = 0.0
    outlier_sigmas: tuple[Positive, Positive] = OUTLIER_SIGMAS


class Links(Section):
    """The way from the PMUs to the publisher."""

    pmus_per_record: Annotated[int, Field(ge=1)] = 64
    """How many PMUs share a concentrator, whose frames travel together."""
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0
    stragglers: Share = 0.0
    """Frames that travel alone and up to `straggler_ms` later, and so out of order."""
    straggler_ms: Milliseconds = 150.0
    duplicates: Share = 0.0
    wait_ms: Annotated[float, Field(gt=0, le=60_000)] | None = None
    """The aligner's wait, for the simulator's own snapshots. Without it they await every frame."""


class CustomFault(Section):
    name: str
    """A subclass of gridtwin.Fault, as module:Class."""
    options: dict[str, JsonValue] = Field(default_factory=dict)


class Scenario(Section):
    version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0)] = 0
    plant: PlantChoice = PlantChoice()
    load: Load = Load()
    frequency: Frequency = Frequency()
    errors: Errors = Errors()
    noise: Noise = Noise()
    faults: Faults = Faults()
    links: Links = Links()
    scada: ScadaScan | None = None
    custom: tuple[CustomFault, ...] = ()
    events: tuple[Event, ...] = ()

    def to_toml(self) -> str:
        return to_toml(self.model_dump(mode="json", exclude_none=True))

    @model_serializer(mode="wrap")
    def _without_unused_tables(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A gridtwin that does not know them refuses them."""
        values: dict[str, Any] = dump(self)
        for table in ("plant", "errors", "scada"):
            if getattr(self, table) == type(self).model_fields[table].default:
                values.pop(table, None)
        return values


def load_scenario(scenario: str | Path) -> Scenario:
    """Load a shipped scenario by its name, or a file."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    path = shipped.get(str(scenario), Path(scenario))
    if not is_file(path):
        raise InputError(
            f"Scenario {str(scenario)!r} is neither a file nor one of {', '.join(shipped)}."
        )
    loaded = validate(Scenario, read_toml(path), path)
    folder, profile, dyr = path.parent.resolve(), loaded.load.profile, loaded.plant.dyr
    load = loaded.load.model_copy(update={"profile": profile and folder / profile})
    plant = loaded.plant.model_copy(update={"dyr": dyr and folder / dyr})
    return loaded.model_copy(update={"load": load, "plant": plant})


class _OneEvent(Section):
    event: Event


def parse_event(values: Mapping[str, Any]) -> Event:
    """An event from the keys of its table, such as {"kind": "silence", "bus": 12}."""
    return validate(_OneEvent, {"event": values}, "Refused").event
