"""Generators that trip and come back, and other jumps of their output."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridtwin.analytics.causes.explain import Cause
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.scene import Scene, SceneDetector, as_finding
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import amount, sentence
from gridtwin.phasors.events import GridEvent

LEAST_STEP_PU, LEAST_SHARE = 0.03, 0.15


class Generators(SceneDetector):
    kinds = ("generator_trip", "generation_step")

    def __init__(self, scene: Scene, holding: Sequence[GridEvent]) -> None:
        super().__init__(scene, holding)
        self._stopped = {
            self.network.bus_row(event.bus): as_finding(event)
            for event in holding
            if event.bus is not None
        }
        scene.beliefs.stopped[list(self._stopped)] = True

    def check(self, tick: Tick) -> Iterator[Finding]:
        for cause in self.scene.caused(Kind.GENERATOR_TRIP, Kind.GENERATION):
            row = cause.place
            if cause.kind == Kind.GENERATOR_TRIP:
                self._stopped[row] = self._trip(cause)
            elif row in self._stopped:
                yield replace(self._stopped.pop(row), end_ns=cause.start_ns)
            elif abs(cause.size.real) > max(LEAST_STEP_PU, LEAST_SHARE * abs(cause.before.real)):
                yield self._step(cause)
            self.scene.beliefs.stopped[row] = row in self._stopped
        yield from self._stopped.values()

    def _trip(self, cause: Cause) -> Finding:
        bus, lost = int(self.network.buses.number[cause.place]), -cause.size * self.network.base_mva
        output = f"{amount(lost.real)} MW"
        if abs(lost.real) < abs(lost.imag) / 3:
            output = f"{amount(lost.imag)} Mvar"
        words = f"the generation at bus {bus} tripped from {output}"
        if cause.rival is not None:
            words += (
                f"; the PMUs cannot tell it from bus {self.network.buses.number[cause.rival]}'s"
            )
        values = {"lost_mw": lost.real, "lost_mvar": lost.imag}
        return Finding(
            "generator_trip", sentence(words), bus=bus, values=values, start_ns=cause.start_ns
        )

    def _step(self, cause: Cause) -> Finding:
        bus = int(self.network.buses.number[cause.place])
        step_mw = cause.size.real * self.network.base_mva
        verb = "rose" if step_mw > 0 else "fell"
        text = sentence(f"the generation at bus {bus} {verb} by {amount(step_mw)} MW at once")
        finding = Finding("generation_step", text, "info", bus, values={"step_mw": step_mw})
        return replace(finding, start_ns=cause.start_ns, end_ns=cause.start_ns)
