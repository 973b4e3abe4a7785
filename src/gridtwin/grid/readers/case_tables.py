"""From MATPOWER's three tables, which every case reader fills, to a checked Network."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.network import Branches, Buses, BusKind, Generators, Nameplate, Network
from gridtwin.textio.text import first_few

log = logging.getLogger(__name__)
TIE_REACTANCE_PU = 1e-5
COLUMNS = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV"),
    "gen": ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX"),
    "branch": (
        *("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C"),
        *("TAP", "SHIFT", "BR_STATUS"),
    ),
}
"""The leading columns of each table, under MATPOWER's names. gridtwin needs no others."""
BAND_COLUMNS = (12, 11)
"""VMIN and VMAX, which a bus table may have."""
_MAY_BE_UNLIMITED = {"BUS_AREA", "QMAX", "QMIN", "MBASE", "PMAX", "RATE_A", "RATE_B", "RATE_C"}


@dataclass(frozen=True, eq=False)
class CaseTables:
    base_mva: float
    bus: FloatArray
    gen: FloatArray
    branch: FloatArray
    bus_names: Sequence[str] = ()
    end_shunts_pu: ComplexArray | None = None
    """Shape (branches, 2). Replaces the halves of BR_B, where the ends differ or have losses."""
    position: FloatArray | None = None
    internal: BoolArray | None = None
    aliases: Mapping[int | str, int] = field(default_factory=dict)
    nameplates: Sequence[Nameplate] = ()
    """Without them, the generators of each bus are numbered from 1."""
    circuit_ids: Sequence[str] = ()


def build_network(case: CaseTables, name: str) -> Network:
    if not 0 < case.base_mva < np.inf:
        raise InputError(f"baseMVA is {case.base_mva:g}. It must be above zero.")
    bus, gen, branch = (_columns(table, getattr(case, table)) for table in COLUMNS)
    number = _bus_numbers(bus)
    from_bus, to_bus = (_rows(number, branch[end], "branch") for end in ("F_BUS", "T_BUS"))
    gen_bus = _rows(number, gen["GEN_BUS"], "generator")
    kind = bus["BUS_TYPE"].astype(np.int64)
    live = kind != BusKind.ISOLATED
    in_service = (branch["BR_STATUS"] > 0) & live[from_bus] & live[to_bus]
    impedance = _complex(branch["BR_R"], branch["BR_X"])

    def named(among: BoolArray) -> list[str]:
        rows = np.flatnonzero(among & in_service)
        return [f"{number[from_bus[r]]}–{number[to_bus[r]]} (row {r + 1})" for r in rows]

    if loops := named(from_bus == to_bus):
        raise InputError(f"branch {loops[0]} ends where it starts. Remove it.")
    if ties := named(impedance == 0):
        words = "A branch that has no impedance is a bus tie, and gets a reactance of %g pu: %s."
        log.warning(words, TIE_REACTANCE_PU, first_few(ties))
        impedance[(impedance == 0) & in_service] = 1j * TIE_REACTANCE_PU
    degree = np.bincount(np.append(from_bus[in_service], to_bus[in_service]), None, len(number))
    kind[(degree == 0) & (kind != BusKind.SLACK)] = BusKind.ISOLATED
    if len(case.bus_names) not in (0, len(number)):
        raise InputError(f"there are {len(case.bus_names)} bus names for {len(number)} buses.")
    shunts = case.end_shunts_pu
    shunt_from, shunt_to = (_complex(0, branch["BR_B"] / 2),) * 2 if shunts is None else shunts.T
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    return Network(
        name=name,
        base_mva=case.base_mva,
        buses=Buses(
            number=number,
            name=tuple(" ".join(one.split()) for one in case.bus_names) or ("",) * len(number),
            kind=kind,
            load_pu=_complex(bus["PD"], bus["QD"]) / case.base_mva,
            shunt_pu=_complex(bus["GS"], bus["BS"]) / case.base_mva,
            base_kv=bus["BASE_KV"],
            voltage_pu=np.where(bus["VM"] > 0, bus["VM"], 1) * np.exp(1j * np.radians(bus["VA"])),
            position=case.position,
            internal=case.internal,
            band_pu=_band(case.bus),
        ),
        branches=Branches(
            from_bus=from_bus,
            to_bus=to_bus,
            series_pu=np.asarray(1 / np.where(impedance == 0, 1, impedance), np.complex128),
            shunt_from_pu=shunt_from,
            shunt_to_pu=shunt_to,
            ratio=tap * np.exp(1j * np.radians(branch["SHIFT"])),
            in_service=in_service,
            rating_mva=np.where(branch["RATE_A"] > 0, branch["RATE_A"], np.inf),
            circuit_id=tuple(case.circuit_ids),
        ),
        generators=Generators(
            bus=gen_bus,
            power_pu=_complex(gen["PG"], gen["QG"]) / case.base_mva,
            max_active_pu=gen["PMAX"] / case.base_mva,
            setpoint_vm_pu=gen["VG"],
            in_service=(gen["GEN_STATUS"] > 0) & (kind[gen_bus] != BusKind.ISOLATED),
            nameplates=tuple(case.nameplates or _numbered(gen_bus, gen["MBASE"])),
        ),
        aliases=case.aliases,
    )


