"""The header's two answers, in words: is the grid sound, and can the estimate be trusted?"""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np

from gridtwin.dashboard.event_log import OF_MEASURING, RANK
from gridtwin.phasors.estimates import Estimate, Status, Verdict
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.producers.changes import SOURCE_KINDS

_RECENT_NS = 10 * NANOSECONDS
_MOST_DISTRUSTED = 0.25
_BAND_SIGMAS = 1.96


class Answer(TypedDict):
    level: Literal["good", "unknown", "warning", "alarm"]
    word: str
    why: str


def grid_verdict(events: Sequence[GridEvent], time_ns: int, watched: bool) -> Answer:
    """`events` are in the list's order. A brief one counts for a while, or none would see it."""
    current = [
        event
        for event in events
        if (event.end_ns is None or _is_brief_and_recent(event, time_ns))
        and event.kind not in (*OF_MEASURING, *SOURCE_KINDS)
        and event.severity != "info"
    ]
    if not watched:
        return Answer(
            level="unknown", word="Not watched", why="gridtwin watch has not judged this."
        )
    if not current:
        return Answer(
            level="good", word="Sound", why="No limit is broken, and nothing else is amiss."
        )
    worst = max(current, key=lambda event: RANK[event.severity])
    why = worst.text + (f" And {len(current) - 1} more." if len(current) > 1 else "")
    if worst.severity == "alarm":
        return Answer(level="alarm", word="In alarm", why=why)
    return Answer(level="warning", word="Needs attention", why=why)


def doubt_about(estimate: Estimate) -> str | None:
    """A failed test casts none where the estimator has found the phasors that fail it."""
    main = estimate.main
    if estimate.disputed.size:
        return "It is far from WLS, although no phasor contradicts another."
    if len(main.distrusted) > _MOST_DISTRUSTED * np.isfinite(estimate.snapshot.phasors).sum() > 2:
        return "It sets aside over a quarter of the phasors."
    explained = main.distrusted.size or main.suspect_branches.size
    if estimate.check.verdict == Verdict.FAILED and not explained:
        return "The phasors contradict one another, and none is set aside."
    return None


def estimate_verdict(estimate: Estimate, events: Sequence[GridEvent], doubt: str | None) -> Answer:
    main = estimate.main
    holding = [event for event in events if event.end_ns is None and event.kind in OF_MEASURING]
    if not np.isfinite(main.voltage_pu).any():
        return Answer(level="alarm", word="None", why="No bus has a value.")
    if doubt:
        return Answer(level="alarm", word="Doubtful", why=doubt)
    observed = main.status == Status.OBSERVED
    if not observed.all() and any(event.kind == "unobserved" for event in holding):
        why = f"Measurements determine {observed.sum():,} of the {len(observed):,} buses."
        return Answer(level="warning", word="Trusted in part", why=why)
    if estimate.check.verdict == Verdict.UNCHECKED:
        return Answer(level="warning", word="Unchecked", why="No phasor is checked by another.")
    why = "The phasors agree."
    if main.sigma_pu is not None and np.isfinite(main.sigma_pu[observed]).any():
        band = 100 * _BAND_SIGMAS * np.nanmedian(main.sigma_pu[observed])
        why = f"Within ±{band:.2g}% at a typical bus."
    if holding:
        why += f" {len(holding)} PMU{'s are' if len(holding) > 1 else ' is'} at fault."
    return Answer(level="good", word="Trusted", why=why)


def _is_brief_and_recent(event: GridEvent, time_ns: int) -> bool:
    brief = (event.end_ns or 0) - event.start_ns < NANOSECONDS
    return brief and time_ns - event.start_ns < _RECENT_NS
