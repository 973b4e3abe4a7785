"""What the built-in detectors share: the tick, what caused its step, and what they believe."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from gridtwin.analytics.causes.explain import Cause, explain
from gridtwin.analytics.causes.region import Beliefs
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.limits import Limits
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.steps import Step, StepFinder
from gridtwin.analytics.ticks import Tick
from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.events import GridEvent


@dataclass(eq=False)
class Scene:
    fleet: Fleet
    calibrated: Fleet
    """The same, with what has been learned of it since."""
    settings: WatchSettings
    limits: Limits
    tick_s: float
    steps: StepFinder
    beliefs: Beliefs
    found_open: BoolArray
    """The open branches of which no breaker tells."""
    in_cut: BoolArray
    """The open branches that an island's event speaks for."""
    misled: BoolArray
    """The buses that a wrong PMU measures, whose estimate may be as wrong."""
    step: Step | None = None
    """The one that this tick has confirmed, and its `causes`."""
    causes: Sequence[Cause] = ()
    switched: dict[int, int] = field(default_factory=dict)
    """When each branch changed whose step has not been seen yet."""
    disturbed_ns: int = -(1 << 62)
    """When the grid last jumped, and `struck_ns` when an event on it last began or ended."""
    struck_ns: int = -(1 << 62)
    faulted: bool = False
    swinging: bool = False
    nominal_hz: float = 60.0

    def caused(self, *kinds: Kind) -> list[Cause]:
        return [cause for cause in self.causes if cause.kind in kinds]

    def switch(self, branch: int, time_ns: int) -> None:
        """Open or close a branch on other evidence than a step's."""
        self.beliefs.open[branch] ^= True
        if self.switched.pop(branch, None) is None:
            self.switched[branch] = time_ns

    def explain(self, step: Step) -> list[Cause]:
        since_ns = step.start_ns - round(step.span_s * 1e9)
        self.switched = {row: at for row, at in self.switched.items() if at >= since_ns}
        rows, was_open = np.array(list(self.switched), np.int64), self.beliefs.open.copy()
        was_open[rows] ^= True
        # What has switched since a brief step had no part in it.
        known = rows[:0] if step.brief else rows
        return explain(self.fleet, step, replace(self.beliefs, open=was_open), known)

    def sigma_pu(self, tick: Tick) -> FloatArray:
        """The error of each bus's estimate. Where the estimator states none, a PMU's own."""
        stated, fleet = tick.latest.main.sigma_pu, self.fleet
        if stated is None:
            declared = fleet.channels.sigma_magnitude_pu[fleet.is_voltage].max(initial=0)
            return np.full(len(tick.voltage_pu), declared)
        return stated


class SceneDetector:
    kinds: ClassVar[tuple[str, ...]]
    warm_s: ClassVar[float] = 4.0
    """How long it may need, after a restart, to find again what still holds."""

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        """`holding` are its events from before a restart."""
        self.scene, self.fleet, self.network = scene, scene.fleet, scene.fleet.network

    def check(self, tick: Tick) -> Iterable[Finding]:
        """All that is so at this tick."""
        raise NotImplementedError


def as_finding(event: GridEvent) -> Finding:
    place = event.bus, event.to_bus, event.circuit, event.pmu
    return Finding(
        event.kind, event.text, event.severity, *place, event.buses, event.values, event.start_ns
    )
