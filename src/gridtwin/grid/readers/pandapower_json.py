"""pandapower's JSON files, as plain tables.

pandapower's own decoder imports and calls whatever a file names in `_module` and `_class`. Here
those keys are never followed: only the cells of known tables are read, and nothing else.
"""

import json
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.convert_format import convert_format
from scipy.interpolate import PchipInterpolator, interp1d

from gridtwin.errors import InputError

log = logging.getLogger(__name__)
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "consider_line_temperature", "switch_rx_ratio"),
    "neglect_open_switch_branches",
)
_EXTRA_TABLES = ("bus_geodata", "trafo_characteristic_table", "shunt_characteristic_table")
_NOT_EQUIPMENT = ("controller", "characteristic", "group", "measurement", "poly_cost", "pwl_cost")
_NUMERIC_TYPES = {
    *(f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)),
    *("float32", "float64", "Float64", "bool", "boolean"),
}


def decode_net(text: str) -> Any:
    """A pandapowerNet in today's format."""
    try:
        document = json.loads(text)
        if isinstance(document, dict) and "_object" in document:
            document = document["_object"]
        if isinstance(document, str):
            document = json.loads(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}.") from error
    if not isinstance(document, dict) or not isinstance(document.get("bus"), dict):
        raise InputError("the JSON holds no pandapower network. Write it with pandapower.to_json.")
    net = pandapower.create_empty_network()
    tables = [name for name, value in net.items() if isinstance(value, pd.DataFrame)]
    for name in (*tables, *_EXTRA_TABLES):
        if name in document and name not in _NOT_EQUIPMENT and not name.startswith(("res_", "_")):
            net[name] = _table(name, document[name])
    if "format_version" not in document:
        net["format_version"] = str(document.get("version", net["format_version"]))
    for name in ("version", "format_version", "f_hz", "sn_mva"):
        value = document.get(name)
        value = value.get("_object") if isinstance(value, dict) else value
        if isinstance(value, str | int | float):
            net[name] = str(value) if name.endswith("version") else float(value)
    net = convert_format(net)
    net["user_pf_options"] = _options(document.get("user_pf_options"))
    if wanted := _tap_characteristics(net):
        cells = _table("characteristic", document.get("characteristic"))["object"]
        curves = {row: _curve(cells[row]) for row in wanted}
        net["characteristic"] = pd.DataFrame({"object": pd.Series(curves, dtype=object)})
    return net


def _options(saved: object) -> dict[str, object]:
    """Of the options that a network saves for its power flow, those that shape the model."""
    saved = saved if isinstance(saved, dict) else {}
    if saved.get("tdpf"):
        log.warning("Leaving out the saved option tdpf: lines do not warm with their currents.")
    if saved.get("calculate_voltage_angles") is False:
        log.warning("Keeping the transformers' phase shifts, although a saved option drops them.")
    plain = (name for name in _MODEL_OPTIONS if isinstance(saved.get(name), str | int | float))
    return {name: saved[name] for name in plain}


def _tap_characteristics(net: Any) -> set[int]:
    wanted: set[int] = set()
    for table in (net.trafo, net.trafo3w):
        if "tap_dependent_impedance" in table:
            rows = table[table["tap_dependent_impedance"].eq(True)].filter(
                regex="^vk.*_characteristic$"
            )
            wanted |= {int(cell) for cell in rows.to_numpy().ravel() if not pd.isna(cell)}
    return wanted


def _curve(cell: Any) -> Callable[[float], Any]:
    """From its points alone."""
    saved, kind = json.loads(cell["_object"]), cell["_class"]
    x, y = (saved[key] for key in ("x_vals", "y_vals"))
    x, y = (np.array(one["_object"] if isinstance(one, dict) else one, float) for one in (x, y))
    if kind == "Characteristic":
        return lambda tap: np.interp(tap, x, y)
    if kind != "SplineCharacteristic":
        raise InputError(f"a tap characteristic is a {kind!s:.40}. Give it as a table of the taps.")
    if saved.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(x, y)
    order = saved.get("kwargs", {}).get("kind", "quadratic")
    return interp1d(x, y, order, fill_value="extrapolate")


def _table(name: str, encoded: Any) -> Any:
    try:
        cells = json.loads(encoded["_object"])
        if "data" in cells and "columns" in cells:
            table = pd.DataFrame(cells["data"], cells["index"], cells["columns"], object)
        else:
            table = pd.DataFrame(cells, dtype=object).rename(index=int)
        types = encoded.get("dtype") or {}
        for column in table.columns:
            if not types:
                table[column] = table[column].infer_objects()
            elif types.get(column) in _NUMERIC_TYPES:
                table[column] = table[column].astype(types[column])
        return table.set_axis(table.index.astype("int64"))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the table {name} is damaged: {error}.") from error
