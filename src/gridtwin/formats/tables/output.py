"""Writing tables: Parquet if the file's name says so, else CSV."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gridtwin.arrays import ComplexArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.places import Place
from gridtwin.formats.tables.times import format_times
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import State, Status
from gridtwin.textio.text import writing

TIME = pa.timestamp("ns", "UTC")
READING = ("magnitude_pu", "angle_deg", "sigma_magnitude_pu", "sigma_angle_deg")
STATES = pa.schema(
    {
        "time": TIME,
        "bus": pa.int64(),
        "vm_pu": pa.float64(),
        "va_deg": pa.float64(),
        "sigma_pu": pa.float64(),
        "status": pa.string(),
    }
)
_OTHER_FORMATS = (
    *(".xlsx", ".xlsm", ".xls", ".ods", ".json", ".xml", ".html", ".mat"),
    *(".h5", ".hdf5", ".feather", ".arrow", ".npz", ".gz", ".zip"),
)
_ROWS_PER_GROUP = 1 << 15
_ROWS_PER_RECORDED_GROUP = 1 << 13
_FOOTER_BYTES_A_GROUP = 1 << 12


class DiskFullError(InputError):
    """A recording has no room for more rows. It can still be closed, with those that it has."""


class TableWriter:
    """A context in which rows are added. The file appears only when the context ends well.

    NaN is written as an empty cell. `resolution_ns` divides every time, and sets CSV's decimals.
    A `recording` takes its room on the disk before it writes, and so is never left cut off.
    """

    def __init__(
        self, path: Path, schema: Any, resolution_ns: int = 1, *, recording: bool = False
    ) -> None:
        self._group_rows = _ROWS_PER_RECORDED_GROUP if recording else _ROWS_PER_GROUP
        self._groups = 0
        self._path, self._schema, self._resolution_ns = path, schema, resolution_ns
        self._batches: list[Any] = []
        self._rows = 0
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a .csv or .parquet file to write.")
        if path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(
                f"{path} would hold CSV under the name of another format. "
                "Name a .csv or .parquet file."
            )
        # A device or a pipe, such as /dev/stdout, is written in place.
        in_place = path.exists() and not path.is_file()
        self._reserves = recording and not in_place
        self._partial = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.partial")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._partial.open("wb")
        self._parquet = None
        if path.suffix.lower() in (".parquet", ".pq"):
            self._parquet = pq.ParquetWriter(self._file, schema)
        else:
            self._file.write(",".join(schema.names).encode() + b"\n")

    def write(self, columns: Mapping[str, Any]) -> None:
        """Add rows: an array or a list for each column of the schema, with times in Unix ns."""
        arrays = [pa.array(columns[f.name], f.type, from_pandas=True) for f in self._schema]
        self._batches.append(pa.record_batch(arrays, schema=self._schema))
        self._rows += len(arrays[0])
        if self._rows >= self._group_rows:
            self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        try:
            with writing(self._path), self._file:
                if kind is None:
                    self.flush()
                if self._parquet:
                    self._parquet.close()
                if self._reserves:
                    self._file.truncate()
            if kind is None and self._partial != self._path:
                with writing(self._path):
                    self._partial.replace(self._path)
        finally:
            if self._partial != self._path:
                self._partial.unlink(missing_ok=True)

    def flush(self) -> None:
        if not self._rows:
            return
        batch = pa.concat_batches(self._batches)
        self._batches, self._rows = [], 0
        with writing(self._path):
            if self._parquet:
                self._groups += 1
                self._reserve(2 * batch.nbytes + self._groups * _FOOTER_BYTES_A_GROUP)
                self._parquet.write_batch(batch)
            else:
                lines = pc.binary_join_element_wise(*map(self._cells, batch.columns), ",")
                text = "\n".join([*lines.to_pylist(), ""]).encode()
                self._reserve(len(text))
                self._file.write(text)

    def _reserve(self, size: int) -> None:
        if self._reserves:
            self._file.flush()
            try:
                with self._partial.open("ab") as end:
                    end.write(bytes(max(self._file.tell() + size - end.tell(), 0)))
            except OSError as error:
                raise DiskFullError(f"Cannot write {self._path}: {error.strerror}.") from error

    def _cells(self, column: Any) -> Any:
        if column.type == TIME:
            times_ns = pc.fill_null(column.cast(pa.int64()), 0).to_numpy()
            distinct, rows = np.unique(times_ns, return_inverse=True)
            times = pa.array(format_times(distinct, self._resolution_ns), pa.string()).take(rows)
            return pc.if_else(column.is_valid(), times, "")
        text = pc.fill_null(column.cast(pa.string()), "")
        if column.type != pa.string():
            return text
        # The apostrophe keeps a spreadsheet from taking a user's name for a formula.
        text = pc.replace_substring_regex(text, r"^([-=+@'])", r"'\1")
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        return pc.if_else(pc.match_substring_regex(text, '[,"\r\n]'), quoted, text)


def state_columns(network: Network, time_ns: IntArray, states: Sequence[State]) -> dict[str, Any]:
    """The rows of STATES for these instants, with the buses in the case's order."""
    number = network.buses.number
    voltage = np.concatenate([state.voltage_pu for state in states])
    unknown = np.full(len(number), np.nan)
    sigma = np.concatenate([unknown if s.sigma_pu is None else s.sigma_pu for s in states])
    names = pa.array([status.name.lower() for status in Status])
    return {
        "time": np.repeat(time_ns, len(number)),
        "bus": np.tile(number, len(states)),
        "vm_pu": np.abs(voltage),
        "va_deg": np.degrees(np.angle(voltage)),
        "sigma_pu": np.where(np.isfinite(voltage) & np.isfinite(sigma), sigma, np.nan),
        "status": names.take(np.concatenate([state.status for state in states])),
    }


class PhasorColumns:
    """The columns of a long table that give a channel's place, reading and accuracy."""

    def __init__(self, fleet: Fleet) -> None:
        cells = [fleet.place(row).cells for row in range(len(fleet.channels))]
        columns = {name: [one.get(name) for one in cells] for name in Place._fields}
        self.types = dict.fromkeys(columns, pa.int64())
        if fleet.is_injection.any():
            self.types["to_bus"] = pa.string()
            columns["to_bus"] = [None if bus is None else str(bus) for bus in columns["to_bus"]]
        self._columns = {name: pa.array(columns[name], kind) for name, kind in self.types.items()}
        self.types |= dict.fromkeys(READING, pa.float64())
        self._channels = fleet.channels

    def of(self, rows: IntArray, phasors: ComplexArray) -> dict[str, Any]:
        channels = self._channels
        sigmas = channels.sigma_magnitude_pu[rows], np.degrees(channels.sigma_angle_rad[rows])
        values = np.abs(phasors), np.degrees(np.angle(phasors)), *sigmas
        places = {name: column.take(rows) for name, column in self._columns.items()}
        return places | dict(zip(READING, values, strict=True))
