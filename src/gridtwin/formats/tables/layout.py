"""What a table's header says about its columns.

A value column is named [signal] part [unit]: 'L1-Mag [Vrms]', 'I6-8_angle_deg'. A long table is
the case without a signal, whose rows say which phasor they hold.
"""

import difflib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from gridtwin.errors import InputError
from gridtwin.fleet.wiring import UNIT_NAMES, Unit
from gridtwin.formats.tables.times import TIME_UNITS_NS
from gridtwin.textio.sheet import column_key, plain

log = logging.getLogger(__name__)
EXPECTED = (
    "A phasor table has a time column and either bus, to_bus, magnitude_pu and angle_deg, "
    "or a pair such as V1_magnitude and V1_angle for each phasor."
)


class Part(Enum):
    """Each with the words that name it. Longer phrases come first, so that they match first."""

    SIGMA_MAGNITUDE = r"(?:sigma|std)[\W_]*(?:magnitude|mag)"
    SIGMA_ANGLE = r"(?:sigma|std)[\W_]*(?:angle|ang)"
    BREAKER_OPEN = r"breaker[\W_]*open"
    FREQUENCY = r"frequency|freq"
    IMAGINARY = r"imaginary|imag|im"
    REAL = r"real|re"
    MAGNITUDE = r"magnitude|mag|abs|amplitude"
    ANGLE = r"phase[\W_]*angle|angle|ang|phase"


@dataclass(frozen=True)
class Column:
    index: int
    unit: str
    """In lower case, letters only."""


@dataclass(frozen=True)
class Group:
    """The columns of one phasor."""

    signal: str
    columns: dict[Part, Column] = field(default_factory=dict)

    @property
    def is_polar(self) -> bool:
        return Part.MAGNITUDE in self.columns and Part.ANGLE in self.columns

    @property
    def is_complete(self) -> bool:
        return self.is_polar or (Part.REAL in self.columns and Part.IMAGINARY in self.columns)

    @property
    def unit(self) -> Unit | None:
        return UNIT_NAMES.get(self.columns[Part.MAGNITUDE if self.is_polar else Part.REAL].unit)


@dataclass(frozen=True)
class Layout:
    time: int
    date: int | None
    time_unit_ns: int | None
    labels: dict[str, int]
    """The columns that say which phasor a row holds, by their standard names."""
    groups: list[Group]
    frequency: int | None


LABELS = {
    "pmu": ("pmu", "station", "device", "pmu_name", "pmu_id"),
    "signal": ("signal", "channel", "phasor"),
    "unit": ("unit", "units"),
    "bus": ("bus", "from_bus"),
    "to_bus": ("to_bus", "tobus"),
    "circuit": ("circuit", "ckt"),
}
_TIME = re.compile(
    r"(?:(?:utc|unix|epoch)_?)?(?:time(?:_?stamp)?|date_?time|t|ts|utc|epoch)(?:_(?:utc|unix))?"
    rf"(?:_(?P<unit>{'|'.join(TIME_UNITS_NS)}))?"
)
_INDEX_KEYS = ("", "unnamed_0", "index_level_0", "index", "date")
_ANGLE_UNITS = ("", "deg", "degree", "degrees", "rad", "radian", "radians")
_UNITS_OF = {
    Part.SIGMA_MAGNITUDE: ("pu",),
    Part.SIGMA_ANGLE: _ANGLE_UNITS,
    Part.ANGLE: _ANGLE_UNITS,
    **dict.fromkeys((Part.MAGNITUDE, Part.REAL, Part.IMAGINARY), ("", "rms", *UNIT_NAMES)),
}
_STATE_NAMES = {"vm_pu": "magnitude_pu", "va_deg": "angle_deg", "va_degree": "angle_deg"}
_OPTIONAL = ("to_bus", "circuit", "sigma_magnitude_pu", "sigma_angle_deg", "breaker_open")


def is_header(names: Sequence[str]) -> bool:
    has_time = _time_column([column_key(name) for name in names]) is not None
    return has_time and any(_split(name) for name in names)


def lacks_unit(name: str) -> bool:
    """Whether this is a value column whose name states no unit."""
    return (found := _split(name)) is not None and not found[2]


