"""Fleet files: a CSV with a row for each channel, or the same fields as TOML."""

import csv
import difflib
import io
import itertools
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.fleet.rows import FIELDS, PHASE_SEPARATOR, FleetRow, build_wiring
from gridtwin.fleet.spread import sigma_of
from gridtwin.fleet.wiring import Wire, Wiring
from gridtwin.grid.network import Network
from gridtwin.textio.documents import parse_toml, to_toml
from gridtwin.textio.sheet import Sheet, column_key, plain
from gridtwin.textio.text import nearest_name, read_text, writing

log = logging.getLogger(__name__)
VERSION = 1
Cells = Mapping[str, str | int | float]
"""The fields of one channel, to be written."""

_TOML_CHANNEL = re.compile(r"^[ \t]*(?:\[\[ *pmu\.channel *]]|\{)", re.MULTILINE)
_PMU_FIELDS = ("pmu", "id", "rate_hz")
_EXPECTED = "A fleet file's header has at least the columns pmu and bus."


def read_fleet_file(network: Network, path: Path, rate_hz: int | None = None) -> Wiring:
    text = read_text(path)
    rows = list(_toml_rows(text, path) if _is_toml(path) else _csv_rows(text, path))
    if not rows:
        raise InputError(f"{path} lists no channels. `gridtwin place --output` writes an example.")
    return build_wiring(network, rows, rate_hz)


def count_channels(path: Path, most: int) -> int:
    """How many a fleet file lists, or `most` + 1, in far less time than reading it takes."""
    text = read_text(path)
    if _is_toml(path):
        rows: Iterator[object] = _TOML_CHANNEL.finditer(text)
    else:
        rows = Sheet(io.StringIO(text), path, _is_header, _EXPECTED).rows()
    return sum(1 for _ in islice(rows, most + 1))


