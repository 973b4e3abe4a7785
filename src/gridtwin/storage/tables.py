"""The tables that both stores keep, and the rows that results become. See docs/formats.md.

A row is its time, its tags and its fields. Time and tags identify it and follow from the result
alone, so writing a result twice changes nothing. Channels, branches and PMUs are read back by their
rows in the fleet and the case. Their labels stand beside those for people, and need not differ.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from gridtwin.arrays import ComplexArray, IntArray, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate, Status, Truth, Verdict
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.pmu_health import COUNTS
from gridtwin.phasors.results import Result

SCHEMA_VERSION = 1
"""Added columns leave it alone: queries that name their columns go on working."""
NO_ROW = -1
"""In an added tag, for what was stored before there was one."""
BUS_POINTS_PER_SECOND = 4000
"""For each estimator, where no storage rate is set."""
_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
_VERDICT_NAMES = [verdict.name.lower() for verdict in Verdict]


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    tags: Mapping[str, type]
    fields: Mapping[str, type]
    added: tuple[str, ...] = ()
    """The columns that a store of format 1.0 lacks."""

    @property
    def columns(self) -> dict[str, type]:
        """As people see them: the added ones last, so that no other has moved."""
        kinds = {**self.tags, **self.fields}
        return {name: kinds[name] for name in sorted(kinds, key=self.added.__contains__)}


CHECK = Table(
    "wls_check",
    {"run": str},
    {
        "verdict": str,
        "chi_square": float,
        "degrees_of_freedom": int,
        "threshold": float,
        "distance_pu": float,
        "frequency_hz": float,
        "estimator": str,
        "used": int,
        "missing": int,
        "distrusted": int,
        "open_branches": str,
        "suspect_branches": str,
        "fleet": str,
        "open_branch_rows": str,
        "suspect_branch_rows": str,
    },
    added=("fleet", "open_branch_rows", "suspect_branch_rows"),
)
DISTRUSTED = Table(
    "distrusted",
    {"run": str, "channel": str, "channel_row": int},
    {"pmu": str, "magnitude_pu": float, "angle_deg": float},
    added=("channel_row",),
)
BUS = Table(
    "bus",
    {"run": str, "estimator": str, "bus": int},
    {"vm_pu": float, "va_deg": float, "sigma_pu": float, "status": str},
)
TRUTH = Table("truth", {"run": str, "bus": int}, {"vm_pu": float, "va_deg": float})
PMU = Table(
    "pmu", {"run": str, "pmu": str}, {"delay_ms": float, "pmu_row": int}, added=("pmu_row",)
)
STAGE = Table("stage", {"run": str, "stage": str}, {"spent_ms": float})
PIPELINE = Table(
    "pipeline",
    {"run": str, "part": int},
    {
        "estimates": int,
        "used": int,
        "late": int,
        "duplicate": int,
        "rejected": int,
        "latency_ms": float,
        "processing_ms": float,
    },
)
PMU_FAULT = Table(
    "pmu_fault",
    {"run": str, "part": int, "pmu": str},
    {"missing": int, "late": int, "duplicate": int, "rejected": int},
)
REJECTED = Table("rejected", {"run": str, "part": int, "reason": str}, {"frames": int})
EVENT = Table(
    "events",
    {"run": str, "subject": str},
    {
        "id": str,
        "kind": str,
        "severity": str,
        "holds": int,
        "end_ns": int,
        "text": str,
        "bus": int,
        "to_bus": int,
        "circuit": int,
        "pmu": str,
        "buses": str,
        "figures": str,
    },
)
PMU_HEALTH = Table(
    "pmu_health",
    {"run": str, "pmu": str},
    {"state": str, **dict.fromkeys(COUNTS, int), "delay_ms": float, "pmu_row": int},
)
WATCHED = (EVENT, PMU_HEALTH)
"""The tables that a store before format 1.2 lacks."""
TABLES = (CHECK, DISTRUSTED, BUS, TRUTH, PMU, STAGE, PIPELINE, PMU_FAULT, REJECTED, *WATCHED)

Rows = Mapping[Table, list[tuple[Any, ...]]]


def storage_stride(fleet: Fleet, bus_rate_hz: float | None) -> int:
    """Per-bus rows are kept for the slots divisible by this."""
    if bus_rate_hz is not None:
        return max(1, round(fleet.rate_hz / bus_rate_hz))
    least = math.ceil(fleet.rate_hz * len(fleet.network.buses) / BUS_POINTS_PER_SECOND)
    divisors = (stride for stride in range(least, fleet.rate_hz) if fleet.rate_hz % stride == 0)
    return next(divisors, fleet.rate_hz)


class Tabulator:
    def __init__(self, fleet: Fleet, bus_rate_hz: float | None) -> None:
        self.stride = storage_stride(fleet, bus_rate_hz)
        self._fleet = fleet
        self._buses = fleet.network.buses.number.tolist()
        self._fingerprint, self._named = fleet.fingerprint.hex(), cache(self._name)

    def rows(self, results: Iterable[Result], truths: Iterable[tuple[str, Truth]]) -> Rows:
        rows: Rows = defaultdict(list)
        for result in results:
            self._add_counts(rows, result)
            if result.estimate is not None:
                self._add_check(rows, result, result.estimate)
                if result.estimate.snapshot.slot % self.stride == 0:
                    self._add_detail(rows, result, result.estimate)
        for run, truth in truths:
            if truth.slot % self.stride == 0:
                time_ns = slot_time_ns(truth.slot, self._fleet.rate_hz)
                polar = _polar(truth.voltage_pu)
                rows[TRUTH].extend(zip(repeat(time_ns), repeat(run), self._buses, *polar))
        return rows

    def _add_counts(self, rows: Rows, result: Result) -> None:
        """These are dated by when the result was published: late frames have no slot to go by."""
        receipt, estimate = result.receipt, result.estimate
        key = (result.published_ns, receipt.run, receipt.partition)
        processing_ms = (result.published_ns - result.closed_ns) / 1e6
        times = (result.latency_ms, processing_ms) if estimate else (math.nan, math.nan)
        counts = len(receipt.late), len(receipt.duplicate), sum(receipt.reasons.values())
        rows[PIPELINE].append((*key, int(bool(estimate)), receipt.frames_used, *counts, *times))
        for why, count in receipt.reasons.items():
            rows[REJECTED].append((*key, str(why), count))
        missing = estimate.snapshot.missing_pmus if estimate else no_rows()
        faults: dict[int, list[int]] = {}
        for kind, pmus in enumerate((missing, receipt.late, receipt.duplicate, receipt.rejected)):
            for pmu in pmus.tolist():
                faults.setdefault(pmu, [0, 0, 0, 0])[kind] += 1
        for pmu, fault in faults.items():
            rows[PMU_FAULT].append((*key, self._fleet.pmus.name[pmu], *fault))

    def _add_check(self, rows: Rows, result: Result, estimate: Estimate) -> None:
        fleet, snapshot, check = self._fleet, estimate.snapshot, estimate.check
        key = (slot_time_ns(snapshot.slot, fleet.rate_hz), result.receipt.run)
        name, main = next(iter(estimate.states.items()))
        opened, suspect = self._listed(snapshot.open_branches), self._listed(main.suspect_branches)
        rows[CHECK].append(
            (
                *key,
                _VERDICT_NAMES[check.verdict],
                check.chi_square,
                int(check.degrees_of_freedom),
                check.threshold,
                check.distance_pu,
                snapshot.frequency_hz,
                name,
                result.receipt.frames_used,
                len(snapshot.missing_pmus),
                len(main.distrusted),
                opened[0],
                suspect[0],
                self._fingerprint,
                opened[1],
                suspect[1],
            )
        )
        if main.distrusted.size:
            polar = _polar(snapshot.phasors[main.distrusted])
            for channel, *value in zip(main.distrusted.tolist(), *polar, strict=True):
                rows[DISTRUSTED].append((*key, *self._named(channel), *value))

    def _listed(self, branches: IntArray) -> tuple[str, str]:
        """As people name them, and by their rows."""
        if not (some := branches.tolist()):
            return "", ""
        return ", ".join(map(self._fleet.network.branch_label, some)), " ".join(map(str, some))

    def _name(self, channel: int) -> tuple[str, int, str]:
        fleet = self._fleet
        return fleet.channel_label(channel), channel, fleet.pmus.name[fleet.channels.pmu[channel]]

    def _add_detail(self, rows: Rows, result: Result, estimate: Estimate) -> None:
        receipt = result.receipt
        time_ns = slot_time_ns(estimate.snapshot.slot, self._fleet.rate_hz)
        key = (time_ns, receipt.run)
        for name, state in estimate.states.items():
            sigma = repeat(math.nan) if state.sigma_pu is None else state.sigma_pu.tolist()
            values = (*_polar(state.voltage_pu), sigma, _STATUS_NAMES[state.status].tolist())
            rows[BUS].extend(zip(*map(repeat, (*key, name)), self._buses, *values, strict=False))
        delay_ms = receipt.arrival_ms + (receipt.first_arrival_ns - time_ns) / 1e6
        for pmu in receipt.used.nonzero()[0].tolist():
            rows[PMU].append((*key, self._fleet.pmus.name[pmu], float(delay_ms[pmu]), pmu))
        rows[STAGE].extend((*key, stage, spent) for stage, spent in estimate.stage_ms.items())


def _polar(phasors: ComplexArray) -> tuple[list[float], list[float]]:
    return np.abs(phasors).tolist(), np.degrees(np.angle(phasors)).tolist()
