"""pandapower's JSON files, as plain tables.

pandapower's own decoder imports and calls whatever a file names in `_module` and `_class`. Here
those keys are never followed: only the cells of known tables are read, and nothing else.
"""

import json
from typing import Any

import pandapower
import pandas as pd
from pandapower.convert_format import convert_format

from gridtwin.errors import InputError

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
    return convert_format(net)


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
