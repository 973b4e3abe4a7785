"""What lies behind the scores: each bus's error in each snapshot, and detection curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.formats.tables.output import TableWriter
from gridtwin.simulation.samples import Sample, sigmas_apart

THRESHOLDS = np.geomspace(0.5, 512, 41)
"""On a phasor's distance from what an estimate implies, in its σ."""
LABELS = ("grid", "pmus", "condition", "variant", "period", "estimator")
_LABELS = dict.fromkeys(LABELS, pa.string()) | {"pmus": pa.int64()}
_ERRORS = {"snapshot": pa.int64(), "bus": pa.int64(), "vm_pu": pa.float32(), "va_deg": pa.float32()}
_CURVE = dict.fromkeys(("threshold_sigmas", "detected", "false_alarms"), pa.float64())


def polar_errors(voltage_pu: ComplexArray, truth_pu: ComplexArray) -> FloatArray:
    """Of each bus's magnitude in pu, and of its angle in degrees."""
    angle = np.degrees(np.angle(voltage_pu * truth_pu.conj()))
    return np.stack([np.abs(voltage_pu) - np.abs(truth_pu), angle])


class Detail:
    """Of one estimator under one condition."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.errors: list[Float32Array] = []
        self._over = np.zeros((2, len(THRESHOLDS)), np.int64)
        self._phasors = np.zeros((2, 1), np.int64)

    def add(self, voltage_pu: ComplexArray, sample: Sample, sound: BoolArray) -> None:
        self.errors.append(polar_errors(voltage_pu, sample.truth.voltage_pu).astype(np.float32))
        implied = self.fleet.measure(voltage_pu, sample.snapshot.open_branches)
        distance = sigmas_apart(self.fleet, sample.snapshot.phasors, implied)
        for kind, rows in enumerate((sample.bad, sound)):
            self._over[kind] += (distance[rows, None] > THRESHOLDS).sum(axis=0)
            self._phasors[kind] += rows.sum()

    @property
    def curve(self) -> FloatArray:
        """For each threshold, the shares of the bad phasors and of the sound ones beyond it."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._over / self._phasors)


@dataclass(frozen=True)
class DetailedRow:
    row: Mapping[str, object]
    detail: Detail


def write_details(rows: Sequence[DetailedRow], errors_path: Path, curves_path: Path) -> None:
    with (
        TableWriter(errors_path, pa.schema(_LABELS | _ERRORS)) as errors,
        TableWriter(curves_path, pa.schema(_LABELS | _CURVE)) as curves,
    ):
        for one in rows:
            number = one.detail.fleet.network.buses.number
            labels = _labels(one.row, len(number)) | {"bus": number}
            for index, (magnitude, angle) in enumerate(one.detail.errors):
                snapshot = np.full(len(number), index)
                errors.write(labels | {"snapshot": snapshot, "vm_pu": magnitude, "va_deg": angle})
            values = dict(zip(_CURVE, (THRESHOLDS, *one.detail.curve), strict=True))
            curves.write(_labels(one.row, len(THRESHOLDS)) | values)


def _labels(row: Mapping[str, object], count: int) -> dict[str, object]:
    return {name: pa.array([row[name]] * count, kind) for name, kind in _LABELS.items()}
