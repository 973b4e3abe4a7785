"""A first fleet file, from the names and the values that devices send. Every guess is noted."""

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.channels import USUAL_NOISE
from gridtwin.fleet.files import Cells
from gridtwin.fleet.places import INJECTION, Place, name_key
from gridtwin.fleet.rows import PHASE_SEPARATOR
from gridtwin.fleet.wiring import POSITIVE_SEQUENCE, SQRT3
from gridtwin.grid.network import Network

_PHASE_LETTERS = ("abc", "123", "rst", "ryb")
_NOT_POSITIVE = re.compile(
    r"^[uvi] ?(?:[02]|-)(?![\d-])|\b(?:neg|zero|neutral|residual)|\b[uvi][ _]?[nge]\b|\b3[uvi]0",
    re.I,
)
"""The other sequences, and neutrals."""
_NO_PHASOR = re.compile(r"freq|\bfq\b|df.?dt|rocof|:(?:F|DF|S)$", re.I)
_BREAKER = re.compile(r"(?<![a-z])(?:breaker|brkr?|bkr|cb|52a?(?!\d))", re.I)
_EQUIPMENT = re.compile(r"(?<![a-z])i?(?:gen(?:erator)?|load|feeder|fdr|inj\w*)(?![a-z])", re.I)
_USUAL_ACCURACY = {"noise_percent": 100 * USUAL_NOISE, "class": 0.5}
_FILLER = {"pmu", "bus", "sub", "substation", "station", "kv", "line", "to"}


@dataclass(frozen=True)
class SeenPhasor:
    name: str
    is_current: bool
    value: complex
    """In some recent frame; NaN if there was none."""
    unit: str
    place: Place | None = None
    """If the name or the table states it."""
    scalar: bool = False
    """It is a plain series of a table, and its value is real."""
    angle_name: str = ""


@dataclass(frozen=True)
class SeenPmu:
    name: str
    id: int | None
    rate_hz: float | None
    phasors: Sequence[SeenPhasor]
    digitals: Sequence[str] = ()
    remark: str = ""


def draft_rows(network: Network | None, pmus: Sequence[SeenPmu]) -> list[Cells]:
    """Rows for `write_fleet_file`. What cannot be guessed is left empty, and the note says so."""
    names, ids = [name_key(pmu.name) for pmu in pmus], [pmu.id for pmu in pmus]
    rows: list[Cells] = []
    for pmu in pmus:
        common: dict[str, str | int] = {"pmu": pmu.name}
        if not pmu.name or names.count(name_key(pmu.name)) > 1:
            common["pmu"] = f"{pmu.name} {pmu.id}".strip()
        if pmu.id is not None and ids.count(pmu.id) == 1:
            common["id"] = pmu.id
        if pmu.rate_hz:
            common["rate_hz"] = math.ceil(pmu.rate_hz)
        rows += [common | dict(row) for row in _channels(network, pmu)]
    return rows


def _channels(network: Network | None, pmu: SeenPmu) -> Iterator[Cells]:
    phasors = _positive_sequences([one for one in pmu.phasors if not one.scalar])
    phasors += _paired([one for one in pmu.phasors if one.scalar])
    level = next((abs(one.value) for one in phasors if not one.is_current), math.nan)
    bus, reason = _suggest_bus(network, pmu, level) if network else (None, "")
    for phasor in phasors:
        unit = "pu" if phasor.unit in ("V", "A") and 0.5 < level < 1.5 else phasor.unit
        row: dict[str, str | int] = {"bus": "", "signal": phasor.name, "unit": unit}
        # 'V1' may be the positive sequence, so a name counts only where it agrees with the bus.
        agrees = (
            network
            and bus is not None
            and phasor.place
            and str(network.buses.number[bus]) == phasor.place.bus
        )
        if phasor.place and (agrees or not phasor.name):
            row, notes = row | phasor.place.cells, []
        elif network and bus is not None:
            row["bus"], notes = int(network.buses.number[bus]), [reason]
            if phasor.is_current:
                row["to_bus"], note = _suggest_far_bus(network, bus, phasor.name)
                notes.append(note)
        else:
            notes = ["fill in bus and to_bus" if phasor.is_current else "fill in bus"]
            row |= {"to_bus": ""} if phasor.is_current else {}
        if phasor.angle_name:
            row["angle_signal"] = phasor.angle_name
            notes.append("paired by their order: confirm that these are its magnitude and angle")
        if phasor.is_current and row.get("to_bus") != INJECTION:
            if phasor.name in pmu.digitals:
                row["breaker"] = phasor.name
            elif breaker := _suggest_breaker(phasor.name, pmu.digitals):
                row["breaker"] = breaker
                notes.append("breaker guessed: set open_when to 1 if its bit is set while open")
        yield row | _USUAL_ACCURACY | {"note": "; ".join(filter(None, [*notes, pmu.remark]))}


def _paired(series: Sequence[SeenPhasor]) -> list[SeenPhasor]:
    """Historians list each phasor's angle after its magnitude."""
    paired, waiting = [], None
    for one in series:
        if waiting and abs(one.value) <= 360:
            paired.append(replace(waiting, angle_name=one.name))
            waiting = None
        else:
            waiting = None if _NO_PHASOR.search(one.name) else one
    return paired


