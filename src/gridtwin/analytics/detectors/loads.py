"""Loads that jump, at one bus or everywhere."""

from collections.abc import Iterator
from dataclasses import replace

from gridtwin.analytics.causes.explain import Cause
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.scene import SceneDetector
from gridtwin.analytics.ticks import Tick
from gridtwin.analytics.words import amount, sentence

LEAST_STEP_PU, LEAST_SHARE = 0.02, 0.05
LEAST_SHARE_OF_ALL = 0.025


class Loads(SceneDetector):
    kinds = ("load_step",)

    def check(self, tick: Tick) -> Iterator[Finding]:
        for cause in self.scene.caused(Kind.LOAD, Kind.ALL_LOADS):
            if finding := self._at_a_bus(cause) if cause.kind == Kind.LOAD else _everywhere(cause):
                yield replace(finding, start_ns=cause.start_ns, end_ns=cause.start_ns)

    def _at_a_bus(self, cause: Cause) -> Finding | None:
        if abs(cause.size) < max(LEAST_STEP_PU, LEAST_SHARE * abs(cause.before)):
            return None
        number, step = self.network.buses.number, cause.size * self.network.base_mva
        size, unit = step.real, "MW"
        if abs(step.real) < abs(step.imag) / 3:
            size, unit = step.imag, "Mvar"
        verb = "rose" if size > 0 else "fell"
        words = f"the load at bus {number[cause.place]} {verb} by {amount(size)} {unit}"
        if cause.rival is not None:
            words += f"; the PMUs cannot tell it from bus {number[cause.rival]}'s"
        values = {"step_mw": step.real, "step_mvar": step.imag}
        return Finding(
            "load_step", sentence(words), "info", int(number[cause.place]), values=values
        )


def _everywhere(cause: Cause) -> Finding | None:
    share = cause.size.real
    if abs(share) < LEAST_SHARE_OF_ALL:
        return None
    text = f"The load {'rose' if share > 0 else 'fell'} by {abs(share):.0%} across the grid."
    return Finding("load_step", text, "info", values={"step_share": share})
