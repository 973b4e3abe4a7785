"""A fleet with its whole grid as one record, from which any service can follow its runs.

The fields travel under their own names. A reader passes over those that it does not know, so a
field with a default may be added without a new version.
"""

import base64
import gzip
import json
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.channels import Channels, Pmus
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Branches, Buses, Generators, Nameplate, Network
from gridtwin.phasors.wire import HEADER_BYTES, Kind, Packer, Reason, RecordError, Unpacker

_MAX_TEXT_BYTES = 256 << 20
_GZIP = 31
_WRONG_SHAPE = (ValueError, TypeError, LookupError, AttributeError, RecursionError)
_PARTS: Mapping[str, Any] = {
    part.__name__: part
    for part in (Fleet, Pmus, Channels, Network, Buses, Branches, Generators, Nameplate)
}


def encode_fleet(fleet: Fleet) -> bytes:
    """The same fleet always gives the same bytes."""
    text = json.dumps(_plain(fleet)).encode()
    return Packer(Kind.FLEET, fleet).finish() + gzip.compress(text, 1, mtime=0)


def decode_fleet(data: bytes) -> Fleet:
    try:
        unzip = zlib.decompressobj(_GZIP)
        text = unzip.decompress(data[HEADER_BYTES:], _MAX_TEXT_BYTES)
        if not unzip.eof:
            raise ValueError("it is cut off, or too long")
        fleet: Fleet = json.loads(text, object_hook=_rebuilt)
        Unpacker(data, fleet, Kind.FLEET)
    except RecordError:
        raise
    except (zlib.error, InputError, *_WRONG_SHAPE) as error:
        raise RecordError(Reason.MALFORMED, f"The record describes no fleet: {error}.") from None
    return fleet


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        parts = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__, **parts}
    match value:
        case np.ndarray():
            data = base64.b64encode(value.tobytes()).decode()
            return {"type": "array", "dtype": value.dtype.str, "shape": value.shape, "data": data}
        case Mapping():
            return {"type": "mapping", "items": _plain(tuple(value.items()))}
        case complex():
            return {"type": "complex", "parts": (value.real, value.imag)}
        case tuple():
            return [_plain(item) for item in value]
        case np.generic():
            return value.item()
        case Path():
            # It names a file on the sender's machine.
            return None
    return value


def _rebuilt(table: dict[str, Any]) -> Any:
    match table["type"]:
        case "array":
            data = base64.b64decode(table["data"])
            return np.frombuffer(data, table["dtype"]).reshape(table["shape"]).copy()
        case "mapping":
            return dict(table["items"])
        case "complex":
            return complex(*table["parts"])
    if (part := _PARTS.get(table["type"])) is None:
        return None
    values = {field.name: table[field.name] for field in fields(part) if field.name in table}
    return part(**{name: tuple(v) if type(v) is list else v for name, v in values.items()})
