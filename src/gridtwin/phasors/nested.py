"""Records that hold dataclasses of arrays, as compressed JSON behind the usual header.

The fields travel under their own names. A reader passes over those that it does not know, so a
field with a default may be added without a new version.
"""

import base64
import gzip
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.wire import HEADER_BYTES, Kind, Packer, Reason, RecordError

_MAX_TEXT_BYTES = 256 << 20
_GZIP = 31
_WRONG_SHAPE = (ValueError, TypeError, LookupError, AttributeError, RecursionError)


def encode_nested(kind: Kind, fleet: Fleet, value: object) -> bytes:
    """The same value always gives the same bytes."""
    text = json.dumps(_plain(value)).encode()
    return Packer(kind, fleet).finish() + gzip.compress(text, 1, mtime=0)


@contextmanager
def decoding_nested(data: bytes, parts: Sequence[type], what: str) -> Iterator[Any]:
    """Yields the value, made of these classes. A check of it that fails is a RecordError too."""
    try:
        unzip = zlib.decompressobj(_GZIP)
        text = unzip.decompress(data[HEADER_BYTES:], _MAX_TEXT_BYTES)
        if not unzip.eof:
            raise ValueError("it is cut off, or too long")
        yield json.loads(text, object_hook=partial(_rebuilt, {p.__name__: p for p in parts}))
    except RecordError:
        raise
    except (zlib.error, InputError, *_WRONG_SHAPE) as error:
        raise RecordError(Reason.MALFORMED, f"The record describes no {what}: {error}.") from None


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


def _rebuilt(parts: Mapping[str, Any], table: dict[str, Any]) -> Any:
    match table["type"]:
        case "array":
            data = base64.b64decode(table["data"])
            return np.frombuffer(data, table["dtype"]).reshape(table["shape"]).copy()
        case "mapping":
            return dict(table["items"])
        case "complex":
            return complex(*table["parts"])
    if (part := parts.get(table["type"])) is None:
        return None
    values = {field.name: table[field.name] for field in fields(part) if field.name in table}
    return part(**{name: tuple(v) if type(v) is list else v for name, v in values.items()})
