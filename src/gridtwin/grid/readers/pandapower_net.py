"""pandapower networks, reduced to buses and branches as pandapower's own power flow does.

Closed switches merge buses. A three-winding transformer gets a star point, and a branch that is
open at one end gets a bus there, so that it still draws its charging current.
"""

import contextlib
import copy
import json
import logging
import warnings
from typing import Any

import numpy as np
import pandapower
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus, idx_gen

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.network import BusKind
from gridtwin.grid.readers.case_tables import CaseTables
from gridtwin.grid.readers.pandapower_json import decode_net

log = logging.getLogger(__name__)
_LEFT_OUT = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "source_dc", "load_dc"),
)


def read_pandapower(text: str) -> CaseTables:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            net = decode_net(text)
            _simplify(net)
            ppc = _reduce(net)
        except InputError:
            raise
        except Exception as error:  # pandapower raises every kind, UserWarning included.
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"pandapower cannot build this network ({reason}).") from error
    return _tables(net, ppc)


def _simplify(net: Any) -> None:
    for _, line in net.dcline[net.dcline.in_service].iterrows():
        log.warning(
            "DC line %d–%d is modelled as a fixed power at each end.", line.from_bus, line.to_bus
        )
        received = abs(line.p_mw) * (1 - line.loss_percent / 100) - line.loss_mw
        ends = (line.from_bus, line.to_bus)[:: -1 if line.p_mw < 0 else 1]
        pandapower.create_loads(net, ends, [abs(line.p_mw), -received])
    for name in (*_LEFT_OUT, "dcline"):
        if name in net:
            if name != "dcline" and len(net[name]):
                log.warning("Leaving out %s %s.", name, ", ".join(map(str, net[name].index)))
            net[name] = net[name].iloc[:0]


def _reduce(net: Any) -> Any:
    """pandapower's tables, with the voltages of its power flow if that converges."""
    with contextlib.suppress(pandapower.LoadflowNotConverged):
        pandapower.runpp(net, calculate_voltage_angles=True, numba=False, max_iteration=30)
    solved = copy.copy(net["_ppc"]) if net.converged else None
    # The public to_ppc drops what is out of service, which would renumber parallel circuits.
    ppc, _ = _pd2ppc(net)
    if solved:
        voltage = [idx_bus.VM, idx_bus.VA]
        ppc["bus"][:, voltage] = np.nan_to_num(solved["bus"][:, voltage])
        ppc["gen"][:, idx_gen.PG] = np.nan_to_num(solved["gen"][:, idx_gen.PG])
    return ppc


def _tables(net: Any, ppc: Any) -> CaseTables:
    bus, gen, branch = (np.real(ppc[name]).astype(np.float64) for name in ("bus", "gen", "branch"))
    if branch[:, [br.BR_R_ASYM, br.BR_X_ASYM]].any():
        raise InputError(
            "an impedance element differs in its two directions, which a pi section cannot. "
            "Make rtf_pu equal rft_pu and xtf_pu equal xft_pu."
        )
    index = net.bus.index.to_numpy()
    merged_into = net["_pd2ppc_lookups"]["bus"][index]
    # A merged bus takes the number and name of its lowest member.
    by_number = np.argsort(index)
    first = np.sort(by_number[np.unique(merged_into[by_number], return_index=True)[1]])
    ends = branch[:, [br.F_BUS, br.T_BUS]].astype(np.int64)
    added = np.setdiff1d(ends, merged_into)
    kept = np.concatenate([merged_into[first], added])
    number = np.full(len(bus), -1)
    number[kept] = np.append(index[first], index.max() + 1 + np.arange(len(added)))
    row_of = dict(zip(kept.tolist(), range(len(kept)), strict=True))
    names = [_name(name) for name in net.bus["name"]]
    aliases: dict[int | str, int] = {}
    for member in np.setdiff1d(np.arange(len(index)), first):
        labels = int(index[member]), names[member]
        aliases |= {label: row_of[merged_into[member]] for label in labels if label != ""}
    shunt_from = (branch[:, br.BR_G] + 1j * branch[:, br.BR_B]) / 2
    shunt_to = shunt_from + (branch[:, br.BR_G_ASYM] + 1j * branch[:, br.BR_B_ASYM]) / 2
    _fold_loops(bus, branch, ends, shunt_from + shunt_to, ppc["baseMVA"])
    bus[:, idx_bus.BUS_I], branch[:, [br.F_BUS, br.T_BUS]] = number, number[ends]
    gen[:, idx_gen.GEN_BUS] = number[gen[:, idx_gen.GEN_BUS].astype(np.int64)]
    # pandapower writes 1e9 MW for "no limit".
    gen[gen[:, idx_gen.PMAX] >= 1e9, idx_gen.PMAX] = np.inf
    bus[~np.isin(bus[:, idx_bus.BUS_TYPE], list(BusKind)), idx_bus.BUS_TYPE] = BusKind.LOAD
    _set_limits(net, bus, branch, merged_into)
    added_names = [_added_name(net, ends, one) for one in added]
    return CaseTables(
        float(ppc["baseMVA"]),
        bus[kept],
        gen[gen[:, idx_gen.GEN_BUS] >= 0],
        branch,
        [names[member] for member in first] + added_names,
        np.stack([shunt_from, shunt_to], axis=1),
        _positions(net, first, kept, ends),
        np.arange(len(kept)) >= len(first),
        aliases,
    )


