"""What all binary records have in common. docs/formats.md gives the layouts.

A record opens with 'GT', its kind, its version and its fleet's fingerprint. Everything is
little-endian. Any bytes either read in full or raise RecordError.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum, StrEnum
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from gridtwin.arrays import IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet

MAGIC = b"GT"
VERSION = 1
RUN_PATTERN = r"^[A-Za-z0-9._:-]{1,64}$"
_HEADER = struct.Struct("<2sBB8s")
HEADER_BYTES = _HEADER.size
_COUNT = struct.Struct("<I")
_NOTHING = _COUNT.pack(0)
_DTYPES = {
    name: np.dtype(name) for name in ("u1", "<u4", "<u8", "<i8", "<f4", "<f8", "<c8", "<c16")
}
"""Parsing a name costs more than converting a small array."""
_RUN = re.compile(RUN_PATTERN)
_JSON_FLEET = re.compile(rb'"fleet"\s*:\s*"([0-9a-f]{16})"')


class Kind(IntEnum):
    FRAMES = 1
    TICK = 2
    RESULT = 3
    TRUTH = 4
    FLEET = 5
    MODEL = 6
    MEMORY = 7
    BUNDLE = 8
    TRUTHS = 9
    RESULTS = 10


class Reason(StrEnum):
    """Why a record is set aside."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    VERSION = "version"
    FLEET = "fleet"
    VALUES = "values"
    PARTITION = "partition"
    CLOCK = "clock"


