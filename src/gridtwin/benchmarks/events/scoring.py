"""Holding the events that were raised against the deeds, and against the true state."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridtwin.analytics.flows import flows
from gridtwin.analytics.limits import limits_of
from gridtwin.arrays import FloatArray
from gridtwin.benchmarks.events.director import Deed
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.simulation.simulator import Step

WITHIN_NS = NANOSECONDS - 1
"""So five snapshots at 5 a second."""
_SLACK_NS = NANOSECONDS // 2
_CLEARLY = 0.01, 0.05
"""By how much a voltage and a loading must be beyond their limits for an event to be due."""


@dataclass
class Score:
    due: Counter[str] = field(default_factory=Counter)
    named: Counter[str] = field(default_factory=Counter)
    """With the right kind and place, in time."""
    late: Counter[str] = field(default_factory=Counter)
    twins: int = 0
    """Put on an identical circuit beside the right one, which no PMU tells from it."""
    raised: int = 0
    unreal: list[GridEvent] = field(default_factory=list)
    blamed: int = 0
    """Unreal faults of PMUs."""
    missed: list[Deed] = field(default_factory=list)


class Record:
    """What really happened in a run, ten times a second."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self._limits = fleet, limits_of(fleet.network)
        self._times_ns: list[int] = []
        self._beyond: list[FloatArray] = []
        """For each bus, then each branch, then the frequency: how far it is beyond its limit."""
        self._missing: list[set[int]] = []

    def add(self, step: Step) -> None:
        network, limits, truth = self.fleet.network, self._limits, step.truth
        if truth.slot % max(self.fleet.rate_hz // 10, 1):
            return
        magnitude = np.abs(truth.voltage_pu)
        loading = flows(network, truth.voltage_pu, truth.open_branches).loading
        outside = np.maximum(limits.min_vm_pu - magnitude, magnitude - limits.max_vm_pu)
        off_hz = abs(step.snapshot.frequency_hz - 60) - 0.2
        self._times_ns.append(slot_time_ns(truth.slot, self.fleet.rate_hz))
        self._beyond.append(np.concatenate([outside, loading - 1, [off_hz]]).astype(np.float32))
        self._missing.append(set(self.fleet.pmus.bus[step.snapshot.missing_pmus].tolist()))

    def bears_out(self, event: GridEvent, told_ns: int) -> bool:
        """For the kinds of event that follow from a deed, or from chance."""
        rows = slice(*np.searchsorted(self._times_ns, (event.start_ns, told_ns + 1)))
        network, missing = self.fleet.network, self._missing[rows]
        if event.kind == "pmu_silent" and event.bus is not None:
            return all(network.bus_row(event.bus) in one for one in missing)
        if (column := self._column(event)) is not None:
            return any(one[column] > 0 for one in self._beyond[rows])
        return event.kind == "unobserved" and any(missing)

    def excursions(self) -> list[Deed]:
        """Each time that some voltage, or a branch, goes clearly beyond its limit for a second."""
        network, times_ns = self.fleet.network, self._times_ns
        size, beyond = len(network.buses), np.array(self._beyond)
        clear = np.column_stack(
            [(beyond[:, :size] > _CLEARLY[0]).any(axis=1), beyond[:, size:-1] > _CLEARLY[1]]
        )
        edges, deeds = np.diff(clear.T.astype(np.int8), prepend=0, append=0), []
        for (column, start), (_, stop) in zip(
            *map(np.argwhere, (edges > 0, edges < 0)), strict=True
        ):
            span = times_ns[start], times_ns[stop - 1]
            if span[1] - span[0] >= NANOSECONDS and column:
                bus, to_bus = network.buses.number[network.branches.ends[column - 1]].tolist()
                circuit = int(network.circuit[column - 1])
                deeds.append(Deed("overload", "overload", *span, bus, to_bus, circuit))
            elif span[1] - span[0] >= NANOSECONDS:
                bus = int(network.buses.number[beyond[start:stop, :size].min(axis=0).argmax()])
                deeds.append(Deed("voltage", "voltage_limit", *span, bus))
        return deeds

    def _column(self, event: GridEvent) -> int | None:
        network = self.fleet.network
        if event.kind == "voltage_limit" and event.bus is not None:
            return network.bus_row(event.bus)
        if event.kind == "overload" and event.bus is not None and event.to_bus is not None:
            row = network.branch_row(event.bus, event.to_bus, event.circuit or 1)
            return len(network.buses) + row
        return -1 if event.kind == "frequency_limit" else None


class Told:
    """Every version of each event, with the time at which it was told."""

    def __init__(self) -> None:
        self.versions: dict[str, list[tuple[int, GridEvent]]] = {}

    def add(self, news: Iterable[GridEvent], time_ns: int) -> None:
        for event in news:
            self.versions.setdefault(event.id, []).append((time_ns, event))


def score(record: Record, deeds: Sequence[Deed], told: Told) -> Score:
    result, real = Score(raised=len(told.versions)), set()
    for deed in [*deeds, *record.excursions()]:
        result.due[deed.name] += 1
        times_ns, twin = [], False
        for name, versions in told.versions.items():
            if _coincides(deed, versions[-1][1]):
                right = [at for at, event in versions if _is_there(deed, event, record.fleet)]
                twin |= _is_twin(deed, versions[0][1], record.fleet)
                times_ns += right[:1]
                real |= {name} if right else set()
        in_time = min(times_ns, default=1 << 62) - deed.start_ns <= WITHIN_NS
        result.named[deed.name] += in_time
        result.late[deed.name] += bool(times_ns) and not in_time
        result.twins += twin and not times_ns
        result.missed += [] if in_time else [deed]
    for name, ((told_ns, event), *_) in told.versions.items():
        during = [
            one
            for one in deeds
            if one.start_ns - _SLACK_NS <= event.start_ns <= one.end_ns + _SLACK_NS
        ]
        follows = bool(during) and event.kind in ("ringdown", "unobserved")
        if not (name in real or follows or record.bears_out(event, told_ns)):
            result.unreal.append(event)
            result.blamed += event.kind == "pmu_wrong"
    return result


def _coincides(deed: Deed, event: GridEvent) -> bool:
    if event.kind != deed.kind:
        return False
    if deed.kind in ("overload", "voltage_limit", "pmu_silent"):
        return event.start_ns < deed.end_ns and (event.end_ns or 1 << 62) > deed.start_ns
    return (
        -_SLACK_NS <= event.start_ns - deed.start_ns <= max(deed.end_ns - deed.start_ns, _SLACK_NS)
    )


def _is_there(deed: Deed, event: GridEvent, fleet: Fleet) -> bool:
    if deed.kind == "island":
        rest = set(fleet.network.buses.number.tolist()) - set(deed.buses)
        return set(event.buses) in (set(deed.buses), rest)
    if deed.kind == "voltage_limit":
        return deed.bus in event.buses
    return (deed.bus, deed.to_bus, deed.circuit) == (event.bus, event.to_bus, event.circuit)


def _is_twin(deed: Deed, event: GridEvent, fleet: Fleet) -> bool:
    if (
        deed.bus is None
        or deed.to_bus is None
        or (deed.bus, deed.to_bus) != (event.bus, event.to_bus)
    ):
        return False
    network = fleet.network
    rows = [network.branch_row(deed.bus, deed.to_bus, one.circuit or 1) for one in (deed, event)]
    right, named = network.branches.series_pu[rows]
    return bool(abs(named / right - 1) < 0.05)
