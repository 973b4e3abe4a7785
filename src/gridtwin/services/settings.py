"""The settings of every service. Flags beat GRIDTWIN_* variables, which beat one TOML file."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FilePath, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, NoDecode, SettingsConfigDict

from gridtwin.analytics.settings import WatchSettings
from gridtwin.dashboard.settings import DashboardSettings
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.fleet.files import count_channels
from gridtwin.fleet.fleet import MAX_RATE_HZ, Fleet
from gridtwin.fleet.loading import BUILT_IN_FLEETS, load_fleet, load_wiring
from gridtwin.fleet.wiring import Wiring, default_wiring
from gridtwin.formats.c37118.clock import MAX_TIME_ERROR_US
from gridtwin.grid.cases import load_grid
from gridtwin.phasors.records import MAX_CHANNELS, check_channels
from gridtwin.phasors.wire import RUN_PATTERN
from gridtwin.processors.align.settings import AlignerSettings
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.textio.documents import Section, read_toml, split_commas
from gridtwin.textio.text import is_file, read_text
from gridtwin.transport.settings import KafkaSettings

VERSION = 1
PREFIX = "GRIDTWIN_"
FILE_VARIABLE = "GRIDTWIN_SETTINGS"
_TEST_PREFIX = "GRIDTWIN_TEST_"
_LONGEST_VALUE = 4096
_FILE_KEYS = {
    "grid",
    "fleet",
    "scenario",
    "model",
    "calibration",
    "scada",
    "ca_file",
    "certificate_file",
    "key_file",
}


class SimulationSettings(Section):
    scenario: str = "default"
    seed: int | None = Field(default=None, ge=0)


class MetricsSettings(Section):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int | None = Field(default=None, ge=0, le=65_535)


class EstimationSettings(Section):
    estimators: Annotated[tuple[str, ...], NoDecode, BeforeValidator(split_commas)] = ()
    device: Literal["auto", "cpu", "cuda"] = "auto"
    model: FilePath | None = None
    threads: int = Field(default=1, ge=1)
    max_batch: int = Field(default=64, ge=1)


class GatewaySettings(Section):
    sources: Annotated[tuple[str, ...], NoDecode, BeforeValidator(split_commas)] = ()
    record: Path | None = None
    time: str | None = None
    max_time_error_us: float = Field(default=MAX_TIME_ERROR_US, ge=0, allow_inf_nan=True)


class LearningSettings(Section):
    enabled: bool = True
    scada: FilePath | None = None


class Settings(BaseSettings):
    """docs/settings.md describes each of these."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX,
        env_nested_delimiter="_",
        env_nested_max_split=1,
        env_ignore_empty=True,
        extra="forbid",
        frozen=True,
    )

    grid: str = "ieee30"
    fleet: str = "default"
    rate_hz: int | None = Field(default=None, ge=1, le=MAX_RATE_HZ)
    run: str | None = Field(default=None, pattern=RUN_PATTERN)
    duration_s: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    simulation: SimulationSettings = SimulationSettings()
    gateway: GatewaySettings = GatewaySettings()
    estimation: EstimationSettings = EstimationSettings()
    aligner: AlignerSettings = AlignerSettings()
    watch: WatchSettings = WatchSettings()
    accuracy: Accuracy = Accuracy()
    learning: LearningSettings = LearningSettings()
    kafka: KafkaSettings = KafkaSettings()
    influx: InfluxSettings = InfluxSettings()
    storage: StorageSettings = StorageSettings()
    dashboard: DashboardSettings = DashboardSettings()
    metrics: MetricsSettings = MetricsSettings()

    def load_fleet(self) -> Fleet:
        """Like `load_wiring`, it refuses a fleet that no stream can carry."""
        self._count_channels()
        fleet = load_fleet(load_grid(self.grid), self.fleet, self.rate_hz)
        check_channels(len(fleet.channels))
        return self.accuracy.of(fleet)

    def load_wiring(self) -> Wiring:
        if self.fleet in BUILT_IN_FLEETS:
            return default_wiring(self.load_fleet())
        self._count_channels()
        wiring = load_wiring(load_grid(self.grid), self.fleet, self.rate_hz)
        check_channels(len(wiring.fleet.channels))
        return replace(wiring, fleet=self.accuracy.of(wiring.fleet))

    def check_sizes(self) -> None:
        """Refuse a file that is past a limit, in less time than a service takes to load."""
        if is_file(grid := Path(self.grid)) and grid.suffix.lower() != ".mat":
            read_text(grid)
        self._count_channels()

    def _count_channels(self) -> None:
        if self.fleet not in BUILT_IN_FLEETS and is_file(Path(self.fleet)):
            check_channels(count_channels(Path(self.fleet), MAX_CHANNELS), at_least=True)