def write_fleet_file(path: Path, rows: Sequence[Cells]) -> None:
    """Write CSV, or TOML if the name says so. The rows of one PMU must be together."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_toml_text(rows) if _is_toml(path) else _csv_text(rows), encoding="utf-8")


def rows_of(wiring: Wiring, pmus: Sequence[int] | None = None) -> list[Cells]:
    """The rows that describe these PMUs, by default all of them."""
    fleet, defaults = wiring.fleet, Wire(())
    rows = []
    for pmu in range(len(fleet.pmus)) if pmus is None else pmus:
        for channel in range(*fleet.channel_start[pmu : pmu + 2]):
            wire = wiring.wires[channel]
            row: dict[str, str | int | float] = {
                "pmu": fleet.pmus.name[pmu],
                "rate_hz": fleet.rate_hz // int(fleet.pmus.stride[pmu]),
                **fleet.place(channel).cells,
                "signal": PHASE_SEPARATOR.join(wire.signals),
                "unit": wire.unit.value if wire.unit else "",
                "sigma_magnitude_pu": _short(fleet.channels.sigma_magnitude_pu[channel]),
                "sigma_angle_deg": _short(math.degrees(fleet.channels.sigma_angle_rad[channel])),
            }
            if wire.angles:
                row["angle_signal"] = PHASE_SEPARATOR.join(wire.angles)
            if (share := fleet.channels.noise_share) is not None and share[channel]:
                row["noise_percent"] = _short(100 * share[channel])
            if (gain := fleet.channels.sigma_gain) is not None and gain[channel, 0] > 0:
                row["tolerance_percent"] = _short(gain[channel, 0] / sigma_of(1))
                row["tolerance_deg"] = _short(2 * math.degrees(gain[channel, 1]))
            if (pmu_id := wiring.pmu_ids[pmu]) is not None:
                row["id"] = pmu_id
            for name in ("ratio", "polarity", "shift_deg", "base_kv", "breaker", "open_when"):
                if getattr(wire, name) != getattr(defaults, name):
                    row[name] = getattr(wire, name)
            rows.append(row)
    return list(rows)


def _short(value: float) -> float:
    return float(f"{value:.6g}")


def _is_toml(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _check_version(version: object, path: Path) -> None:
    if str(version) != str(VERSION):
        raise InputError(
            f"{path} is a fleet file of version {version}, and this gridtwin reads version "
            f"{VERSION}. Upgrade gridtwin."
        )


def _is_header(cells: list[str]) -> bool:
    keys = [column_key(cell) for cell in cells]
    return keys == ["bus"] or len(set(keys) & set(FIELDS)) > 1


def _csv_rows(text: str, path: Path) -> Iterator[FleetRow]:
    sheet = Sheet(io.StringIO(text), path, _is_header, _EXPECTED)
    if stated := re.search(r"gridtwin fleet\W+version (\w+)", sheet.title):
        _check_version(stated[1], path)
    keys = [column_key(name) for name in sheet.header]
    for name, key in zip(sheet.header, keys, strict=True):
        # A column without a name is the index that pandas and R add.
        if key and key not in FIELDS and not key.startswith(("note", "unnamed")):
            absent = [field for field in FIELDS if field not in keys]
            if close := difflib.get_close_matches(key, absent, n=1, cutoff=0.7):
                raise InputError(
                    f"{path}: column {name!r} is unknown. Did you mean {close[0]!r}? "
                    "If it is one of your own, start its name with 'note'."
                )
            log.warning("%s: passing over the column %r.", path, name)
        if key in FIELDS and keys.count(key) > 1:
            raise InputError(f"{path} has two columns {name!r}. Keep one.")
    if "bus" not in keys:
        raise InputError(f"{path} has no column 'bus'. {_EXPECTED}")
    for line, cells in sheet.rows():
        row = dict(zip(keys, map(plain, cells), strict=True))
        yield FleetRow(f"{path}, line {line}", row, sheet.notation)


def _toml_rows(text: str, path: Path) -> Iterator[FleetRow]:
    document = parse_toml(text.replace("\xa0", " "), path)
    _check_version(document.pop("version", VERSION), path)
    pmus = _tables(document.pop("pmu", []), str(path), "pmu")
    shared = _cells(document, str(path), ("version", *FIELDS))
    for count, pmu in enumerate(pmus, 1):
        place = f"{path}, PMU {pmu.get('name', count)!r}"
        channels = _tables(pmu.pop("channel", []), place, "pmu.channel")
        own = _cells(pmu, place, ("name", "channel", *FIELDS[1:]))
        if not channels:
            raise InputError(f"{place} has no channels. Add a [[pmu.channel]] for each phasor.")
        own["pmu"] = own.pop("name", f"PMU {own.get('bus', count)}")
        for index, channel in enumerate(channels, 1):
            where = f"{place}, channel {index}"
            yield FleetRow(where, shared | own | _cells(channel, where, FIELDS[len(_PMU_FIELDS) :]))


def _tables(value: object, place: str, name: str) -> list[dict[str, object]]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f"{place}: write each {name} as [[{name}]], in double brackets.")
    return value


def _cells(table: Mapping[str, object], place: str, valid: Sequence[str]) -> dict[str, str]:
    cells = {}
    for name, value in table.items():
        if name not in valid:
            raise InputError(f"{place}: {name!r} is unknown. {nearest_name(name, valid)}")
        parts = value if isinstance(value, list) else [value]
        cells[name] = PHASE_SEPARATOR.join(" ".join(str(part).split()) for part in parts)
    return cells


def _csv_text(rows: Sequence[Cells]) -> str:
    text = io.StringIO()
    text.write(f"# gridtwin fleet version {VERSION}\n")
    names = [name for name in FIELDS if any(name in row for row in rows)]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    for row in rows:
        writer.writerow(_as_text(row.get(name, "")) for name in names)
    return text.getvalue()


def _as_text(cell: str | int | float) -> str | int | float:
    """Keep a spreadsheet from taking a device's name for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@'")) else cell


def _toml_text(rows: Sequence[Cells]) -> str:
    def given(row: Cells, names: Sequence[str]) -> dict[str, object]:
        # An empty bus is a blank for the user to fill in.
        kept = (n for n in names if n in row and (row[n] != "" or n in ("bus", "to_bus")))
        return {"name" if name == "pmu" else name: row[name] for name in kept}

    pmus = []
    for _, group in itertools.groupby(rows, lambda row: (row["pmu"], row.get("id"))):
        own = list(group)
        channels = [given(row, FIELDS[len(_PMU_FIELDS) :]) for row in own]
        pmus.append(given(own[0], _PMU_FIELDS) | {"channel": channels})
    return to_toml({"version": VERSION, "pmu": pmus})
