"""MATPOWER cases, as .m text or .mat data, read straight into the pi model."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError
from gridtwin.grid.readers.case_tables import CaseTables
from gridtwin.grid.readers.matlab import Fields, read_fields

log = logging.getLogger(__name__)


def read_m(text: str) -> CaseTables:
    if not re.search(r"\bbus\s*=", text):
        raise InputError(
            "there is no table mpc.bus, so this is not a MATPOWER case. gridtwin reads MATPOWER "
            ".m and .mat, pandapower .json and PSS/E .raw."
        )
    return _tables(read_fields(text))


def read_mat(path: Path) -> CaseTables:
    from scipy.io import loadmat

    try:
        contents: dict[str, Any] = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy's reader has no exception of its own for a damaged file.
        raise InputError(
            f"the file is damaged, or not in a MAT format up to 7 ({error}). "
            "Save it again with save('case.mat', 'mpc', '-v7')."
        ) from error
    cases = [
        one for one in (contents, *contents.values()) if isinstance(one, dict) and "bus" in one
    ]
    if len(cases) != 1:
        raise InputError(f"the file holds {len(cases)} MATPOWER cases. It must hold one.")
    case = cases[0]
    try:
        tables = (name for name in ("bus", "gen", "branch", "dcline") if name in case)
        fields: Fields = {name: np.array(np.real(case[name]), float, ndmin=2) for name in tables}
        fields |= {"baseMVA": float(case["baseMVA"])} if "baseMVA" in case else {}
    except (ValueError, TypeError) as error:
        raise InputError("baseMVA, bus, gen and branch must hold only numbers.") from error
    names = np.atleast_1d(case.get("bus_name", []))
    return _tables(fields | {"bus_name": [one if isinstance(one, str) else "" for one in names]})


def _tables(fields: Fields) -> CaseTables:
    for name in ("baseMVA", "bus", "branch"):
        if name not in fields:
            raise InputError(f"the case has no mpc.{name}. Is the file cut short?")
    if "dcline" in fields:
        _add_dc_terminals(fields["bus"], fields["dcline"])
    return CaseTables(
        float(fields["baseMVA"]),
        fields["bus"],
        fields.get("gen", np.empty((0, 0))),
        fields["branch"],
        fields.get("bus_name", ()),
    )


def _add_dc_terminals(bus: FloatArray, dcline: FloatArray) -> None:
    if dcline.shape[1] < 7 or bus.shape[1] < 4:
        return
    for start, end, status, sent, received, from_q, to_q in dcline[:, :7]:
        if status > 0:
            log.warning("DC line %d–%d is modelled as a fixed power at each end.", start, end)
            bus[bus[:, 0] == start, 2:4] += sent, -from_q
            bus[bus[:, 0] == end, 2:4] -= received, to_q
