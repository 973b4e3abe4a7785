"""A grid as a MATPOWER case."""

import logging
import re

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.grid.network import Network

log = logging.getLogger(__name__)
_UNLIMITED = 9999.0


def matpower_text(network: Network, name: str, remark: str) -> str:
    """It holds what gridtwin knows of a case: no costs, areas or reactive limits."""
    buses, branches, generators = network.buses, network.branches, network.generators
    base, number, impedance = network.base_mva, buses.number, 1 / branches.series_pu
    charging = (branches.shunt_from_pu + branches.shunt_to_pu).imag
    rest = np.stack([branches.shunt_from_pu, branches.shunt_to_pu], 1) - 0.5j * charging[:, None]
    rest[:, 0] /= np.abs(branches.ratio) ** 2
    shunt = buses.shunt_pu.copy()
    np.add.at(shunt, branches.ends, rest * branches.in_service[:, None])
    if moved := int((np.abs(rest) > 1e-9).any(axis=1).sum()):
        log.warning("MATPOWER's branches lack the shunts of %d, which go to their buses.", moved)
    band = np.full((len(buses), 2), np.nan) if buses.band_pu is None else buses.band_pu
    rating = np.zeros(len(branches)) if branches.rating_mva is None else branches.rating_mva
    machine_mva = [plate.base_mva for plate in generators.nameplates] or base
    tables = {
        "bus": _rows(
            *(number, buses.kind, base * buses.load_pu.real, base * buses.load_pu.imag),
            *(base * shunt.real, base * shunt.imag, 1, np.abs(buses.voltage_pu)),
            *(
                np.degrees(np.angle(buses.voltage_pu)),
                buses.base_kv,
                1,
                *np.nan_to_num(band).T[::-1],
            ),
        ),
        "gen": _rows(
            *(number[generators.bus], base * generators.power_pu.real),
            *(base * generators.power_pu.imag, _UNLIMITED, -_UNLIMITED, generators.setpoint_vm_pu),
            *(machine_mva, generators.in_service, base * generators.max_active_pu, *[0] * 12),
        ),
        "branch": _rows(
            *(*number[branches.ends].T, impedance.real, impedance.imag, charging),
            *(
                np.nan_to_num(rating, posinf=0),
                0,
                0,
                np.abs(branches.ratio) * network.is_transformer,
            ),
            *(np.degrees(np.angle(branches.ratio)), branches.in_service, -360, 360),
        ),
    }
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", name, flags=re.ASCII))
    lines = [f"function mpc = {function}", f"% {' '.join(remark.split())}", "mpc.version = '2';"]
    lines.append(f"mpc.baseMVA = {base:.12g};")
    for table, rows in tables.items():
        cells = ("\t".join(f"{value:.12g}" for value in row).replace("inf", "Inf") for row in rows)
        lines += [f"mpc.{table} = [", *(f"\t{row};" for row in cells), "];"]
    if any(buses.name):
        quoted = (" ".join(one.split()).replace("'", "''") for one in buses.name)
        lines += ["mpc.bus_name = {", *(f"\t'{one}';" for one in quoted), "};"]
    return "\n".join(lines) + "\n"


def _rows(*columns: object) -> FloatArray:
    return np.column_stack(np.broadcast_arrays(*columns)).astype(np.float64) + 0.0  # type: ignore[arg-type]