def read_layout(names: Sequence[str]) -> Layout:
    keys = [column_key(name) for name in names]
    time = _time_column(keys)
    if time is None:
        raise InputError(f"there is no time column among {', '.join(names)[:200]}. {EXPECTED}")
    labels = {
        label: keys.index(key)
        for label, spellings in LABELS.items()
        for key in reversed(spellings)
        if key in keys
    }
    groups: dict[str, Group] = {}
    frequency = None
    for index, (name, key) in enumerate(zip(names, keys, strict=True)):
        if index == time or index in labels.values():
            if key and keys.count(key) > 1:
                raise InputError(f"there are two columns {name!r}. Keep one.")
        elif (found := _split(name)) is None:
            _refuse_misspelling(name, key, keys)
        elif found[1] is Part.FREQUENCY:
            frequency = index if frequency is None else frequency
        else:
            signal, part, unit = found
            group = groups.setdefault(signal.casefold(), Group(signal))
            if part in group.columns:
                raise InputError(
                    f"columns {names[group.columns[part].index]!r} and {name!r} hold the same "
                    "thing. Keep one; a `unit` column lets rows differ in their units."
                )
            group.columns[part] = Column(index, unit)
    phasors = _complete(list(groups.values()), names)
    _check_labels(labels, phasors)
    stated = _TIME.fullmatch(keys[time])
    date = keys.index("date") if "date" in keys and keys[time] != "date" else None
    time_unit_ns = TIME_UNITS_NS.get(stated["unit"]) if stated else None
    return Layout(time, date, time_unit_ns, labels, phasors, frequency)


def _time_column(keys: Sequence[str]) -> int | None:
    named = [index for index, key in enumerate(keys) if _TIME.fullmatch(key)]
    if named:
        # 'T' beside 'Timestamp' is something else.
        return next((index for index in named if len(keys[index]) > 3), named[0])
    for key in reversed(_INDEX_KEYS):
        if key in keys and (key or keys[0] == key):
            return keys.index(key)
    return None


def _split(name: str) -> tuple[str, Part, str] | None:
    """A value column's signal, part and unit."""
    name = _STATE_NAMES.get(column_key(name), plain(name))
    for part in Part:
        # A part begins a word, or a capital begins it: 'V1Mag'.
        start = r"(?:(?<![^\W\d_])|(?-i:(?=[A-Z][a-z])))"
        unit = (
            r"(?:[\s_]*[\[(](?P<bracketed>[^\])]*)[\])]|[\W_]+(?P<bare>[a-z._-]+)|(?P<pu>pu|deg))?"
        )
        pattern = rf"(?P<signal>.*?)[\W_]?{start}(?:{part.value}){unit}\W*"
        if found := re.fullmatch(pattern, name, re.IGNORECASE):
            text = found["bracketed"] or found["bare"] or found["pu"] or ""
            signal = re.sub(r"\s+-$", "", found["signal"]).strip(" _.:")
            return signal, part, "".join(filter(str.isalpha, text.casefold()))
    return None


def _refuse_misspelling(name: str, key: str, keys: Sequence[str]) -> None:
    absent = [optional for optional in _OPTIONAL if optional not in keys]
    if close := difflib.get_close_matches(key, absent, n=1, cutoff=0.8):
        raise InputError(f"column {name!r} is unknown. Did you mean {close[0]!r}?")


def _complete(groups: list[Group], names: Sequence[str]) -> list[Group]:
    complete = [group for group in groups if group.is_complete]
    for group in complete:
        for part, column in group.columns.items():
            if part in _UNITS_OF and column.unit not in _UNITS_OF[part]:
                units = "pu, V, kV, V_LL, kV_LL, A or kA"
                if part is not Part.MAGNITUDE and len(_UNITS_OF[part]) <= len(_ANGLE_UNITS):
                    units = "pu" if part is Part.SIGMA_MAGNITUDE else "deg or rad"
                raise InputError(f"the unit of column {names[column.index]!r} must be {units}.")
    for group in groups:
        if complete and not group.is_complete:
            for column in group.columns.values():
                name = names[column.index]
                _refuse_misspelling(name, column_key(name), [column_key(other) for other in names])
                log.warning("Passing over column %r, which is only part of a phasor.", name)
    if not complete:
        raise InputError(
            f"no magnitude has an angle among the columns {', '.join(names)[:200]}. {EXPECTED}"
        )
    return complete


def _check_labels(labels: dict[str, int], groups: list[Group]) -> None:
    names_rows = "bus" in labels or "signal" in labels
    if not names_rows and not all(group.signal for group in groups):
        raise InputError(f"no column bus or signal says which phasor a row holds. {EXPECTED}")
    if "bus" in labels and len(groups) > 1:
        raise InputError(
            f"a row with a bus holds one phasor, but these hold {len(groups)}: "
            f"{', '.join(repr(group.signal) for group in groups)}. Give each a row of its own."
        )
