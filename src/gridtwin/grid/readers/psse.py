"""PSS/E RAW 32 to 35, parsed by powerio, which also brings transformers to the system base."""

import csv
import io
import json
import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import powerio

from gridtwin.errors import InputError
from gridtwin.grid.network import BusKind, Nameplate
from gridtwin.grid.readers.case_tables import CaseTables
from gridtwin.grid.readers.psse_records import record_fields

log = logging.getLogger(__name__)
Record = Mapping[str, Any]

_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA"),
    *("TWO-TERMINAL DC", "VOLTAGE SOURCE CONVERTER", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS CONTROL DEVICE"),
    *("SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE"),
)
_NEWER = (*_SECTIONS[:5], "SYSTEM SWITCHING DEVICE", *_SECTIONS[5:])
"""The substations that follow only spell out buses that the file has listed already."""
_SECTIONS_OF = {"32": _SECTIONS[:-1], "33": _SECTIONS, "34": _NEWER, "35": _NEWER}
_LEFT_OUT = (
    *("VOLTAGE SOURCE CONVERTER", "MULTI-TERMINAL DC", "FACTS CONTROL DEVICE"),
    *("GNE DEVICE", "INDUCTION MACHINE"),
)
_KINDS = {"PQ": BusKind.LOAD, "PV": BusKind.GENERATOR, "REF": BusKind.SLACK}
_LEAST_REACTANCE_PU = 1e-6
"""Given to a star branch whose impedance cancels to nothing."""


def read_raw(text: str) -> CaseTables:
    try:
        revision, lines = _revision(text)
        lines = list(_labelled_lines(revision, lines))
        module = powerio.parse(io.StringIO("\n".join(lines)), format="psse", name="case.raw")
        case = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, csv.Error) as error:
        raise InputError(f"not a readable PSS/E RAW file: {error}") from error
    for note in module.diagnostics:
        # Of the sections that powerio skips, those with equipment are named record by record.
        if not re.match(r"REMARK|\S+ \S+SECTION_UNSUPPORTED", str(note)):
            log.warning("%s", note)
    tables = _Tables()
    for bus in case["buses"]:
        kind = _KINDS.get(bus["kind"], BusKind.ISOLATED)
        tables.add_bus(bus["id"], bus["name"] or "", kind, bus["vm"], bus["va"], bus["base_kv"])
        tables.bus[bus["id"]][-2:] = bus["vmax"], bus["vmin"]
    listed = len(tables.bus)
    _add_injections(tables, case)
    for branch in case["branches"]:
        _add_branch(tables, branch)
    for transformer in case["transformers_3w"]:
        _add_star(tables, transformer.get("value", transformer))
    for switch in case["switches"]:
        impedance = 1j * switch["extras"].get("psse_xpu", 0)
        ends, plain = (switch["from"], switch["to"]), {"tap": 0, "shift": 0}
        tables.add_branch(ends, impedance, plain, [0j, 0j], switch["closed"], switch)
    generators = [
        [g["bus"], g["pg"], g["qg"], 0, 0, g["vg"], 0, g["in_service"], g["pmax"]]
        for g in case["generators"]
    ]
    return CaseTables(
        case["base_mva"],
        np.array(list(tables.bus.values()), np.float64),
        np.array(generators, np.float64),
        np.array(tables.branch, np.float64),
        tables.names,
        np.array(tables.end_shunts, np.complex128),
        internal=np.arange(len(tables.bus)) >= listed,
        nameplates=_nameplates(lines, case["generators"], 10 if revision == "35" else 9),
        circuit_ids=tables.circuit_ids,
    )


def _nameplates(lines: list[str], generators: list[Record], zr: int) -> list[Nameplate]:
    """powerio keeps neither a generator's ID nor its source impedance, from field `zr` on."""
    ends = [row for row, line in enumerate(lines) if row > 2 and line.startswith("0 / END OF")]
    section = _SECTIONS.index("GENERATOR")
    records = filter(any, map(record_fields, lines[ends[section - 1] + 1 : ends[section]]))
    nameplates = []
    for fields, generator in zip(records, generators, strict=False):
        cells = {place: cell for place, cell in enumerate(fields) if cell}
        try:
            source_pu = complex(float(cells.get(zr, 0)), float(cells.get(zr + 1, 1)))
        except ValueError:
            source_pu = None
        nameplates.append(Nameplate(cells.get(1, "1").upper(), generator["mbase"], source_pu))
    return nameplates if len(nameplates) == len(generators) else []


def _revision(text: str) -> tuple[str, list[str]]:
    """Also the lines, less the comments and the solver's settings that came with revision 34."""
    lines = [line for line in text.replace("\xa0", " ").split("\n") if not line.startswith("@!")]
    lines = lines or [""]
    heading = re.split(r"\s*,\s*|\s+", lines[0].partition("/")[0].strip())
    revision = "".join(heading[2:3])
    if revision not in _SECTIONS_OF:
        raise InputError(
            f"the first line, {lines[0][:60]!r}, does not state PSS/E revision 32 to 35. "
            "Save the case as RAW version 33."
        )
    if revision >= "34":
        numbered = (row for row, line in enumerate(lines) if row > 2 and re.match(r"\s*\d", line))
        first = next(numbered, len(lines) - 1)
        del lines[3 : first + (record_fields(lines[first])[:1] == ["0"])]
    return revision, lines


