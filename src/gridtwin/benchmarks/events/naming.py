"""Are events named, rightly and in time? The estimator follows the watcher, as it does live."""

import time
import warnings
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridtwin.analytics.ledger import Ledger
from gridtwin.analytics.reports.on_grid import following
from gridtwin.analytics.watcher import Watcher
from gridtwin.arrays import ComplexArray
from gridtwin.benchmarks.events.baselines import Flags, guessed_lines
from gridtwin.benchmarks.events.director import Deed, Director
from gridtwin.benchmarks.events.scoring import Record, Score, Told, score
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.panel import Panel
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.simulation.scenario import Scenario


def name_events(
    fleet: Fleet,
    scenario: Scenario,
    estimator: str,
    seed: int,
    names: Sequence[str],
    count: int,
    hold_s: float,
    calm_s: float = 0,
) -> dict[str, Any]:
    """So many deeds of these names in turn, and then a calm."""
    director = Director(fleet, scenario.model_copy(update={"events": ()}), seed, names, hold_s)
    panel, watcher, record = Panel(fleet, [estimator]), Watcher(fleet), Record(fleet)
    flags, ledger, ours, theirs = Flags(fleet), Ledger(Flags.lasts_s), Told(), Told()
    states: deque[tuple[int, ComplexArray]] = deque(maxlen=2 * max(fleet.rate_hz * 4 // 5, 5))
    guessed, spent_s, estimating_ms, snapshots = Counter[str](), 0.0, 0.0, 0
    for step in director.play(count, calm_s):
        time_ns = slot_time_ns(step.snapshot.slot, fleet.rate_hz)
        started_s = time.process_time()
        (estimate,) = panel.estimate([following(watcher, step.snapshot)])
        estimated_s = time.process_time()
        ours.add(watcher.add_estimate(estimate), time_ns)
        if (snapshots := snapshots + 1) > 3 * fleet.rate_hz:
            spent_s += time.process_time() - estimated_s
            estimating_ms += 1e3 * (estimated_s - started_s)
        record.add(step)
        # The baseline must not profit from the lines that the watcher has opened.
        unaided = replace(estimate, snapshot=step.snapshot)
        theirs.add(ledger.update(flags.check(unaided), time_ns, warm=True), time_ns)
        states.append((time_ns, estimate.states["wls"].voltage_pu))
        for deed in director.deeds[-1:]:
            if deed.name == "unmeasured line" and states[len(states) // 2][0] == deed.start_ns:
                guessed.update(_guesses(fleet, deed, np.array([one for _, one in states])))
    timed = max(snapshots - 3 * fleet.rate_hz, 1)
    return {
        "grid": fleet.network.name,
        "rate_hz": fleet.rate_hz,
        "seconds": round(snapshots / fleet.rate_hz),
        "watcher": _summary(score(record, director.deeds, ours), in_full=True),
        "flags": _summary(score(record, director.deeds, theirs), in_full=False),
        "unmeasured_lines_guessed": dict(guessed),
        "watching_ms": round(1e3 * spent_s / timed, 3),
        "estimating_ms": round(estimating_ms / timed, 3),
    }


def _guesses(fleet: Fleet, deed: Deed, states: ComplexArray) -> dict[str, int]:
    row = fleet.network.branch_row(deed.bus or 0, deed.to_bus or 0, deed.circuit or 1)
    with warnings.catch_warnings():
        # A bus may be blank throughout.
        warnings.simplefilter("ignore", RuntimeWarning)
        by_flow, by_injections = guessed_lines(fleet, *np.split(states, 2))
    return {"by_flow": int(by_flow == row), "by_injections": int(by_injections == row)}


def _summary(result: Score, in_full: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "due": result.due.total(),
        "named": result.named.total(),
        "raised": result.raised,
        "real": result.raised - len(result.unreal),
        "pmus_blamed": result.blamed,
    }
    if in_full:
        summary |= {
            "late": result.late.total(),
            "twins": result.twins,
            "by_deed": {name: f"{result.named[name]}/{due}" for name, due in result.due.items()},
            "missed": [f"{one.name} {one.bus}-{one.to_bus}" for one in result.missed],
            "unreal": [event.text for event in result.unreal],
        }
    return summary
