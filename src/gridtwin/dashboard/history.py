"""Moments and charts from a store. Of what was measured, it keeps only the distrusted phasors."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.dashboard.angles import Reference, nearest_turn
from gridtwin.dashboard.moments import TRUTH, Moment, Point, make_moment, sigmas
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Check, Estimate, State, Status, Verdict, mean_squared_error
from gridtwin.phasors.frames import MISSING, NANOSECONDS, Snapshot, slot_at
from gridtwin.phasors.pmu_health import COUNTS
from gridtwin.storage import tables
from gridtwin.storage.labels import Labels
from gridtwin.storage.line_protocol import as_stored
from gridtwin.storage.reading import Row, StoreReader, Tags

_CHARTED = ("chi_square", "threshold", "distance_pu", "frequency_hz")
_NEXT_WITHIN_NS = 60 * NANOSECONDS
_ERROR_ROWS, _ERROR_INSTANTS = 20_000, (5, 30)
"""An instant's real error takes all its buses, so a chart has it for only so many instants."""


class History:
    """Its calls block, and any thread may make them."""

    def __init__(self, fleet: Fleet, reference: Reference, store: StoreReader) -> None:
        self.store = store
        self._fleet, self._reference = fleet, reference
        self._labels = Labels(fleet)
        self._numbers = fleet.network.buses.number.tolist()
        self._buses = {number: row for row, number in enumerate(self._numbers)}
        self._one_series: Tags = {"estimator": ["wls"], "bus": self._numbers[:1]}
        self._errors_at = functools.lru_cache(1024)(self._read_errors)

    def moment(self, run: str, at_ns: int, not_before_ns: int = 0) -> Moment | None:
        """The last instant up to then that has every bus, or the next if that is too early."""
        time_ns = self.store.latest_ns(tables.BUS, run, at_ns, self._one_series)
        if (time_ns or 0) < not_before_ns:
            span_ns = not_before_ns, not_before_ns + _NEXT_WITHIN_NS
            later = self.store.pages(tables.BUS, run, *span_ns, self._one_series)
            time_ns = next((page[0]["time_ns"] for page in later), time_ns)
        if time_ns is None:
            return None
        checks, buses, truth, distrusted, heard = (
            self._rows_at(table, run, time_ns)
            for table in (tables.CHECK, tables.BUS, tables.TRUTH, tables.DISTRUSTED, tables.PMU)
        )
        if not checks:
            return None
        check = checks[0]
        by_estimator: dict[str, list[Row]] = defaultdict(list, {check["estimator"]: []})
        for row in buses:
            by_estimator[row["estimator"]].append(row)
        if check["fleet"] != self._fleet.fingerprint.hex():
            self._labels.find_rows(check, distrusted, heard)
        by_channel = {row["channel_row"]: row for row in distrusted}
        channels = np.array(sorted(by_channel.keys() - {tables.NO_ROW}), np.int64)
        suspects = _rows(check["suspect_branch_rows"])
        states = {
            name: self._state(run, rows, channels, suspects) for name, rows in by_estimator.items()
        }
        phasors = np.full(len(self._fleet.channels), MISSING)
        phasors[channels] = _phasors([by_channel[c] for c in channels], "magnitude_pu", "angle_deg")
        slot = slot_at(time_ns, self._fleet.rate_hz)
        due = np.flatnonzero(self._fleet.due(slot))
        snapshot = Snapshot(
            slot,
            phasors,
            _rows(check["open_branch_rows"]),
            np.setdiff1d(due, [row["pmu_row"] for row in heard]),
            _number(check["frequency_hz"]),
        )
        estimate = Estimate(snapshot, states, _check(check), {})
        truth_pu = self._voltages(run, truth) if truth else None
        return make_moment(time_ns, estimate, truth_pu, self._reference)

    def points(
        self,
        run: str,
        bus: int,
        estimators: Sequence[str],
        span_ns: tuple[int, int],
        step_ns: int,
        near_deg: float,
    ) -> list[Point]:
        """The charts of one bus, with its angles within half a turn of `near_deg`."""
        here, reference = self._numbers[bus], self._numbers[self._reference.row]
        thinned, tags = self.store.thinned, {"bus": [here, reference]}
        instants: dict[int, dict[tuple[str, int], Row]] = defaultdict(dict)
        for table, wanted in (
            (tables.BUS, {**tags, "estimator": estimators}),
            (tables.TRUTH, tags),
        ):
            for row in thinned(table, run, *span_ns, wanted, step_ns):
                instants[row["time_ns"]][row.get("estimator", TRUTH), row["bus"]] = row
        checks = {row["time_ns"]: row for row in thinned(tables.CHECK, run, *span_ns, {}, step_ns)}
        simulated = any((TRUTH, here) in rows for rows in instants.values())
        count = int(np.clip(_ERROR_ROWS // len(self._numbers), *_ERROR_INSTANTS))
        coarse_ns = -((span_ns[0] - span_ns[1] - 1) // (count * NANOSECONDS)) * NANOSECONDS

        @functools.cache
        def errors(part: int) -> Point:
            end_ns = min((part + 1) * coarse_ns - 1, span_ns[1])
            time_ns = self.store.latest_ns(tables.BUS, run, end_ns, self._one_series)
            return self._errors_at(run, time_ns) if time_ns else {}

        return [
            {"time_ms": time_ns / 1e6}
            | (errors(time_ns // coarse_ns) if simulated else {})
            | {name: checks[time_ns][name] for name in _CHARTED}
            | _bus_point(instants[time_ns], estimators[0], here, reference, near_deg)
            for time_ns in sorted(instants.keys() & checks.keys())
        ]

    def pmus(self, run: str, at_ns: int) -> tuple[dict[str, IntArray], FloatArray] | None:
        """The counts and the delays of this fleet's PMUs, as `watch` had them by then."""
        time_ns = self.store.latest_ns(tables.PMU_HEALTH, run, at_ns, {})
        if time_ns is None:
            return None
        stored = {as_stored(r["pmu"]): r for r in self._rows_at(tables.PMU_HEALTH, run, time_ns)}
        rows = [stored.get(as_stored(name), {}) for name in self._fleet.pmus.name]
        counts = {name: np.array([row.get(name, 0) for row in rows]) for name in COUNTS}
        return counts, np.array([row.get("delay_ms") for row in rows], float)

    def _rows_at(self, table: tables.Table, run: str, time_ns: int) -> list[Row]:
        return [row for page in self.store.pages(table, run, time_ns, time_ns, {}) for row in page]

    def _read_errors(self, run: str, time_ns: int) -> Point:
        by_estimator = defaultdict(list)
        if truth := self._rows_at(tables.TRUTH, run, time_ns):
            for row in self._rows_at(tables.BUS, run, time_ns):
                by_estimator[row["estimator"]].append(row)
        squares = (
            (name, mean_squared_error(self._voltages(run, rows), self._voltages(run, truth)))
            for name, rows in by_estimator.items()
        )
        return {f"{name}/error_pu": math.sqrt(2 * square) for name, square in squares}

    def _state(self, run: str, rows: list[Row], channels: IntArray, suspects: IntArray) -> State:
        places, count = self._places(run, rows), len(self._numbers)
        status = np.full(count, Status.UNOBSERVABLE, np.uint8)
        status[places] = [Status[row["status"].upper()] for row in rows]
        sigma = np.full(count, np.nan)
        sigma[places] = _column(rows, "sigma_pu")
        known = sigma if np.isfinite(sigma).any() else None
        return State(self._voltages(run, rows), status, known, channels, suspect_branches=suspects)

    def _voltages(self, run: str, rows: list[Row]) -> ComplexArray:
        voltage = np.full(len(self._numbers), MISSING)
        voltage[self._places(run, rows)] = _phasors(rows, "vm_pu", "va_deg")
        return voltage

    def _places(self, run: str, rows: list[Row]) -> list[int]:
        if {row["bus"] for row in rows} != self._buses.keys():
            raise InputError(
                f"Run {run} has other buses than grid {self._fleet.network.name} at that time. "
                "If it is of another grid, start the dashboard with that one."
            )
        return [self._buses[row["bus"]] for row in rows]


def _bus_point(
    rows: dict[tuple[str, int], Row], main: str, here: int, reference: int, near_deg: float
) -> Point:
    point: Point = {}
    origin = rows.get((main, reference), {})
    for (name, bus), row in rows.items():
        if bus == here:
            own_deg = rows.get((name, reference), {}).get("va_deg")
            from_deg = _number(origin.get("va_deg") if own_deg is None else own_deg)
            angle_deg = np.array(_number(row["va_deg"]) - from_deg)
            point[f"{name}/vm_pu"] = row["vm_pu"]
            point[f"{name}/va_deg"] = nearest_turn(angle_deg, near_deg)
            if name == main and row["sigma_pu"] is not None:
                both_pu = row["sigma_pu"], _number(origin.get("sigma_pu"))
                point |= sigmas(_number(row["vm_pu"]), *both_pu, here == reference)
    return point


def _rows(listed: str) -> IntArray:
    return np.array(listed.split(), np.int64)


def _check(row: Row) -> Check:
    return Check(
        _number(row["chi_square"]),
        row["degrees_of_freedom"],
        _number(row["threshold"]),
        Verdict[row["verdict"].upper()],
        _number(row["distance_pu"]),
    )


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _column(rows: list[Row], name: str) -> FloatArray:
    return np.array([row[name] for row in rows], float)


def _phasors(rows: list[Row], magnitude: str, angle: str) -> ComplexArray:
    turn = np.exp(1j * np.radians(_column(rows, angle)))
    return np.asarray(_column(rows, magnitude) * turn, np.complex128)
