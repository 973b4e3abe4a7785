"""Any table as one stream of samples, each a time, a signal and a phasor in the signal's unit."""

import logging
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.places import Place, parse_circuit
from gridtwin.fleet.wiring import Unit, parse_unit
from gridtwin.formats.tables.files import Batch
from gridtwin.formats.tables.layout import Group, Layout, Part
from gridtwin.formats.tables.statuses import BAD, UNKNOWN
from gridtwin.phasors.frames import MISSING
from gridtwin.textio.sheet import NO_VALUE, column_key, plain

SAMPLE = np.dtype(
    [
        ("time_ns", np.int64),
        ("phasor", np.complex128),
        ("sigma_magnitude_pu", np.float64),
        ("sigma_angle_rad", np.float64),
        ("frequency_hz", np.float64),
        ("signal", np.int32),
        ("breaker_open", np.bool_),
    ],
    align=True,
)
Samples = NDArray[np.void]
MAX_SIGNALS = 1_000_000
HALVES = (
    "Passing over %d values that are half a phasor, such as a magnitude with no angle; the first "
    "is in %s. Magnitudes alone go into a table for --scada."
)
_MARKED = "Passing over %d values whose status marks them as bad; the first is in %s."
_UNJUDGED = "Using %d values whose status is neither good, bad nor a STAT word; the first is in %s."
_SEPARATOR = "\x1f"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Signal:
    """One series of phasors, known by its name or by its place on the grid."""

    file: str
    """The file's name without its suffix, which stands for the PMU in a file of one PMU."""
    pmu: str
    name: str
    bus: str
    to_bus: str
    circuit: int | str
    unit: Unit | None
    origin: str = field(compare=False)
    """Where it first appears, for messages."""
    scalar: bool = False
    """It is a series of plain numbers: a magnitude or an angle, as a fleet file may say."""
    device: str = ""
    """A label that stands for the PMU, if it tells several in the file apart."""

    @property
    def place(self) -> Place | None:
        """From the table's columns, or from a name such as 'I6-8#2'."""
        return (
            Place(self.bus, self.to_bus, self.circuit)
            if self.bus
            else None
            if self.scalar
            else Place.named(self.name)
        )

    @property
    def is_current(self) -> bool:
        """By its unit, its place, or else its name."""
        if self.unit and self.unit is not Unit.PU and not self.bus:
            return not self.unit.suits(is_voltage=True)
        if self.place:
            return bool(self.place.to_bus)
        return bool(re.search(r"^[ic](?!.* v$)| i$", self.name.casefold()))

    def __str__(self) -> str:
        if self.bus and self.place:
            return self.place.label
        return f"signal {self.name!r} of {self.pmu or self.file}"


