"""What a table's header says about its columns.

A value column is named [signal] part [unit]: 'L1-Mag [Vrms]', 'I6-8_angle_deg'. A long table is
the case without a signal, whose rows say which phasor they hold. Where no names pair up, each
column or tag is a series of plain numbers, and a fleet file pairs them.
"""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from gridtwin.errors import InputError
from gridtwin.fleet.wiring import UNIT_NAMES, Unit
from gridtwin.formats.tables.statuses import status_owners
from gridtwin.formats.tables.time_column import TimeColumns, TimeForm, find_time, no_time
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
    """The columns of one phasor. A series of plain numbers has only a magnitude."""

    signal: str
    columns: dict[Part, Column] = field(default_factory=dict)

    @property
    def is_polar(self) -> bool:
        return Part.MAGNITUDE in self.columns and Part.ANGLE in self.columns

    @property
    def is_complete(self) -> bool:
        return self.is_polar or (Part.REAL in self.columns and Part.IMAGINARY in self.columns)

    @property
    def parts(self) -> tuple[Part, ...]:
        if not self.is_complete:
            return (Part.MAGNITUDE,)
        return (Part.MAGNITUDE, Part.ANGLE) if self.is_polar else (Part.REAL, Part.IMAGINARY)

    @property
    def unit(self) -> Unit | None:
        return UNIT_NAMES.get(self.columns[self.parts[0]].unit)


@dataclass(frozen=True)
class Layout:
    time: TimeColumns
    labels: dict[str, int]
    """The columns that say which phasor a row holds, by their standard names."""
    groups: list[Group]
    frequency: int | None
    statuses: dict[int, str]
    """As `status_owners` gives them."""


LABELS = {
    "pmu": ("pmu", "station", "device", "pmu_name", "pmu_id"),
    "device": ("idcode", "id_code", "termid", "term_id", "terminal_id", "terminal", "device_id"),
    "signal": ("signal", "channel", "phasor"),
    "unit": ("unit", "units"),
    "bus": ("bus", "from_bus"),
    "to_bus": ("to_bus", "tobus"),
    "circuit": ("circuit", "ckt"),
}
_TAG_LABELS = {"signal": ("tag", "point_tag", "point", "signal_id", "point_id", "name", "id")}
_VALUE_KEYS = ("value", "val")
_BRACKETS = r"(?P<unit>\s*[\[(][^\])]*[\])])?"
_SHORT_LAST = re.compile(rf"(?P<signal>.+?)[ .:_]+(?P<kind>[VI])P?(?P<part>[MA]){_BRACKETS}", re.I)
_PART_FIRST = re.compile(
    r"(?P<part>real|imaginary|imag|magnitude|mag|angle|ang)[ ._]+(?P<kind>)"
    rf"(?P<signal>[^\[(]+?){_BRACKETS}",
    re.I,
)
_ANGLE_UNITS = ("", "deg", "degree", "degrees", "rad", "radian", "radians")
_UNITS_OF = {
    Part.SIGMA_MAGNITUDE: ("pu",),
    Part.SIGMA_ANGLE: _ANGLE_UNITS,
    Part.ANGLE: _ANGLE_UNITS,
    **dict.fromkeys((Part.MAGNITUDE, Part.REAL, Part.IMAGINARY), ("", "rms", *UNIT_NAMES)),
}
_STATE_NAMES = {"vm_pu": "magnitude_pu", "va_deg": "angle_deg", "va_degree": "angle_deg"}
_OPTIONAL = ("to_bus", "circuit", "sigma_magnitude_pu", "sigma_angle_deg", "breaker_open")


def is_header(names: Sequence[str], form: TimeForm) -> bool:
    return find_time(names, form) is not None and any(map(_split, _spelt_out(names)))


def may_be_header(names: Sequence[str], form: TimeForm) -> bool:
    """It has a time and something else, or phasors and no time that is known."""
    time = find_time(names, form)
    return (time is not None and time.named and len(names) > 1) or (
        len({found[1] for found in map(_split, _spelt_out(names)) if found}) > 1
    )


def lacks_unit(name: str) -> bool:
    """Whether this is a value column whose name states no unit."""
    return (found := _split(name)) is not None and not found[2]


def read_layout(names: Sequence[str], form: TimeForm) -> Layout:
    if (time := find_time(names, form)) is None:
        raise no_time(names, form)
    keys, statuses = [column_key(name) for name in names], status_owners(names)
    labels = _labels(keys, LABELS)
    for index in (time.index, *labels.values()):
        if keys[index] and keys.count(keys[index]) > 1:
            raise InputError(f"there are two columns {names[index]!r}. Keep one.")
    others = [
        index
        for index in range(len(names))
        if index not in time and index not in labels.values() and index not in statuses
    ]
    groups, frequency = _groups(names, others)
    if phasors := _complete(groups, names):
        _check_labels(labels, phasors)
        return Layout(time, labels, phasors, frequency, statuses)
    if "bus" in labels or not others:
        raise InputError(no_phasors(names))
    labels = _labels(keys, _TAG_LABELS) | labels
    values = [index for index in others if keys[index] in _VALUE_KEYS]
    if "signal" in labels and values:
        series = [Group("", {Part.MAGNITUDE: Column(values[0], "")})]
    else:
        labels = {label: index for label, index in labels.items() if label in ("pmu", "device")}
        series = [Group(names[i], {Part.MAGNITUDE: Column(i, "")}) for i in others if keys[i]]
    return Layout(time, labels, series, None, statuses)


def no_phasors(names: Sequence[str]) -> str:
    return f"no magnitude has an angle among {', '.join(names)[:200]}. {EXPECTED}"


def _labels(keys: Sequence[str], spelt: Mapping[str, Sequence[str]]) -> dict[str, int]:
    return {
        label: keys.index(key)
        for label, spellings in spelt.items()
        for key in reversed(spellings)
        if key in keys
    }


def _groups(names: Sequence[str], indices: Sequence[int]) -> tuple[list[Group], int | None]:
    """Also the column of the frequency."""
    groups: dict[str, Group] = {}
    keys, full, frequency = [column_key(name) for name in names], _spelt_out(names), None
    for index in indices:
        if (found := _split(full[index])) is None:
            _refuse_misspelling(names[index], keys[index], keys)
        elif found[1] is Part.FREQUENCY:
            frequency = index if frequency is None else frequency
        else:
            signal, part, unit = found
            group = groups.setdefault(signal.casefold(), Group(signal))
            if part in group.columns:
                raise InputError(
                    f"columns {names[group.columns[part].index]!r} and {names[index]!r} hold the "
                    "same thing. Keep one; a `unit` column lets rows differ in their units."
                )
            group.columns[part] = Column(index, unit)
    return list(groups.values()), frequency


def _spelt_out(names: Sequence[str]) -> list[str]:
    """Spellings that are clear only in pairs: 'Bus.VM' with 'Bus.VA', 'Real V1' with 'Imag V1'."""
    full = list(names)
    for pattern in (_SHORT_LAST, _PART_FIRST):
        found = {i: match for i, name in enumerate(full) if (match := pattern.fullmatch(name))}
        signals = {i: f"{one['signal']} {one['kind'].upper()}".strip() for i, one in found.items()}
        count = Counter(signals.values())
        for index, one in found.items():
            is_unit = column_key(one["signal"]).replace("_", "") in UNIT_NAMES
            if count[signals[index]] == 2 and not is_unit:
                part = {"m": "magnitude", "a": "angle"}.get(one["part"].lower(), one["part"])
                full[index] = f"{signals[index]} {part}{one['unit'] or ''}"
    return full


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