class RecordError(InputError):
    """A record cannot be used."""

    def __init__(self, reason: Reason, message: str, pmus: IntArray | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.pmus = pmus
        """Rows of the PMUs whose frames it holds, where that much could be read."""


def kind_of(data: bytes) -> int | None:
    """What a binary record claims to be, before it is read."""
    return data[2] if len(data) > 2 and data.startswith(MAGIC) else None


def fingerprint_of(data: bytes) -> bytes | None:
    """The fleet that a binary or JSON record claims to be of, before it is read."""
    if data.startswith(MAGIC):
        return data[4:HEADER_BYTES] if len(data) >= HEADER_BYTES else None
    found = _JSON_FLEET.search(data)
    return bytes.fromhex(found[1].decode()) if found else None


@contextmanager
def validating(what: str) -> Iterator[None]:
    """Turn what pydantic finds wrong with a JSON record into a RecordError."""
    try:
        yield
    except ValidationError as error:
        problem = error.errors()[0]
        name = ".".join(map(str, problem["loc"])) or "form"
        raise RecordError(
            Reason.MALFORMED, f"The {what}'s {name:.80} is wrong: {problem['msg']}."
        ) from None


def check_version(version: object) -> None:
    if version != VERSION:
        raise RecordError(
            Reason.VERSION,
            f"The record has version {version!r:.20}. This gridtwin reads version {VERSION}.",
        )


def check_fingerprint(fingerprint: str, fleet: Fleet) -> None:
    if fingerprint != fleet.fingerprint.hex():
        raise RecordError(
            Reason.FLEET,
            f"The record is of fleet {fingerprint:.32}, but this is fleet "
            f"{fleet.fingerprint.hex()} ({fleet.network.name}, {len(fleet.pmus)} PMUs, "
            f"{fleet.rate_hz} Hz). Give every service the same grid, fleet and rate.",
        )


def check_run(run: str) -> str:
    if not _RUN.fullmatch(run):
        raise RecordError(
            Reason.MALFORMED, f"The run {run!r:.80} is not 1 to 64 letters, digits and . _ : -"
        )
    return run


class Packer:
    """Builds one record."""

    def __init__(self, kind: Kind, fleet: Fleet) -> None:
        self._parts = [_HEADER.pack(MAGIC, kind, VERSION, fleet.fingerprint)]

    def fixed(self, layout: struct.Struct, *values: float) -> None:
        self._parts.append(layout.pack(*values))

    def text(self, text: str) -> None:
        encoded = text.encode()
        self._parts += (_COUNT.pack(len(encoded)), encoded)

    def array(self, values: ArrayLike, dtype: str) -> None:
        array = np.asarray(values, _DTYPES[dtype])
        self._parts += (_COUNT.pack(array.size), array.tobytes())

    def rows(self, rows: IntArray) -> None:
        if len(rows):
            self.array(rows, "<u4")
        else:
            self._parts.append(_NOTHING)

    def lists(self, lists: Sequence[IntArray]) -> None:
        """Their lengths, and then their rows end to end."""
        self.array(list(map(len, lists)), "<u4")
        self.rows(np.concatenate([no_rows(), *filter(len, lists)]))

    def finish(self) -> bytes:
        return b"".join(self._parts)


class Unpacker:
    """Reads one record, in the order in which it was packed."""

    def __init__(self, data: bytes, fleet: Fleet, *kinds: Kind) -> None:
        if not data.startswith(MAGIC):
            raise RecordError(Reason.MALFORMED, f"The record begins {data[:8]!r}, not 'GT'.")
        self._data, self._size = data, len(data)
        self._position = 0
        _, self.kind, version, fingerprint = self.fixed(_HEADER)
        check_version(version)
        if self.kind not in kinds:
            raise RecordError(Reason.MALFORMED, f"A record of kind {self.kind} is out of place.")
        if fingerprint != fleet.fingerprint:
            check_fingerprint(fingerprint.hex(), fleet)

    def fixed(self, layout: struct.Struct) -> tuple[Any, ...]:
        start = self._position
        self._position = start + layout.size
        if self._position > self._size:
            raise self._cut_off()
        return layout.unpack_from(self._data, start)

    def text(self) -> str:
        start, size = self._list(1)
        return self._data[start : start + size].decode(errors="replace")

    def array(self, dtype: str, *sizes: int) -> NDArray[Any]:
        """A read-only array, whose length must be one of `sizes` if any are given."""
        item = _DTYPES[dtype]
        start, size = self._list(item.itemsize, sizes)
        return np.frombuffer(self._data, item, size, start)

    def rows(self, limit: int) -> IntArray:
        # Most lists are empty.
        if self._data.startswith(_NOTHING, self._position):
            self._position += _COUNT.size
            return no_rows()
        rows = self.array("<u4").astype(np.int64)
        if rows[rows.argmax()] >= limit:
            raise RecordError(
                Reason.MALFORMED, f"The record names row {rows.max()} of a list of {limit}."
            )
        return rows

    def joined(self, count: int, limit: int) -> tuple[IntArray, list[int]]:
        """So many `lists` end to end, and their bounds."""
        bounds = [0, *accumulate(self.array("<u4", count).tolist())]
        rows = self.rows(limit)
        if len(rows) != bounds[-1]:
            raise RecordError(
                Reason.MALFORMED, f"The record has {len(rows)} rows where {bounds[-1]} belong."
            )
        return rows, bounds

    def lists(self, count: int, limit: int) -> list[IntArray]:
        (rows, bounds), none = self.joined(count, limit), no_rows()
        if not len(rows):
            return [none] * count
        return [rows[start:stop] if start < stop else none for start, stop in pairwise(bounds)]

    def finish(self) -> None:
        if extra := self._size - self._position:
            raise RecordError(Reason.MALFORMED, f"The record has {extra} bytes after its end.")

    def _list(self, item_bytes: int, sizes: tuple[int, ...] = ()) -> tuple[int, int]:
        """Where its items begin, and how many they are. A result has two dozen, so this is flat."""
        start = self._position + _COUNT.size
        if start > self._size:
            raise self._cut_off()
        (size,) = _COUNT.unpack_from(self._data, self._position)
        if sizes and size not in sizes:
            raise RecordError(
                Reason.MALFORMED, f"The record has {size} values where {sizes[0]} belong."
            )
        self._position = start + size * item_bytes
        if self._position > self._size:
            raise self._cut_off()
        return start, size

    def _cut_off(self) -> RecordError:
        return RecordError(Reason.MALFORMED, f"The record is cut off at {self._size} bytes.")