class SampleReader:
    """Turns batches into samples, and numbers the signals as it meets them."""

    def __init__(self) -> None:
        self.signals: dict[Signal, int] = {}
        self._doubts: dict[str, tuple[int, str]] = {}
        """For each message, how many values it is of, and where the first stands."""

    def warn(self) -> None:
        for words, (count, first) in self._doubts.items():
            log.warning(words, count, first)

    def finished(self) -> list[Signal]:
        devices = defaultdict[str, set[str]](set)
        for signal in self.signals:
            devices[signal.file].add(signal.device)
        return [
            replace(one, pmu=one.pmu or one.device) if len(devices[one.file]) > 1 else one
            for one in self.signals
        ]

    def _note(self, words: str, batch: Batch, rows: BoolArray) -> None:
        if rows.any():
            count, first = self._doubts.get(words, (0, batch.place(int(rows.argmax()))))
            self._doubts[words] = count + int(rows.sum()), first

    def read(self, batch: Batch, layout: Layout) -> Samples:
        """One sample for each row and phasor; its phasor is NaN where a cell is empty."""
        samples = np.zeros((len(batch.lines), len(layout.groups)), SAMPLE)
        samples["time_ns"] = batch.times_ns(layout.time)[:, None]
        frequency = layout.frequency
        samples["frequency_hz"] = np.nan if frequency is None else batch.numbers(frequency)[:, None]
        codes, labelled = _distinct_labels(batch, layout)
        statuses = [(owner, batch.statuses(index)) for index, owner in layout.statuses.items()]
        for index, group in enumerate(layout.groups):
            signals = [self._number(batch, group, *labels) for labels in labelled]
            samples["signal"][:, index] = np.array(signals)[codes]
            self._note(HALVES, batch, _fill_values(samples[:, index], batch, group))
            for owner, status in statuses:
                if f"{column_key(group.signal)}_".startswith(owner):
                    given = np.isfinite(samples["phasor"][:, index])
                    self._note(_MARKED, batch, given & (status == BAD))
                    self._note(_UNJUDGED, batch, given & (status == UNKNOWN))
                    samples["phasor"][status == BAD, index] = MISSING
        return samples.ravel()

    def _number(self, batch: Batch, group: Group, row: int, labels: dict[str, str]) -> int:
        try:
            circuit = parse_circuit(labels.get("circuit", ""), batch.notation)
            unit = parse_unit(labels["unit"]) if labels.get("unit") else group.unit
        except InputError as error:
            raise InputError(f"{batch.place(row)}: {str(error).rstrip('.')}.") from error
        name = labels.get("signal") or group.signal
        if not name and not labels.get("bus"):
            raise InputError(f"{batch.place(row)} names no bus or signal. Every row needs one.")
        signal = Signal(
            file=batch.path.name.removesuffix(".gz").rsplit(".", 1)[0],
            pmu=labels.get("pmu", ""),
            name=name,
            bus=labels.get("bus", ""),
            to_bus=labels.get("to_bus", ""),
            circuit=circuit,
            unit=unit,
            origin=batch.place(row) if labels else f"{batch.path}, signal {name!r}",
            scalar=not group.is_complete,
            device=labels.get("device", ""),
        )
        if len(self.signals) >= MAX_SIGNALS:
            raise InputError(
                f"{batch.path} has more than {MAX_SIGNALS:,} signals. Are its columns mislabelled?"
            )
        return self.signals.setdefault(signal, len(self.signals))


def _distinct_labels(
    batch: Batch, layout: Layout
) -> tuple[IntArray, list[tuple[int, dict[str, str]]]]:
    """Each row's place among the distinct labels, and those labels with their first rows."""
    if not layout.labels:
        return np.zeros(len(batch.lines), np.int64), [(0, {})]
    columns = [batch.text(index) for index in layout.labels.values()]
    codes = pc.binary_join_element_wise(*columns, _SEPARATOR).dictionary_encode().indices.to_numpy()
    rows = np.unique(codes, return_index=True)[1]
    labelled = []
    for row, *cells in zip(
        rows, *(column.take(rows).to_pylist() for column in columns), strict=True
    ):
        tidy = ("" if cell.casefold() in NO_VALUE else cell for cell in map(plain, cells))
        labelled.append((int(row), dict(zip(layout.labels, tidy, strict=True))))
    return codes, labelled


def _fill_values(samples: Samples, batch: Batch, group: Group) -> BoolArray:
    """Returns which rows have only one of a phasor's two values."""

    def values(part: Part) -> FloatArray:
        column = group.columns[part]
        numbers = batch.numbers(column.index)
        numbers = np.where(np.isinf(numbers), np.nan, numbers)
        in_degrees = part in (Part.ANGLE, Part.SIGMA_ANGLE) and not column.unit.startswith("rad")
        return np.radians(numbers) if in_degrees else numbers

    first = values(group.parts[0])
    second = values(group.parts[1]) if group.is_complete else 0 * first
    samples["phasor"] = first * np.exp(1j * second) if group.is_polar else first + 1j * second
    sigmas = ((Part.SIGMA_MAGNITUDE, "sigma_magnitude_pu"), (Part.SIGMA_ANGLE, "sigma_angle_rad"))
    for part, name in sigmas:
        samples[name] = values(part) if part in group.columns else math.nan
        if (wrong := np.flatnonzero(samples[name] <= 0)).size:
            raise InputError(
                f"{batch.place(wrong[0])}: {batch.names[group.columns[part].index]} must be above "
                "zero. Leave it empty for the fleet's accuracy."
            )
    if Part.BREAKER_OPEN in group.columns:
        samples["breaker_open"] = batch.flags(group.columns[Part.BREAKER_OPEN].index) > 0
    return np.asarray(np.isnan(first) != np.isnan(second))