def load_settings(file: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Read the settings. `flags` has dotted names such as 'kafka.servers', and None for unset."""
    if file is None and os.environ.get(FILE_VARIABLE):
        file = Path(os.environ[FILE_VARIABLE])
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    _refuse_unknown(given, setting_names(), "The setting")
    _refuse_unknown(
        _variables_in_use(), [FILE_VARIABLE, *map(variable, setting_names())], "The variable"
    )
    values = (_read_file(file) if file else {}) | _flatten(EnvSettingsSource(Settings)()) | given
    for name, value in values.items():
        if isinstance(value, str) and len(value) > _LONGEST_VALUE and name != "gateway.sources":
            raise InputError(
                f"The setting {name} has {len(value):,} characters, and may have "
                f"{_LONGEST_VALUE:,}. Is it the right value?"
            )
    try:
        return Settings(**_nest(values))
    except OSError as error:
        raise InputError(f"A setting names no file: {error}.") from None
    except ValidationError as error:
        # The chained error would print every value, secrets included.
        raise InputError(" ".join(map(_describe, error.errors()))) from None


def setting_names() -> list[str]:
    """Every setting, with a dot after its section."""
    return list(_flatten(Settings.model_construct().model_dump()))


def variable(name: str) -> str:
    """The environment variable of a setting."""
    return PREFIX + name.replace(".", "_").upper()


def _variables_in_use() -> Iterator[str]:
    for name in map(str.upper, os.environ):
        if name.startswith(PREFIX) and not name.startswith(_TEST_PREFIX):
            yield name


def _read_file(file: Path) -> dict[str, Any]:
    values = _flatten(read_toml(file))
    version = values.pop("version", VERSION)
    if version != VERSION:
        raise InputError(
            f"The settings file {file} has version {version!r}. This gridtwin reads {VERSION}."
        )
    _refuse_unknown(values, setting_names(), f"In {file}, the setting")
    for name, value in values.items():
        names_a_file = name.rpartition(".")[2] in _FILE_KEYS and isinstance(value, str)
        if names_a_file and is_file(file.parent / value):
            values[name] = str(file.parent / value)
    return values


def _refuse_unknown(names: Iterable[str], valid: list[str], subject: str) -> None:
    for name in names:
        if name not in valid:
            # A right key in the wrong section is nearer than any misspelling.
            moved = [one for one in valid if one.rpartition(".")[2] == name.rpartition(".")[2]]
            nearest = difflib.get_close_matches(name[:200], moved or valid, n=1, cutoff=0)[0]
            raise InputError(f"{subject} {name} does not exist. Did you mean {nearest}?")


def _flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _nest(values: Mapping[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for name, value in values.items():
        section, _, key = name.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[key] = value
    return nested


def _describe(error: Mapping[str, Any]) -> str:
    name = ".".join(map(str, error["loc"]))
    value = error["input"]
    secret = name.endswith(("password", "token", "url", "servers")) or isinstance(value, Mapping)
    rule = _RULES.get(name, error["msg"].removeprefix("Value error, "))
    return f"The setting {name} is wrong{'' if secret else f' ({value!s:.80})'}: {rule}."


_RULES = {
    "run": "use 1 to 64 letters, digits and . _ : -",
    "kafka.servers": "give host:port, or several with commas between",
    "kafka.prefix": "use letters, digits and . _ -",
    "influx.url": "give http(s)://host:port, and any credentials as influx.token",
    "influx.database": "use letters, digits and _ -",
}