def _set_limits(net: Any, bus: FloatArray, branch: FloatArray, merged_into: IntArray) -> None:
    """pandapower fills these columns only for an optimal power flow."""
    for column, name, tightest in (
        (idx_bus.VMIN, "min_vm_pu", np.fmax),
        (idx_bus.VMAX, "max_vm_pu", np.fmin),
    ):
        bus[:, column] = np.nan
        if name in net.bus:
            tightest.at(bus[:, column], merged_into, net.bus[name].to_numpy(float))
    line, trafo = net.line, net.trafo
    line_kv = net.bus.vn_kv.loc[line.from_bus].to_numpy(float)
    ratings = {
        "line": np.sqrt(3) * line_kv * line.max_i_ka * line.df * line.parallel,
        "trafo": trafo.sn_mva * trafo.df * trafo.parallel,
        "trafo3w": np.concatenate([net.trafo3w[f"sn_{side}_mva"] for side in ("hv", "mv", "lv")]),
    }
    branch[:, br.RATE_A] = 0
    for element, (start, stop) in net["_pd2ppc_lookups"]["branch"].items():
        branch[start:stop, br.RATE_A] = ratings.get(element, 0)


def _fold_loops(
    bus: FloatArray, branch: FloatArray, ends: IntArray, shunt: Any, mva: float
) -> None:
    """A line that a closed switch bypasses is left with only its charging."""
    loops = (ends[:, 0] == ends[:, 1]) & (branch[:, br.BR_STATUS] > 0)
    np.add.at(bus[:, idx_bus.GS], ends[loops, 0], mva * shunt[loops].real)
    np.add.at(bus[:, idx_bus.BS], ends[loops, 0], mva * shunt[loops].imag)
    branch[loops, br.BR_STATUS] = 0


def _name(value: object) -> str:
    return "" if value is None or value != value else " ".join(str(value).split())


def _added_name(net: Any, ends: IntArray, bus: int) -> str:
    rows = np.flatnonzero((ends == bus).any(axis=1))
    for element, (start, stop) in net["_pd2ppc_lookups"]["branch"].items():
        if start <= rows[0] < stop:
            table = net[element]
            row = (rows[0] - start) % len(table)
            role = "star" if len(rows) > 1 else "source" if element == "xward" else "open end"
            return f"{role} of {_name(table['name'].iloc[row]) or f'{element} {table.index[row]}'}"
    return ""


def _positions(net: Any, first: IntArray, kept: IntArray, ends: IntArray) -> FloatArray | None:
    """Coordinates, if at least half of the buses have them. The rest sit by their neighbours."""
    position = np.full((kept.max() + 1, 2), np.nan)
    for row, geo in zip(kept, net.bus["geo"].iloc[first] if "geo" in net.bus else (), strict=False):
        with contextlib.suppress(ValueError, LookupError, TypeError):
            position[row] = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
    if np.isfinite(position[kept]).mean() < 0.5:
        return None
    spread = np.ptp(position[np.isfinite(position).all(axis=1)], axis=0)
    for near, far in (*ends, *ends[:, ::-1]):
        if not np.isfinite(position[near]).all():
            position[near] = position[far] + spread / 100
    return np.where(np.isfinite(position[kept]), position[kept], np.nanmean(position, axis=0))