def _band(bus: FloatArray) -> FloatArray | None:
    """A band of no width is a setpoint for an optimal power flow, or two zeros for none."""
    if bus.shape[1] <= max(BAND_COLUMNS):
        return None
    band = bus[:, BAND_COLUMNS]
    return np.where((band[:, 0] >= band[:, 1])[:, None], np.nan, band)


def _numbered(gen_bus: IntArray, base_mva: FloatArray) -> Iterator[Nameplate]:
    seen: Counter[int] = Counter()
    for bus, base in zip(gen_bus.tolist(), base_mva.tolist(), strict=True):
        seen[bus] += 1
        yield Nameplate(str(seen[bus]), base)


def _complex(real: FloatArray | float, imaginary: FloatArray) -> ComplexArray:
    return np.asarray(real + 1j * imaginary, np.complex128)


def _columns(table: str, values: FloatArray) -> dict[str, FloatArray]:
    names = COLUMNS[table]
    if not values.size:
        if table != "gen":
            raise InputError(f"the {table} table is empty.")
        values = np.empty((0, len(names)))
    if values.shape[1] < len(names):
        raise InputError(
            f"the {table} table has {values.shape[1]} columns. It needs at least {len(names)}, "
            f"up to {names[-1]}."
        )
    columns = dict(zip(names, values.T[: len(names)].copy(), strict=True))
    for name, column in columns.items():
        if name not in _MAY_BE_UNLIMITED and (rows := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(
                f"{name} is {column[rows[0]]} in row {rows[0] + 1} of the {table} table. "
                "It must be a number."
            )
    return columns


def _bus_numbers(bus: Mapping[str, FloatArray]) -> IntArray:
    given = bus["BUS_I"]
    if (wrong := given[(given % 1 != 0) | (given < 0) | (given >= 2**53)]).size:
        raise InputError(f"a bus has the number {wrong[0]:g}. It must be whole and not negative.")
    number = given.astype(np.int64)
    distinct, count = np.unique(number, return_counts=True)
    if count.max() > 1:
        raise InputError(f"bus {distinct[count.argmax()]} is listed twice. Numbers must differ.")
    if (rows := np.flatnonzero(~np.isin(bus["BUS_TYPE"], list(BusKind)))).size:
        raise InputError(
            f"bus {number[rows[0]]} has the type {bus['BUS_TYPE'][rows[0]]:g}. It must be 1 to 4."
        )
    return number


def _rows(number: IntArray, wanted: FloatArray, what: str) -> IntArray:
    order = np.argsort(number)
    rows: IntArray = order[np.searchsorted(number, wanted, sorter=order).clip(max=len(number) - 1)]
    if (wrong := np.flatnonzero(number[rows] != wanted)).size:
        raise InputError(
            f"the {what} in row {wrong[0] + 1} is at bus {wanted[wrong[0]]:.10g}, "
            "which the bus table does not list."
        )
    return rows