def _labelled_lines(revision: str, lines: list[str]) -> Iterator[str]:
    """The file as powerio needs it: it finds sections by their comments, which are optional."""
    sections = _SECTIONS_OF[revision]
    yield from lines[:3]
    section, unnamed = 0, True
    for line in lines[3:]:
        data = line.partition("/")[0].strip(" \t,")
        if data.upper() == "Q":
            break
        if section == len(sections) or not line.strip():
            yield ""
        elif data == "0":
            _check_section(line, sections[section], revision)
            following = "".join(f", BEGIN {name} DATA" for name in sections[section + 1 :][:1])
            yield f"0 / END OF {sections[section]} DATA{following}"
            section, unnamed = section + 1, True
        else:
            name = sections[section]
            if name in _LEFT_OUT and (unnamed or line.lstrip().startswith(("'", '"'))):
                log.warning("Leaving out the %s %s.", name.lower(), " ".join(line.split())[:40])
            # A DC line goes on over further lines; an induction machine has one, with no name.
            unnamed = name == "INDUCTION MACHINE"
            # A minus before the far bus only marks the metered end.
            yield re.sub(r"^(\s*\d+[\s,]+)-", r"\1", line) if name == "BRANCH" else line
    else:
        if section <= sections.index("TRANSFORMER"):
            raise InputError(f"the file ends within the {sections[section].lower()} data.")
    yield "Q"


def _check_section(terminator: str, name: str, revision: str) -> None:
    """One terminator too few would have every later record read as other equipment."""
    stated = re.search(r"END OF (.*?) DATA", terminator.upper())
    if stated and stated[1] in _NEWER and stated[1] != name:
        raise InputError(
            f"the {stated[1].lower()} data end where RAW {revision} has the end of the "
            f"{name.lower()} data. Each section, even an empty one, must end with a line that "
            "holds 0."
        )


@dataclass
class _Tables:
    bus: dict[int, list[float]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    branch: list[list[float]] = field(default_factory=list)
    end_shunts: list[tuple[complex, complex]] = field(default_factory=list)
    circuit_ids: list[str] = field(default_factory=list)

    def add_bus(self, number: int, name: str, kind: int, vm: float, va: float, kv: float) -> None:
        if number in self.bus:
            raise InputError(f"bus {number} is listed twice. Numbers must differ.")
        self.bus[number] = [number, kind, 0, 0, 0, 0, 1, vm, va, kv, 1, 0, 0]
        self.names.append(name)

    def row(self, number: int) -> list[float]:
        if number not in self.bus:
            raise InputError(f"equipment stands at bus {number}, which the bus data do not list.")
        return self.bus[number]

    def inject(self, number: int, column: int, real: float, imaginary: float) -> None:
        self.row(number)[column] += real
        self.row(number)[column + 1] += imaginary

    def add_branch(
        self,
        ends: tuple[int, int],
        z: complex,
        tap: Record,
        shunts: list[complex],
        closed: bool,
        of: Record,
    ) -> None:
        ratings = tap.get("rate_a", 0), 0, 0
        self.branch.append([*ends, z.real, z.imag, 0, *ratings, tap["tap"], tap["shift"], closed])
        self.end_shunts.append((shunts[0], shunts[1]))
        extras = of["extras"]
        self.circuit_ids.append(str(extras.get("id", extras.get("psse_ckt", 1))).strip().upper())


def _add_injections(tables: _Tables, case: Record) -> None:
    load, shunt = 2, 4
    for one in case["loads"]:
        if one["in_service"]:
            tables.inject(one["bus"], load, one["p"], one["q"])
    for one in case["shunts"]:
        if one["in_service"]:
            tables.inject(one["bus"], shunt, one["g"], one["b"])
    for one in case["hvdc"]:
        if one["in_service"]:
            ends = one["from"], one["to"]
            log.warning("DC line %d–%d is modelled as a fixed power at each end.", *ends)
            tables.inject(ends[0], load, one["pf"], -one["qf"])
            tables.inject(ends[1], load, -one["pt"], -one["qt"])


def _add_branch(tables: _Tables, branch: Record) -> None:
    impedance = complex(branch["r"], branch["x"])
    if correction := branch["extras"].get("impedance_correction"):
        points = sorted(correction["points"], key=lambda point: point["value"])
        factors = [complex(point["factor_re"], point.get("factor_im") or 0) for point in points]
        setting = branch["tap"] if correction["variable"] == "ratio" else branch["shift"]
        impedance *= complex(np.interp(setting, [point["value"] for point in points], factors))
    shunts = [0.5j * branch["b"]] * 2
    if charging := branch.get("charging"):
        shunts = [complex(charging[f"g_{end}"], charging[f"b_{end}"]) for end in ("fr", "to")]
    ends = branch["from"], branch["to"]
    tables.add_branch(ends, impedance, branch, shunts, branch["in_service"], branch)


def _add_star(tables: _Tables, transformer: Record) -> None:
    windings, extras = transformer["windings"], transformer["extras"]
    label = "–".join(str(winding["bus"]) for winding in windings)
    if any("correction" in key or "tab" in key for key in extras):
        log.warning("Leaving out the impedance correction of transformer %s.", label)
    star = max(tables.bus) + 1
    voltage = transformer["star_vm"], transformer["star_va"]
    tables.add_bus(
        star, f"star of {label}", BusKind.LOAD, *voltage, tables.row(windings[0]["bus"])[9]
    )
    z12, z23, z31 = (complex(pair["r"], pair["x"]) for pair in transformer["z"])
    impedances = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
    # PSS/E puts the magnetising admittance at the first bus, and the pi model behind its tap.
    shunts = complex(transformer["mag_g"], transformer["mag_b"]) * windings[0]["tap"] ** 2, 0j, 0j
    closed = extras.get("winding_in_service", [transformer["in_service"]] * 3)
    for winding, z, shunt, in_service in zip(windings, impedances, shunts, closed, strict=True):
        z = z if abs(z) > _LEAST_REACTANCE_PU else 1j * _LEAST_REACTANCE_PU
        tables.add_branch((winding["bus"], star), z, winding, [shunt, 0j], in_service, transformer)