def _suggest_breaker(signal: str, digitals: Sequence[str]) -> str | None:
    """The one bit that is named for the same line, or for the same number."""

    def own_words(name: str) -> set[str]:
        return set(re.findall(r"[^\W\d_]{3,}|\d+", name.casefold())) - _FILLER - {"status"}

    # A 1 after the letter for a current marks the positive sequence.
    wanted = own_words(re.sub(r"(?i)\bI ?1(?= \S)", "", signal))
    bits = [name for name in digitals if _BREAKER.search(name)]
    fitting = [name for name in bits if wanted and own_words(_BREAKER.sub(" ", name)) == wanted]
    return fitting[0] if len(fitting) == 1 else None


def _positive_sequences(phasors: Sequence[SeenPhasor]) -> list[SeenPhasor]:
    """One entry for each quantity: its positive sequence if that is sent, else its three phases."""
    names = [phasor.name.casefold() for phasor in phasors]
    free = {name: one for name, one in zip(names, phasors, strict=True) if names.count(name) == 1}
    joined = []
    for name in list(free):
        if name in free and (phases := _phases_from(name, free)):
            value = sum(w * one.value for w, one in zip(POSITIVE_SEQUENCE, phases, strict=True))
            label = PHASE_SEPARATOR.join(free.pop(one.name.casefold()).name for one in phases)
            joined.append(SeenPhasor(label, phases[0].is_current, value, phases[0].unit))
    single = []
    for number, (name, one) in enumerate(zip(names, phasors, strict=True), 1):
        if names.count(name) > 1 and not one.place:
            single.append(SeenPhasor(str(number), one.is_current, one.value, one.unit))
        elif name in free or not name:
            strongest = max(abs(p.value) for p in phasors if p.is_current == one.is_current)
            if not (_NOT_POSITIVE.search(name) and abs(one.value) < 0.2 * strongest):
                single.append(one)
    kept = [
        one
        for one in joined
        if not any(abs(one.value - other.value) < 0.01 * abs(one.value) for other in single)
    ]
    return sorted([*single, *kept], key=lambda one: one.is_current)


def _phases_from(name: str, free: dict[str, SeenPhasor]) -> list[SeenPhasor] | None:
    for index, letter in enumerate(name):
        for letters in (letters for letters in _PHASE_LETTERS if letters[0] == letter):
            wanted = [name[:index] + other + name[index + 1 :] for other in letters]
            if all(one in free for one in wanted):
                phases = [free[one] for one in wanted]
                turned = [w * p.value for w, p in zip(POSITIVE_SEQUENCE, phases, strict=True)]
                # I1, I2 and I3 may be three feeders. Phases show by their angles.
                if letters != "123" or abs(sum(turned)) > 0.9 * sum(map(abs, turned)):
                    return phases
    return None


def _suggest_bus(network: Network, pmu: SeenPmu, volts: float) -> tuple[int | None, str]:
    for phasor in pmu.phasors:
        if phasor.place and phasor.place.to_bus:
            try:
                return phasor.place.find(network)[0], "bus from its signals' names"
            except InputError:
                continue
    buses = network.buses
    scores = np.array([_likeness(pmu.name, name) for name in buses.name])
    if scores.max() >= 0.75:
        rows = np.flatnonzero(scores == scores.max())
        # A substation's buses share its name, and differ in voltage.
        distance = np.abs(buses.base_kv[rows] - np.nan_to_num(SQRT3 * volts / 1e3))
        return int(rows[distance.argmin()]), f"bus guessed: {buses.name[rows[distance.argmin()]]}"
    for number in re.findall(r"\d{1,15}", pmu.name):
        if int(number) in buses.number:
            return network.bus_row(int(number)), "bus guessed from the number in the PMU's name"
    return None, ""


def _suggest_far_bus(network: Network, bus: int, signal: str) -> tuple[int | str, str]:
    branches, buses = network.branches, network.buses
    here = branches.in_service & ((branches.from_bus == bus) | (branches.to_bus == bus))
    far = np.unique((branches.from_bus + branches.to_bus - bus)[here])
    named = [row for row in far if _likeness(signal, buses.name[row]) >= 0.75]
    if not named and _EQUIPMENT.search(signal):
        return INJECTION, (
            "injection guessed: keep it only if it is the current of all the bus's generators, "
            "loads and feeders; polarity is -1 if it is measured out of the bus"
        )
    named = named or list(far)
    if len(named) == 1:
        return int(buses.number[named[0]]), "to_bus guessed"
    choices = (f"{buses.number[row]} {buses.name[row]}".strip() for row in far)
    return "", f"fill in to_bus: {' or '.join(choices)}"


def _likeness(one: str, other: str) -> float:
    """Of the words of two names, leaving out numbers, single letters and words such as 'PMU'."""
    words = [
        "".join(w for w in re.findall(r"[^\W\d_]{2,}", name.casefold()) if w not in _FILLER)
        for name in (one, other)
    ]
    shorter, longer = sorted(words, key=len)
    if len(shorter) < 3:
        return 0
    ratio = difflib.SequenceMatcher(None, shorter, longer).ratio()
    return max(ratio, 0.8) if len(shorter) > 3 and shorter in longer else ratio
